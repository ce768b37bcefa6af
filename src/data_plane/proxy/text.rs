//! A configuration being written, line by line.

use std::fmt::{self, Write};

#[derive(Default)]
pub struct Text(pub String);

impl Text {
    pub fn line(&mut self, line: fmt::Arguments<'_>) {
        self.0.write_fmt(line).expect("a String takes any text");
        self.0.push('\n');
    }
}

/// Adds a line to a [`Text`], as `writeln!` would.
macro_rules! emit {
    ($text:expr, $($format:tt)+) => { $text.line(format_args!($($format)+)) };
}
pub(super) use emit;
