//! A Service's `svclb-policy/*` annotations, parsed into typed values.
//!
//! Services belong to tenants, and the pods run in `kube-system`: only the types made here ever
//! reach a configuration.

pub mod addresses;
mod choice;
mod context;
mod ports;
mod routes;
mod side_effects;
mod syntax;
mod trusted;

pub use self::addresses::Own;
pub use self::choice::{Choice, Problem};
pub use self::context::Context;
pub use self::ports::ProxyProtocol;
pub use self::routes::{Route, Routes};
pub use self::side_effects::side_effects;
pub use self::syntax::is_well_formed;
