//! What is in the cluster, and the single writes that change it.

mod balancer;
mod fixtures;
mod inventory;
pub mod kubewarden;
pub mod node_leases;
pub mod nodes;
mod owner;
mod patch;
pub mod pods;
mod policies;
pub mod probe;
pub mod services;

pub use self::balancer::{Balancer, REVIEWED};
pub use self::fixtures::Fixtures;
pub use self::inventory::Inventory;
pub use self::policies::{Policies, linked};
