//! Text for a terminal. Whatever came from the input is escaped on its way out.

use std::fmt::{self, Display, Write};

use anstyle::{AnsiColor, Style};

/// How a line should strike the reader.
#[derive(Clone, Copy)]
pub enum Tone {
    /// No emphasis.
    Plain,
    /// Starts a section.
    Heading,
    /// All is well.
    Good,
    /// Worth a look.
    Warning,
    /// Something is lost.
    Bad,
}

/// Lines with colour codes, which the writer strips where there is no terminal.
#[derive(Default)]
pub struct Page(String);

impl Page {
    /// Adds one line.
    pub fn line(&mut self, tone: Tone, text: impl Display) {
        let style = match tone {
            Tone::Plain => Style::new(),
            Tone::Heading => Style::new().bold(),
            Tone::Good => AnsiColor::Green.on_default(),
            Tone::Warning => AnsiColor::Yellow.on_default(),
            Tone::Bad => AnsiColor::Red.on_default(),
        };
        let text = printable(&text.to_string()).replace('\n', "\\n");
        writeln!(self.0, "{style}{}{style:#}", text.trim_end()).expect("a String takes any text");
    }

    /// Adds an empty line and a heading.
    pub fn section(&mut self, heading: impl Display) {
        self.0.push('\n');
        self.line(Tone::Heading, heading);
    }

    /// Adds aligned columns, unless there is no row. An empty line sets them off from what is above.
    pub(crate) fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl Iterator<Item = (Tone, [String; N])>,
    ) {
        let rows =
            Vec::from_iter([(Tone::Heading, headings.map(String::from))].into_iter().chain(rows));
        if rows.len() == 1 {
            return;
        }
        let width = |column: usize| rows.iter().map(|(_, cells)| cells[column].len()).max();
        let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
        if !self.0.is_empty() {
            self.line(Tone::Plain, "");
        }
        for (tone, cells) in &rows {
            let padded = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            self.line(*tone, padded.collect::<String>());
        }
    }
}

impl Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Escapes what a terminal would obey, line feeds aside. `\uXXXX` means the same character inside
/// a JSON string, so JSON stays valid.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if (character.is_control() && character != '\n') || reorders {
            write!(safe, "\\u{:04x}", u32::from(character)).expect("a String takes any text");
        } else {
            safe.push(character);
        }
    }
    safe
}

/// `a, b, c and 7 more`, or `none`.
pub fn some_of(items: impl IntoIterator<Item = impl Display>, most: usize) -> String {
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(most).map(|item| item.to_string()).collect();
    match items.count() {
        _ if shown.is_empty() => "none".into(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// `1 path`, `2 paths`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `11.3 MB`.
pub(crate) fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}
