//! The real program, on three nodes.

mod moving;
mod serving;
mod setup;
mod support;
