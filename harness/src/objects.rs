//! Kubernetes objects, reduced to what the model needs. Services and DaemonSets keep their JSON
//! too, because the policy must see every field.

mod chart;
mod distribution;
mod endpoints;
mod foreign;
mod key;
mod manifest;
mod metallb;
pub(crate) mod network_policy;
mod node;
mod pod;
mod pool;
mod port;
mod service;
mod typed;
pub mod validation;

pub use self::distribution::Distribution;
pub use self::endpoints::Endpoints;
pub use self::foreign::Foreign;
pub(crate) use self::foreign::ForeignKind;
pub use self::key::{Key, Labels};
pub use self::manifest::{Manifest, Object};
pub use self::metallb::MetalLbPool;
pub use self::network_policy::NetworkPolicy;
pub use self::node::Node;
pub use self::pod::Pod;
pub(crate) use self::pod::{klipper_image, pod_spec};
pub(crate) use self::pool::{Pool, Range};
pub use self::port::{HostPort, Port, Protocol};
pub use self::service::Service;
pub use self::typed::Typed;
