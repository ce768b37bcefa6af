//! A large `kubectl get -o yaml` dump is parsed an item at a time, which must change nothing.

use rstest::rstest;
use serde_json::Value;
use svclb_harness::input::Source;

#[rstest]
#[case::plain("{a: [1, 010, text]}")]
#[case::a_dash_in_a_block("|\n    a: 1\n    - b\n\n    # c")]
#[case::kept_lines("|+\n    a\n\n")]
#[case::a_comment("7\n# note")]
#[case::an_alias_of_another_item("*first")]
#[case::a_dash_in_the_first_column("\"a\n- b\"")]
#[case::broken("[a,\n\tb")]
fn an_item_means_what_it_does_in_a_small_file(#[case] spec: &str) {
    let [large, small] = [1 << 20, 1].map(|size| {
        let filler = format!("- kind: &first Secret\n  filler: {}\n", "x".repeat(size));
        let dump =
            format!("apiVersion: v1\nitems:\n{filler}- kind: Pod\n  spec: {spec}\nkind: List\n");
        Source::new("dump", dump).unwrap().objects::<Value>().map_err(|error| error.to_string())
    });
    assert_eq!(large, small);
}
