//! `svclb-node` makes a node answer for the addresses that svclb-policy has granted.
//!
//! ```text
//! Services, EndpointSlices, Nodes, svclb pods, pools ─┬─ offer ─┐
//! this node's links, routes and kube-proxy's rules ───┘         ├─ holder ─ claims ─ the kernel
//! the offers of the nodes that are alive, from gossip ──────────┘
//! ```
//!
//! Traffic never passes through the program, so it can be restarted under load. What is public here
//! is what `svclb` shares with it: the [`files`] that it is installed from, its [`Settings`], the
//! [`Check`] before an install, and the [`Report`] on its Lease.

mod check;
mod decide;
pub mod files;
mod report;
mod settings;

#[cfg(feature = "program")]
mod api;
#[cfg(feature = "program")]
mod command;
#[cfg(feature = "program")]
mod daemon;
#[cfg(feature = "program")]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "program")]
mod gossip;
#[cfg(feature = "program")]
mod kernel;
#[cfg(feature = "program")]
mod model;
#[cfg(feature = "program")]
mod store;

pub use self::check::{Check, Installed};
#[cfg(feature = "program")]
#[doc(hidden)]
pub use self::command::main;
pub use self::decide::labels::check_labels;
pub use self::report::{Obstacle, Report};
pub use self::settings::Settings;

/// The nodes gossip on this UDP port. With `stats`, the metrics are on the same number in TCP.
pub const PORT: u16 = 7948;

/// Has the nodes' Leases, each named after its node, and the Secret with their key.
pub const NAMESPACE: &str = "svclb-node";

/// The Secret whose entry `key` authenticates the gossip.
pub const SECRET: &str = "gossip";
