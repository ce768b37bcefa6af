//! Other people's text in the policy's messages.

use std::fmt::{self, Display};

/// Somebody's text inside a message: quoted, cut short, and without control characters.
pub struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut characters = self.0.chars();
        f.write_str("\"")?;
        for character in characters.by_ref().take(100) {
            character.escape_default().fmt(f)?;
        }
        f.write_str(if characters.next().is_some() { "\"..." } else { "\"" })
    }
}
