//! Every test of the built module, in one program so that wasmtime is linked once.

mod cli;
mod daemon_sets;
mod invariants;
mod layers;
mod plan;
mod proxy;
mod reconcile;
mod reviews;
mod routing;
mod services;
mod shipping;
mod support;
