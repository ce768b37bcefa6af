//! The Kubernetes API, with the credentials of the node's own kube-proxy.

mod client;
mod kubeconfig;
mod objects;
pub mod watch;
pub mod write;
