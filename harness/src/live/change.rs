//! What `install` and `uninstall` share: the transaction, and the checks of each Service's part in it.

mod baseline;
pub mod connections;
pub mod machines;
pub mod prepull;
mod rollout;
pub mod step;
mod transaction;
mod unfinished;

pub use self::rollout::Rollout;
pub use self::transaction::{Outcome, Transaction, conclude, under_the_lease};
pub use self::unfinished::Found;
