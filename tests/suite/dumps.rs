//! A large `kubectl get -o yaml` dump has a reader of its own, which must agree with the YAML parser.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;
use svclb_harness::input::Source;

use crate::support::generate::seeded;

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "a", "a", "b", "c", "d", "e", "k8s.io/name", "/f", "g_h", "1.2.3", "1", "on", "null", "<<", "'a'",
    "f:spec", "a b", "é", "? a", "&x a", "-a",
];

#[rustfmt::skip]
const VALUES: &[&str] = &[
    "", "text", "two words", "a:b", "a#b", "a #b", "a,[b]", "a'b\"", "/dev/null", "é", "text ", " text",
    "true", "True", "false", "null", "Null", "~", "y", "N", "yes", "No", "on", "OFF", "nan", "NaN", "inf",
    "Infinity", ".inf", "e5", "0", "7", "010", "09", "0x1f", "0o7", "1_000", "-1", "+1", "1.5", "1e3", "1.5e-3",
    "999999999", "99999999999999999999", "10.0.0.1", "0.0.0.0/0", "2026-01-01", "1-2-3", "1:30", "{}", "[]",
    "{a: 1}", "[a, 1]", "\"\"", "\"7\"", "\" a: b #c \"", "\"a\\nb\"", "\"a\" # \"", "'it''s'", "!!str 1", "&x 1",
    "# note", "text\n>more", "text\n\n>more", "\"a\n>b\"", "'a\n>- b'", "[a,\n>b]", "\n>text", "\n>7", "7\n",
    "7\n# note", "|\n>a: 1\n>- b\n\n># c", "|+\n>a\n\n", "|-\n>a\n>  b", ">-\n>a\n>b", "|2\n> a", "|\n>a\n> \n>- ",
    "|", "a\tb",
];

/// What would make a line of YAML mean something else, or nothing.
const SLIPS: &[&str] =
    &[" ", "  ", "\t", "\r", "\n", "\n# a\n", "- ", "-", ":", ": ", "#", "\"", "*x", "\u{7f}"];

/// One of [`VALUES`], in which a `>` at the start of a line is the indentation.
fn written(value: &str) -> String {
    format!(" {}\n", value.replace("\n>", "\n  "))
}

/// What follows a colon or a dash.
fn node() -> impl Strategy<Value = String> {
    let scalar = select(VALUES).prop_map(written);
    scalar.prop_recursive(4, 12, 3, |node| {
        // Most mappings have only the first, plain keys, since any other leaves all to the parser.
        let key = prop_oneof![9 => select(&KEYS[..10]), 1 => select(KEYS)];
        let field = (key, node.clone()).prop_map(|(key, node)| format!("{key}:{node}"));
        let item = (any::<bool>(), node).prop_map(|(is_compact, node)| {
            match node.strip_prefix("\n  ").filter(|_| is_compact) {
                Some(first) => format!("- {first}"),
                None => format!("-{node}"),
            }
        });
        prop_oneof![
            3 => vec(field, 1..4).prop_map(|fields| below(&fields.concat(), "  ")),
            1 => (vec(item, 1..4), select(&["", "  "][..]))
                .prop_map(|(items, indentation)| below(&items.concat(), indentation)),
        ]
    })
}

fn below(text: &str, indentation: &str) -> String {
    text.split_inclusive('\n').fold("\n".into(), |all, line| format!("{all}{indentation}{line}"))
}

/// A Pod with this `spec`, as read from a dump that is large enough and as read by the parser alone.
fn read_both_ways(spec: &str) -> [Result<Vec<Value>, String>; 2] {
    let item = format!("- kind: Pod{}", below(&format!("spec:{spec}"), "  "));
    [1 << 20, 1].map(|size| {
        let filler = format!("- kind: Secret\n  filler: {}\n", "x".repeat(size));
        let dump = format!("apiVersion: v1\nitems:\n{item}{filler}kind: List\n");
        Source::new("dump", dump).unwrap().objects().map_err(|error| error.to_string())
    })
}

#[test]
fn every_key_and_value_means_what_it_does_in_a_small_file() {
    let values = VALUES.iter().copied().map(written);
    let in_both = values.flat_map(|value| [below(&format!("-{value}"), ""), value]);
    for spec in in_both.chain(KEYS.iter().map(|key| format!("\n  {key}: {{}}\n"))) {
        let [large, small] = read_both_ways(&spec);
        assert_eq!(large, small, "{spec}");
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn so_does_any_nesting_of_them_with_any_slip(
        mut spec in node(),
        slips in vec((any::<prop::sample::Index>(), select(SLIPS)), 0..2),
    ) {
        for (place, slip) in slips {
            spec.insert_str(spec.floor_char_boundary(place.index(spec.len())), slip);
        }
        let [large, small] = read_both_ways(&spec);
        prop_assert_eq!(large, small);
    }
}
