//! The plain types that the other modules share. Nothing here knows a request or edits JSON.

pub mod address;
pub mod asked;
pub mod hash;
pub mod keys;
pub mod keyword;
pub mod klipper;
pub mod ledger;
pub mod listening;
pub mod names;
pub mod net;
pub mod pins;
pub mod pod;
pub mod pool;
pub mod ports;
pub mod quoted;
pub mod service;
pub mod warning;
