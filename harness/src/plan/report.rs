//! A plan for people: the verdict, a line for each Service, and details only where there is news.

mod details;
mod entry;
mod table;
mod verdict;

use std::collections::BTreeMap;

use self::entry::Entry;
use super::remarks::{Remarks, is_a_doubt};
use super::types::Plan;
use crate::objects::Key;
use crate::text::{Page, Tone, some_of};

pub fn page(plan: &Plan, remarks: &Remarks, most: usize) -> Page {
    let (mut page, entries) = (Page::default(), Entry::all(plan, remarks));
    let is_quiet = !entries.is_empty() && !entries.iter().any(Entry::changes);
    if !remarks.suggestion.is_empty() {
        remarks.suggestion.iter().for_each(|line| page.line(Tone::Plain, line));
        list(&mut page, "Not carried over", Tone::Warning, &remarks.dropped);
        page.section("With those settings");
    }
    verdict::write(&mut page, plan, remarks, &entries, is_quiet);
    let is_brief = is_quiet && most != usize::MAX;
    if !is_brief {
        table::write(&mut page, &entries, most);
    }
    for entry in &entries {
        let lines = details::of(entry, most, is_brief);
        if !lines.is_empty() {
            page.section(&entry.plan.service);
        }
        for (tone, label, text) in lines {
            page.line(tone, format_args!("  {label:9}{text}"));
        }
    }
    list(&mut page, "Warnings", Tone::Warning, &remarks.warnings);
    if remarks.suggestion.is_empty() {
        list(&mut page, "Not carried over", Tone::Warning, &remarks.dropped);
    }
    if !is_brief {
        list(&mut page, "Not direct", Tone::Plain, &not_direct(&entries, most));
        list(&mut page, "Images to pull", Tone::Plain, &plan.images_to_pull);
        list(
            &mut page,
            "Assumed",
            Tone::Plain,
            remarks.assumed.iter().filter(|it| !is_a_doubt(it)),
        );
    }
    page
}

/// The Services that ask for `direct` and get `proxy`, with a line for each reason.
fn not_direct(entries: &[Entry<'_>], most: usize) -> Vec<String> {
    let mut by_reason: BTreeMap<&str, Vec<&Key>> = BTreeMap::new();
    for entry in entries {
        if let Some(reason) = entry.needs_a_proxy {
            by_reason.entry(reason).or_default().push(&entry.plan.service);
        }
    }
    let line = |(why, keys): (&str, Vec<&Key>)| {
        format!("A proxy is needed {why}: {}.", some_of(keys, most))
    };
    by_reason.into_iter().map(line).collect()
}

fn list<'a>(
    page: &mut Page,
    heading: &str,
    tone: Tone,
    lines: impl IntoIterator<Item = &'a String>,
) {
    for (index, line) in lines.into_iter().enumerate() {
        if index == 0 {
            page.section(heading);
        }
        page.line(tone, format_args!("  {line}"));
    }
}
