//! Which addresses a pool may have, and which nodes may answer for them.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::plan::Cause;

use crate::support::command::run;
use crate::support::plans::*;
use crate::support::*;

const PIN: &str = "192.0.2.240";

fn settings(pool: Value) -> Value {
    json!({"dataPlane": "direct", "pools": {"lan": merged(json!({"addresses": ["192.0.2.240/29"]}), pool)}})
}

fn web(traffic_policy: &str) -> Value {
    balancer("web", json!({"loadBalancerIP": PIN, "externalTrafficPolicy": traffic_policy}))
}

fn labelled(number: u8, key: &str) -> Value {
    merged(node(number, false), json!({"metadata": {"labels": {key: "yes"}}}))
}

#[rstest]
#[case(started_with(node(1, false), "agent --server https://192.0.2.241:6443"), true)]
#[case(
    started_with(node(1, false), "server --tls-san a.example,192.0.2.241 --tls-san b.example"),
    true
)]
#[case(started_with(node(1, false), "agent --server=https://[2001:db8::1]:6443"), true)]
#[case(
    merged(started_with(node(1, false), "agent"), json!({"metadata": {"annotations": {
        "k3s.io/node-env": r#"{"K3S_URL": "https://192.0.2.241:6443"}"#,
    }}})),
    true,
)]
#[case(merged(node(1, false), json!({"status": {"addresses": [{"type": "InternalIP", "address": "192.0.2.241"}]}})), true)]
#[case(started_with(node(1, false), "agent --server https://192.0.2.10:6443"), false)]
fn a_pool_with_an_address_of_the_clusters_is_a_loss_although_no_service_has_it(
    #[case] node: Value,
    #[case] is_lost: bool,
) {
    let settings = settings(json!({"addresses": ["192.0.2.240/29", "2001:db8::/120"]}));
    let objects = [node, web("Cluster")];
    let report = report_with(json!({}), &policy(&settings), &objects);
    assert_eq!((report.has_a_loss(), report.plan.lost), (is_lost, 0));
    assert_eq!(text(settings, &objects).starts_with("the pool lan overlaps"), is_lost);
}

#[rstest]
#[case::not_selected(json!({"nodes": {"edge": "yes"}}), node(2, false), "node2 lacks the labels")]
#[case::excluded(json!({}), labelled(2, "node.kubernetes.io/exclude-from-external-load-balancers"), "node2 has the label")]
fn a_local_service_is_lost_if_its_backends_node_may_not_answer(
    #[case] pool: Value,
    #[case] second: Value,
    #[case] remedy: &str,
) {
    let objects = |traffic_policy| {
        [labelled(1, "edge"), second.clone(), web(traffic_policy), endpoint_on("node2")]
    };
    let found = plan(settings(pool.clone()), &objects("Local"));
    let path = found.paths.iter().find(|path| path.address.to_string() == PIN).unwrap();
    assert_eq!((found.lost, &path.causes[..]), (1, &[Cause::Holder][..]));
    assert_mentions(found.services[0].remedies.concat(), &[remedy]);
    assert_eq!(plan(settings(pool.clone()), &objects("Cluster")).lost, 0);
    assert_eq!(
        plan(settings(merged(pool, json!({"announce": "none"}))), &objects("Local")).lost,
        0
    );
}

#[rstest]
#[case("hcloud://7", "lan", true)]
#[case("hcloud://7", "routed", false)]
#[case("k3s://node1", "lan", false)]
fn cloud_nodes_need_a_routed_pool(
    #[case] id: &str,
    #[case] announce: &str,
    #[case] is_warned: bool,
) {
    let objects = [merged(node(1, false), json!({"spec": {"providerID": id}})), web("Cluster")];
    let report = text(settings(json!({"announce": announce})), &objects);
    assert_eq!(report.contains("in a cloud (hcloud)"), is_warned, "{report}");
}

#[test]
fn another_announcer_leads_no_address_to_a_pod() {
    let objects = [node(1, false), annotated(web("Cluster"), &[("ip-mode", "Proxy")])];
    let (dump, theirs) =
        (installed(&settings(json!({})), &objects), settings(json!({"announce": "none"})));
    assert_eq!(plan(settings(json!({})), &dump).lost, 0);
    assert_mentions(
        text(theirs, &dump),
        &["would answer nowhere: default/web", "under announce: none"],
    );
}

#[test]
fn the_nodes_settings_cover_a_pinned_address_that_ends_in_0() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("settings.json");
    std::fs::write(&file, json!({"addressPool": ["203.0.113.0/29"]}).to_string()).unwrap();
    let objects =
        json!([node(1, false), balancer("web", json!({"loadBalancerIP": "203.0.113.0"}))]);
    let with = |command: &str| {
        run(&format!("{command} - --settings {}", file.display()), objects.to_string())
    };
    assert_mentions(
        with("plan").out,
        &["none -> 203.0.113.0", "on the network of the pool default"],
    );
    assert_mentions(
        with("network --routed 203.0.113.0").out,
        &["\"routed\": [\n    \"203.0.113.0/29\""],
    );
}
