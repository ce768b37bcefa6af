//! All that talks to a live cluster: `svclb plan` without a file, `install`, `verify` and
//! `uninstall`.
//!
//! Each is a sequence of steps against a [`Site`]. [`Client`] is a real cluster, and [`Simulated`]
//! is the model, in which the tests fail and interrupt every step.

mod client;
mod connections;
mod install;
mod inventory;
mod kubeconfig;
mod pods;
mod policies;
mod prepull;
mod probe;
mod rollout;
mod session;
mod simulated;
mod site;
mod uninstall;
mod verify;

pub use self::client::Client;
pub use self::install::Install;
pub use self::inventory::plan;
pub use self::kubeconfig::Access;
pub use self::session::{Operator, Outcome, Session};
pub use self::simulated::Simulated;
pub use self::site::{ApiError, Dialled, Kind, Reply, Site, Write};
pub use self::uninstall::uninstall;
pub use self::verify::{Finding, Level, Verification, verify};
