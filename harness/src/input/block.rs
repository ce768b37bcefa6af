//! Reads the block style that kubectl prints, several times as fast as the YAML parser does.
//!
//! It knows indentation, and the keys and values that can mean only one thing. Any other value goes
//! to the parser, and anything else ends in `None`. So the result is never another than the parser's.

use serde_json::Value;

use super::syntax::yaml_without_aliases;

/// Deep enough for any pod. The parser has the real limit.
const MAX_DEPTH: usize = 32;
/// What a parser may take for something other than text, in any case.
const KEYWORDS: [&str; 12] =
    ["true", "false", "null", "y", "n", "yes", "no", "on", "off", "nan", "inf", "infinity"];

pub fn parse(text: &str) -> Option<Value> {
    // YAML takes that for the end of a line too.
    if text.contains('\r') {
        return None;
    }
    Block { text }.collection(&lines(text), 0)
}

/// What follows the indentation. The dash of an item is a line of its own.
struct Line<'a> {
    text: &'a str,
    column: usize,
    /// Where it starts in the whole text.
    offset: usize,
}

fn lines(text: &str) -> Vec<Line<'_>> {
    let (mut lines, mut start) = (Vec::new(), 0);
    for whole in text.split_terminator('\n') {
        let line = |rest: &str, text| {
            let column = whole.len() - rest.len();
            Line { text, column, offset: start + column }
        };
        let mut rest = whole.trim_start_matches(' ');
        while let Some(item) = rest.strip_prefix("- ") {
            lines.push(line(rest, "-"));
            rest = item.trim_start_matches(' ');
        }
        lines.push(line(rest, rest));
        start += whole.len() + 1;
    }
    lines
}

struct Block<'a> {
    text: &'a str,
}

impl Block<'_> {
    /// A mapping or a sequence, whose entries all start in one column.
    fn collection(&self, lines: &[Line<'_>], depth: usize) -> Option<Value> {
        let first = lines.first().filter(|_| depth < MAX_DEPTH)?;
        let is_sequence = first.text == "-";
        let continues_an_entry = |line: &Line<'_>| {
            line.column > first.column
                || line.text.is_empty()
                || line.text.starts_with('#')
                // A sequence need not be indented under its key.
                || (!is_sequence && line.text == "-" && line.column == first.column)
        };
        let entries = lines.chunk_by(|_, line| continues_an_entry(line));
        let entries = entries.map(|entry| (entry[0].column == first.column).then_some(entry));
        if is_sequence {
            entries.map(|entry| self.item(entry?, depth)).collect()
        } else {
            entries.map(|entry| self.field(entry?, depth)).collect()
        }
    }

    fn item(&self, entry: &[Line<'_>], depth: usize) -> Option<Value> {
        let (_, below) = entry.split_first().filter(|(dash, _)| dash.text == "-")?;
        match below {
            [first, ..] if opens_a_collection(first) => self.collection(below, depth + 1),
            [only] if let Some(value) = scalar(only.text) => Some(value),
            _ => self.by_the_parser(entry)?.get_mut(0).map(Value::take),
        }
    }

    fn field<'a>(&self, entry: &[Line<'a>], depth: usize) -> Option<(&'a str, Value)> {
        let (key, rest) = split_key(entry[0].text)?;
        let value = match (rest, &entry[1..]) {
            ("", below @ [first, ..]) if opens_a_collection(first) => {
                self.collection(below, depth + 1)?
            }
            (_, []) if let Some(value) = scalar(rest) => value,
            _ => self.by_the_parser(entry)?.get_mut(key)?.take(),
        };
        Some((key, value))
    }

    /// A collection of this one entry. It keeps its column, from which a block of text counts.
    fn by_the_parser(&self, entry: &[Line<'_>]) -> Option<Value> {
        let (first, last) = (entry.first()?, entry.last()?);
        let text = &self.text[first.offset..last.offset + last.text.len()];
        yaml_without_aliases(&format!("{}{text}\n", " ".repeat(first.column)))
    }
}

fn opens_a_collection(line: &Line<'_>) -> bool {
    line.text == "-" || split_key(line.text).is_some()
}

/// The key that a line starts with, and the rest.
fn split_key(line: &str) -> Option<(&str, &str)> {
    let is_in_a_key = |byte: u8| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte);
    let (key, rest) = line.split_at(line.bytes().position(|byte| !is_in_a_key(byte))?);
    let rest = if rest == ":" { "" } else { rest.strip_prefix(": ")? };
    starts_like_text(key).then_some((key, rest))
}

fn scalar(text: &str) -> Option<Value> {
    if !text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) {
        return None;
    }
    if let Some(quoted) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        return (!quoted.contains(['"', '\\'])).then(|| quoted.into());
    }
    if starts_like_text(text) {
        return (!text.contains(' ') && !text.ends_with(':')).then(|| text.into());
    }
    // A number that starts with a zero is octal, and JSON refuses it.
    let is_json = ["true", "false", "null", "{}", "[]"].contains(&text)
        || text.len() < 10 && text.bytes().all(|byte| byte.is_ascii_digit());
    is_json.then(|| serde_json::from_str(text).ok()).flatten()
}

fn starts_like_text(text: &str) -> bool {
    match text.bytes().next() {
        // An address or a UID. No number has two points or two dashes.
        Some(b'0'..=b'9') => ['.', '-'].iter().any(|mark| text.matches(*mark).count() > 1),
        Some(b'a'..=b'z' | b'A'..=b'Z' | b'/') => {
            !KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(text))
        }
        _ => false,
    }
}
