//! Everything that reaches the terminal passes through here, with control characters escaped.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::Value;
use similar::TextDiff;
use svclb_harness::text::{Page, Tone, printable};

fn write(mut stream: impl Write, text: &str) -> Result<()> {
    match stream.write_all(text.as_bytes()).and_then(|()| stream.flush()) {
        // `svclb plan | head` is no error.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// In colour, if this is a terminal.
pub fn page(page: &Page) -> Result<()> {
    write(anstream::stdout(), &page.to_string())
}

/// The same on standard error, beside output that is meant for a program.
pub fn aside(page: &Page) -> Result<()> {
    write(anstream::stderr(), &page.to_string())
}

pub fn text(text: &str) -> Result<()> {
    write(std::io::stdout(), &printable(text))
}

pub fn json(value: &impl Serialize) -> Result<()> {
    text(&(serde_json::to_string_pretty(value)? + "\n"))
}

pub fn yaml_document(object: &Value) -> Result<()> {
    let yaml = to_yaml(object)?;
    text("---\n")?;
    // An escape means its character only between double quotes. JSON has those, and is YAML too.
    if printable(&yaml) == yaml { text(&yaml) } else { json(object) }
}

fn to_yaml(object: &Value) -> Result<String> {
    // Folding would make a long annotation hard to search and to compare.
    Ok(serde_saphyr::to_string_with_options(
        object,
        serde_saphyr::ser_options! { folded_wrap_chars: usize::MAX },
    )?)
}

pub fn diff(title: &str, before: &Value, after: &Value) -> Result<()> {
    let (before, after) = (to_yaml(before)?, to_yaml(after)?);
    let diff = TextDiff::from_lines(&before, &after)
        .unified_diff()
        .context_radius(2)
        .header(title, title)
        .to_string();
    let mut lines = Page::default();
    if before == after {
        lines.line(Tone::Heading, format_args!("{title} is unchanged"));
    }
    for (index, line) in diff.lines().enumerate() {
        let tone = match line.as_bytes().first() {
            _ if index < 2 => Tone::Heading,
            Some(b'+') => Tone::Good,
            Some(b'-') => Tone::Bad,
            _ => Tone::Plain,
        };
        lines.line(tone, line);
    }
    page(&lines)
}

/// One line on standard error.
pub fn complain(kind: &str, message: impl Display) {
    let mut line = Page::default();
    line.line(
        if kind == "warning" { Tone::Warning } else { Tone::Bad },
        format_args!("{kind}: {message}"),
    );
    // There is nowhere left to report a failure to.
    aside(&line).ok();
}

/// Shows only on a terminal, and clears itself when it is dropped.
pub fn spinner(message: &'static str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})")?;
    let spinner = ProgressBar::new_spinner()
        .with_style(style)
        .with_message(message)
        .with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(120));
    Ok(spinner)
}
