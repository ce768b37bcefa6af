//! The decisions, with no I/O and no clock of their own.

#[cfg(feature = "program")]
pub mod claims;
#[cfg(feature = "program")]
pub mod holder;
pub mod labels;
#[cfg(feature = "program")]
pub mod offer;
