//! Every test of the built module, in one program so that wasmtime is linked once.

mod addresses;
mod blind_spots;
mod capacity;
mod cli;
mod client;
mod daemon_sets;
mod dumps;
mod folders;
mod install;
mod invariants;
mod layers;
mod lookups;
mod network;
mod plan;
mod pool;
mod proxy;
mod reconcile;
mod reviews;
mod routing;
mod services;
mod shipping;
mod side_effects;
mod support;
mod tls;
mod trusted;
mod udp;
