//! How a command ended, short of an error.

/// Exit status 0 or 1.
pub enum Verdict {
    Fine,
    Bad,
}

pub fn verdict(fine: bool) -> Verdict {
    if fine { Verdict::Fine } else { Verdict::Bad }
}
