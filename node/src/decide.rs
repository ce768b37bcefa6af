//! The decisions, with no I/O and no clock of their own.

pub mod claims;
pub mod holder;
pub mod offer;
