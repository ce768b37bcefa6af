//! Parses a large `kubectl get -o yaml` dump on all cores, an item at a time.

use std::num::NonZero;
use std::{mem, thread};

use serde_json::Value;

use super::manifests::{FromManifest, Manifests};
use super::syntax::{Repeats, yaml, yaml_without_aliases};

const MIN_BYTES: usize = 1 << 20;
/// As the main thread has. The parser recurses.
const STACK_BYTES: usize = 8 << 20;

/// kubectl starts each item with a dash in the first column, so the list can be cut there. `None`
/// for any other layout and on any error, which the caller then meets in its own, whole parse.
pub fn parse_list<T: FromManifest>(text: &str) -> Option<Manifests<T>> {
    let start = text.find("\nitems:\n- ").filter(|_| text.len() >= MIN_BYTES)? + "\nitems:\n".len();
    let in_list = |line: &&str| line.starts_with([' ', '\n', '#']) || line.starts_with("- ");
    let end = start
        + text[start..].split_inclusive('\n').take_while(in_list).map(str::len).sum::<usize>();
    let [frame] =
        &yaml::<Value>(&[&text[..start], &text[end..]].concat(), Repeats::Refuse).ok()?[..]
    else {
        return None;
    };
    if frame["kind"] != "List" || frame.get("items") != Some(&Value::Null) {
        return None;
    }

    let items = items(&text[start..end]);
    let share = items.len().div_ceil(thread::available_parallelism().map_or(1, NonZero::get));
    thread::scope(|scope| {
        let spawn = |part| {
            let parse = move || parse_items(part);
            thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, parse).ok()
        };
        let mut parsed = Vec::new();
        for thread in items.chunks(share).map(spawn).collect::<Vec<_>>() {
            parsed.append(&mut thread?.join().ok()??);
        }
        Some(Manifests::List(Box::new(Manifests::Array(parsed))))
    })
}

/// Each with its dash.
fn items(list: &str) -> Vec<&str> {
    let ends = list.match_indices("\n- ").map(|(at, _)| at + 1).chain([list.len()]);
    ends.scan(0, |start, end| Some(&list[mem::replace(start, end)..end])).collect()
}

fn parse_items<T: FromManifest>(items: &[&str]) -> Option<Vec<Manifests<T>>> {
    let parse = |text: &&str| yaml_without_aliases(text).map(|[item]: [_; 1]| item);
    items.iter().map(parse).collect()
}
