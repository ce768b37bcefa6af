//! All that talks to a live cluster: `svclb plan` without a file, `install`, `status`,
//! `verify` and `uninstall`.
//!
//! Each is a sequence of steps against a [`Site`]. [`Client`] is a real cluster, and [`Simulated`]
//! is the model, in which the tests fail and interrupt every step. The two commands that change a
//! cluster are each one transaction: under a Lease, and either made or backed out.

mod change;
mod install;
mod network;
mod plan;
mod session;
mod simulated;
mod site;
mod state;
mod status;
mod uninstall;
mod verify;

pub use self::change::Outcome;
pub use self::install::{
    Install, InstallOptions, Scope, installed_registry, is_in_cluster, with_pool,
};
pub use self::network::{network, set_up_nodes};
pub use self::plan::{plan, report};
pub use self::session::{Operator, Session};
pub use self::simulated::Simulated;
pub use self::site::{
    Access, ApiError, Certificate, Client, Dialled, Greeting, Kind, NodeError, Reply, Site, Ssh,
    Task, Write,
};
pub use self::status::{Overview, status};
pub use self::uninstall::{Uninstall, uninstall};
pub use self::verify::{Finding, Level, Verification, verify};
