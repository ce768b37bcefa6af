//! Parses JSON or YAML documents, within limits.

use serde::de::DeserializeOwned;
use serde_saphyr::{DuplicateKeyPolicy, NonFiniteFloatPolicy, Options};

/// serde_json's own limit. A large CustomResourceDefinition reaches about 60.
const MAX_DEPTH: usize = 128;
/// What aliases may add to a file: values, and bytes of text.
const MAX_ALIASED_VALUES: usize = 1_000_000;
const MAX_ALIASED_BYTES: usize = 64 << 20;

const NO_BREAK_SPACE: &str =
    "this line has a no-break space, as text from a web page does: type a plain space in its place";

/// What a repeated key means.
#[derive(Clone, Copy)]
pub enum Repeats {
    Refuse,
    LastWins,
}

/// The error is a line and a cause.
pub fn parse<T: DeserializeOwned>(
    name: &str,
    text: &str,
    repeats: Repeats,
) -> Result<Vec<T>, (usize, String)> {
    // YAML would take such a line for a key of the document itself, and so lose it without a word.
    if let Some(end) = text.find("\n\u{a0}") {
        return Err((text[..=end].lines().count() + 1, NO_BREAK_SPACE.into()));
    }
    let as_yaml = || {
        yaml(text, repeats).map_err(|error| {
            let line = error.location().map_or(1, |location| location.line());
            if let Some(pasted) = left_from_pasting(text, line as usize) {
                return pasted;
            }
            let cause = yaml_cause(&error);
            // The parser blames the value in front of a line that is indented with a tab.
            let tabbed = || {
                text.lines()
                    .skip(line as usize)
                    .position(|it| it.trim_start_matches(' ').starts_with('\t'))
            };
            let further =
                cause.ends_with("found a tab").then(tabbed).flatten().map_or(0, |lines| lines + 1);
            (line as usize + further, cause)
        })
    };
    if !text.trim_start().starts_with(['{', '[']) {
        return as_yaml();
    }
    // JSON is YAML too, but its own parser is many times faster.
    let as_json: serde_json::Result<_> =
        serde_json::Deserializer::from_str(text).into_iter().collect();
    as_json.or_else(|error| {
        as_yaml().map_err(|yaml_error| match name.ends_with(".yaml") || name.ends_with(".yml") {
            true => yaml_error,
            false => (error.line(), json_cause(&error)),
        })
    })
}

/// What a web page has left on the line that the parser blames, or on the one before.
fn left_from_pasting(text: &str, blamed: usize) -> Option<(usize, String)> {
    let mut near = (1..).zip(text.lines()).skip(blamed.saturating_sub(2)).take(2);
    near.find_map(|(number, line)| {
        let cause = match line {
            _ if line.starts_with("```") => "this line is a Markdown fence: delete it",
            _ if line.contains(":\u{a0}") => NO_BREAK_SPACE,
            _ => return None,
        };
        Some((number, cause.to_owned()))
    })
}

pub fn yaml<T: DeserializeOwned>(
    text: &str,
    repeats: Repeats,
) -> Result<Vec<T>, serde_saphyr::Error> {
    serde_saphyr::from_multiple_with_options(text, options(text.len(), repeats, MAX_ALIASED_VALUES))
}

/// One piece of a file. With aliases, each piece could grow as much as the whole file may.
pub fn yaml_without_aliases<T: DeserializeOwned>(text: &str) -> Option<T> {
    serde_saphyr::from_str_with_options(text, options(text.len(), Repeats::LastWins, 0)).ok()
}

fn json_cause(error: &serde_json::Error) -> String {
    let cause = without_position(&error.to_string());
    cause.replace(
        "recursion limit exceeded",
        &format!("the nesting passes the limit of {MAX_DEPTH} levels"),
    )
}

fn yaml_cause(error: &serde_saphyr::Error) -> String {
    let cause = without_position(&error.render_with_formatter(&serde_saphyr::UserMessageFormatter));
    match error.budget_breach() {
        Some(_) => format!(
            "{cause} (the limits are {MAX_DEPTH} levels of nesting, and {MAX_ALIASED_VALUES} \
             values or {} MiB from aliases)",
            MAX_ALIASED_BYTES >> 20
        ),
        None => cause,
    }
}

fn without_position(message: &str) -> String {
    message.split(" at line ").next().unwrap_or(message).to_owned()
}

fn options(size: usize, repeats: Repeats, max_aliases: usize) -> Options {
    // The size of the file bounds all that is written out, so only aliases need a limit.
    let values = 2 * (size + MAX_ALIASED_VALUES);
    serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_documents: values,
            max_events: values,
            max_nodes: values,
            max_aliases: max_aliases,
            max_anchors: MAX_ALIASED_VALUES,
            max_merge_keys: MAX_ALIASED_VALUES,
            max_total_scalar_bytes: 2 * size + MAX_ALIASED_BYTES,
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_ALIASED_VALUES },
        duplicate_keys: match repeats {
            Repeats::Refuse => DuplicateKeyPolicy::Error,
            Repeats::LastWins => DuplicateKeyPolicy::LastWins,
        },
        emit_comments: false,
        legacy_octal_numbers: true,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        with_snippet: false,
    }
}
