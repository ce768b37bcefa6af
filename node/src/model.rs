//! The plain types that the other modules share.

pub mod cluster;
pub mod host;
pub mod pools;
pub mod stance;
