//! Inputs that hold all that a right plan needs. Each file in `tests/data/cases/evidence` states that plan.

use rstest::rstest;
use serde_json::{Value, json};

use crate::support::command::{Run, run};
use crate::support::plans::printed_settings;
use crate::support::*;

const CASES: &str = "tests/data/cases/evidence";

fn with_settings(command: &str, name: &str) -> Run {
    run(&format!("{command} {CASES}/{name}.yaml --settings {CASES}/settings.yaml"), "")
}

/// Each Service's name, with its addresses today and under the printed settings.
fn addresses(name: &str) -> Value {
    let file = format!("{CASES}/{name}.yaml");
    let settings = printed_settings(&run(&format!("plan {file}"), "").out);
    let found = run(&format!("plan {file} --settings - -o json"), settings);
    assert_eq!(found.status, 0, "{}", found.out);
    let plan: Value = serde_json::from_str(&found.out).unwrap();
    let entry = |it: &Value| {
        let sides = json!([it["before"]["addresses"][0], it["after"]["addresses"][0]]);
        (it["service"].as_str().unwrap().to_owned(), sides)
    };
    plan["services"].as_array().unwrap().iter().map(entry).collect()
}

#[rstest]
#[case("edge-nodes", "lan", json!({"addresses": ["192.0.2.240-192.0.2.247"], "nodes": {"role": "edge"}}))]
#[case("on-request-pool", "public", json!({"addresses": ["203.0.113.8/32"], "autoAssign": false}))]
#[case("vlan", "dmz", json!({"addresses": ["198.51.100.16-198.51.100.23"], "autoAssign": false, "interface": "eth0.20"}))]
fn it_leads_with_settings_that_keep_a_pools_limits(
    #[case] name: &str,
    #[case] pool: &str,
    #[case] fields: Value,
) {
    let found = run(&format!("plan {CASES}/{name}.yaml"), "");
    assert!(
        found.out.starts_with("These settings come from the pools of MetalLB."),
        "{}",
        found.out
    );
    assert_mentions(&found.out, &["No Service loses traffic."]);
    let settings = printed_settings(&found.out);
    assert_eq!(
        (found.status, &serde_saphyr::from_str::<Value>(&settings).unwrap()["pools"][pool]),
        (0, &fields)
    );

    let command = format!("plan {CASES}/{name}.yaml --settings -");
    assert!(!run(&command, &settings).out.contains("These settings"));
    let laxer = run(&command, "addressPool: [192.0.2.240/29, 203.0.113.8, 198.51.100.16/29]").out;
    assert_eq!(printed_settings(&laxer), settings);
}

#[test]
fn the_services_of_a_vlan_are_all_in_it() {
    let found = addresses("vlan");
    assert_eq!([&found["dmz/mail"][1], &found["dmz/game"][1]], ["198.51.100.17", "198.51.100.18"]);
    assert!(found["dmz/shop"][1].as_str().unwrap().starts_with("198.51.100."));
}

#[test]
fn the_api_servers_address_is_no_services() {
    let [plan, network] = ["plan", "network"].map(|it| with_settings(it, "api-address"));
    assert_eq!((plan.status, network.status), (1, 2));
    assert_mentions(
        plan.out,
        &["192.0.2.240, an address of the API server", "answer nowhere: web/front"],
    );
    assert_mentions(network.err, &["192.0.2.240, an address of the API server"]);
}

#[test]
fn a_node_on_another_network_is_named_for_the_service_that_depends_on_it() {
    let report = with_settings("plan", "two-subnets").out;
    let warning = "home/dns\n  warning  it depends on server1, which may not be on the network of 192.0.2.241";
    assert_mentions(&report, &[warning]);
    assert_eq!(report.matches("it depends on").count(), 1);
}

#[test]
fn variables_are_filled_in_and_a_service_with_an_unknown_one_is_unread() {
    let expected = json!({"home/dns": ["192.0.2.242", "192.0.2.242"], "web/front": ["192.0.2.241", "192.0.2.241"]});
    assert_eq!(addresses("flux-variables"), expected);
    let report = with_settings("plan", "flux-variables").out;
    assert_mentions(&report, &["line 51: Service broker", "${BROKER_ADDR}", "flux envsubst"]);
    assert!(!report.contains("nowhere") && !report.contains("klipper"), "{report}");
}
