//! A line for each Service. A cell that changes reads `today -> then`.

use std::collections::BTreeSet;

use super::entry::Entry;
use crate::plan::types::{Change, ServiceState};
use crate::text::{Page, Tone, megabytes, some_of};

const HEADINGS: [&str; 5] = ["SERVICE", "PORTS", "ADDRESSES", "SERVED BY", "MEMORY"];

pub fn write(page: &mut Page, entries: &[Entry<'_>], most: usize) {
    // A cell has less room than a line.
    page.table(HEADINGS, entries.iter().map(|entry| row(entry, most / 2)));
}

fn row(entry: &Entry<'_>, most: usize) -> (Tone, [String; 5]) {
    let (before, after, most) = (&entry.plan.before, &entry.plan.after, most.max(1));
    let ports: BTreeSet<_> = entry.paths.iter().map(|path| path.port).collect();
    let will = entry.will_be_served_by();
    let cells = [
        entry.plan.service.to_string(),
        some_of(ports, most),
        change(listed(before), listed(after), |addresses| some_of(addresses, most)),
        change(entry.served_by.unwrap_or(will), will, |data_plane| in_words(data_plane).into()),
        if after.images.is_empty() { "no pod".into() } else { megabytes(after.idle_memory_bytes) },
    ];
    (if entry.has(Change::Lost) { Tone::Bad } else { Tone::Plain }, cells)
}

fn change<T: PartialEq>(before: T, after: T, show: impl Fn(T) -> String) -> String {
    if before == after { show(after) } else { format!("{} -> {}", show(before), show(after)) }
}

fn listed(state: &ServiceState) -> Vec<&String> {
    state.ingress.iter().filter_map(|entry| entry.ip.as_ref().or(entry.hostname.as_ref())).collect()
}

fn in_words(data_plane: &str) -> &str {
    if data_plane == "klipper" { "klipper-lb" } else { data_plane }
}
