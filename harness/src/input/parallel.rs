//! Parses a large `kubectl get -o yaml` dump on all cores. YAML is most of the time of a plan.

use std::num::NonZero;
use std::thread;

use serde_json::Value;

use super::manifests::{FromManifest, Manifests};
use super::syntax::{Repeats, yaml};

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

    let share = (end - start) / thread::available_parallelism().map_or(1, NonZero::get);
    let (mut rest, mut parts) = (&text[start..end], Vec::new());
    while !rest.is_empty() {
        let from = rest.ceil_char_boundary(share);
        let (part, later) =
            rest.split_at(rest[from..].find("\n- ").map_or(rest.len(), |at| from + at + 1));
        parts.push(part);
        rest = later;
    }
    thread::scope(|scope| {
        let spawn = |part| {
            let parse = move || yaml::<Vec<Manifests<T>>>(part, Repeats::LastWins).ok()?.pop();
            thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, parse).ok()
        };
        let mut items = Vec::new();
        for thread in parts.into_iter().map(spawn).collect::<Vec<_>>() {
            items.append(&mut thread?.join().ok()??);
        }
        Some(Manifests::List(Box::new(Manifests::Array(items))))
    })
}
