//! Plans for a cluster that comes from another load balancer. The input is in `tests/data/cases/moving`.

use rstest::rstest;
use serde_json::{Value, json};

use crate::support::command::{Run, run};
use crate::support::plans::*;
use crate::support::*;

const CASES: &str = "tests/data/cases/moving";

fn case(name: &str, flags: &str) -> Run {
    run(format!("plan {CASES}/{name}.yaml --settings {CASES}/settings.yaml {flags}").trim(), "")
}

/// The addresses in the status of the case's last Service, today and with the policy.
fn listed(name: &str) -> [Vec<String>; 2] {
    let found = case(name, "-o json");
    assert_eq!(found.status, 0, "{}", found.out);
    let plan: Value = serde_json::from_str(&found.out).unwrap();
    let service = plan["services"].as_array().unwrap().last().unwrap();
    ["before", "after"].map(|side| {
        let ingress = service[side]["ingress"].as_array().unwrap().iter();
        ingress.map(|entry| entry["ip"].as_str().unwrap().to_owned()).collect()
    })
}

#[rstest]
#[case("unpinned", &["192.0.2.241"], &["192.0.2.241"])]
#[case("kube-vip-pin", &[], &["192.0.2.241"])]
#[case("three-pins", &[], &["192.0.2.241", "192.0.2.242", "2001:db8:5::53"])]
fn a_service_gets_the_addresses_that_it_has_or_pins(
    #[case] name: &str,
    #[case] before: &[&str],
    #[case] after: &[&str],
) {
    assert_eq!(listed(name), [before, after]);
}

#[test]
fn what_runs_today_is_the_other_load_balancer() {
    let found = case("unpinned", "").out;
    assert_mentions(&found, &["another load balancer -> proxy", "--before-servicelb"]);
    assert!(!found.contains("NET_ADMIN") && !found.contains("192.0.2.11"), "{found}");
}

fn printed_settings(report: &str) -> String {
    let lines = report.lines().skip_while(|line| !line.contains("These settings match")).skip(1);
    lines.map_while(|line| line.strip_prefix("    ")).collect::<Vec<_>>().join("\n")
}

#[test]
fn a_pool_that_is_on_request_stays_apart() {
    let command = format!("plan {CASES}/on-request-pool.yaml --settings -");
    let merged_in = run(&command, "addressPool: [192.0.2.240/31, 203.0.113.8]");
    let settings = printed_settings(&merged_in.out);
    let public = &serde_saphyr::from_str::<Value>(&settings).unwrap()["pools"]["public"];
    assert_eq!(*public, json!({"addresses": ["203.0.113.8/32"], "autoAssign": false}));
    let apart = run(&command, &settings);
    assert!(apart.status == 0 && !apart.out.contains("These settings match"), "{}", apart.out);
}

#[rstest]
#[case(json!({"namespaces": ["team"]}), json!({"namespaces": ["team"]}))]
#[case(json!({"serviceSelectors": [{"matchLabels": {"a": "b"}}]}), json!({"autoAssign": false}))]
fn a_pool_for_some_services_is_not_opened_to_all(#[case] allocation: Value, #[case] rule: Value) {
    let addresses = json!({"addresses": ["192.0.2.240/30"]});
    let spec = merged(addresses.clone(), json!({"serviceAllocation": allocation}));
    let pool = json!({"apiVersion": "metallb.io/v1beta1", "kind": "IPAddressPool", "metadata": {"name": "no"}, "spec": spec});
    let report = run("plan -", format!("{pool}\n---\n{}", balancer("web", json!({})))).out;
    let settings: Value = serde_saphyr::from_str(&printed_settings(&report)).unwrap();
    assert_eq!(settings["pools"], json!({"no": merged(addresses, rule)}));
}

#[test]
fn the_settings_that_it_prints_for_metallbs_pools_keep_every_address() {
    let files = format!("plan {CASES}/metallb.yaml {CASES}/unpinned.yaml");
    let first = run(&files, "");
    assert_eq!(first.status, 1);
    let settings = printed_settings(&first.out);
    assert_eq!(
        serde_saphyr::from_str::<Value>(&settings).unwrap(),
        json!({
            "dataPlane": "direct",
            "pools": {
                "home": {"addresses": ["192.0.2.240-192.0.2.250", "2001:db8:5::/120"]},
                "reserved": {"addresses": ["192.0.2.200-192.0.2.205"], "autoAssign": false},
            },
        })
    );

    let second = run(&format!("{files} --settings -"), &settings);
    assert_mentions(&second.out, &["No Service loses traffic.", "1. svclb install --before"]);
    assert!(!second.out.contains("These settings match") && !second.out.contains("-> 192."));
    assert_eq!(second.status, 0);
}

#[test]
fn without_a_pool_it_loses_its_address_and_is_opened() {
    let found = run(&format!("plan {CASES}/unpinned.yaml"), "");
    assert_mentions(
        found.out,
        &["loses    80/TCP on 192.0.2.241", "exposes  80/TCP on 192.0.2.11"],
    );
    assert_eq!(found.status, 1);
}

#[rstest]
#[case("node1", 1, &["would answer nowhere: default/mail", "remedy   its backends are on node2"])]
#[case("node2", 0, &["No Service loses traffic."])]
fn a_local_service_needs_its_address_on_a_node_with_a_backend(
    #[case] holder: &str,
    #[case] status: i32,
    #[case] words: &[&str],
) {
    let found = case("local-elsewhere", &format!("--extra-address {holder}=192.0.2.242"));
    assert_mentions(found.out, words);
    assert_eq!(found.status, status);
}

#[test]
fn a_service_with_a_class_is_named_and_keeps_its_address_from_the_pool() {
    assert_mentions(
        case("class", "").out,
        &["example.com/other: default/gateway (which has taken 192.0.2.248)", "empties the status"],
    );
    let found = run(&format!("plan {CASES}/class.yaml --settings -"), "addressPool: [192.0.2.248]");
    assert_mentions(found.out, &["would answer nowhere: default/wiki", "widen addressPool"]);
    assert_eq!(found.status, 1);
}

#[test]
fn a_gateway_is_named_unless_its_service_is_in_the_input() {
    let gateway = json!({"apiVersion": "gateway.networking.k8s.io/v1", "kind": "Gateway", "metadata": {"name": "edge"}});
    let labels =
        json!({"metadata": {"labels": {"gateway.networking.k8s.io/gateway-name": "edge"}}});
    let is_named = |service: Value| {
        text(json!({}), &[gateway.clone(), service]).contains("Gateway default/edge")
    };
    assert!(is_named(balancer("web", json!({}))));
    assert!(!is_named(merged(balancer("web", json!({})), labels)));
}

#[test]
fn a_pool_that_holds_a_nodes_address_is_a_warning() {
    let found = text(json!({"addressPool": ["192.0.2.0/28"]}), &[node(1, false)]);
    assert_mentions(found, &["Warnings\n  addressPool overlaps 192.0.2.11, an address of node1"]);
}
