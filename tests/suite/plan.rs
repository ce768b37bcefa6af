//! `svclb plan` as a library: the traffic model against measurements, and what a plan reports.

mod direct;
mod evidence;
mod flux;
mod holders;
mod isolation;
mod moving;
mod reasons;
mod today;

use std::sync::Arc;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::host::Policy;
use svclb_harness::plan::Change;

use crate::support::faulty::{Faulty, always_proxy};
use crate::support::plans::*;
use crate::support::*;

/// `traffic.tsv` has a row for each real TCP request to port 80, behind kube-proxy 1.36 and the CNI's
/// portmap plugin, which was installed after kube-proxy had started.
///
/// - The client is 198.51.100.2. node1 is 192.0.2.11 and also holds 192.0.2.111, and node2 is
///   192.0.2.12. A router maps 203.0.113.11 and .12 to them.
/// - `status_lists` says whether the status has the nodes' internal addresses, or those of the router.
/// - The only backend is on node1, which reaches it from 10.42.1.17. The svclb pods are 10.42.1.5
///   and 10.42.2.5.
/// - `klipper` is klipper-lb's iptables rules, `reserve` has nothing listening, and `proxy` is
///   HAProxy 2.6 without privileges.
/// - `refused` is reset or closed at once, and `dropped` is no answer.
#[test]
fn the_traffic_model_agrees_with_every_measured_request() {
    let table = read("tests/data/traffic.tsv");
    assert_eq!(table.lines().count(), 505);
    for row in table.lines().skip(1) {
        let [
            kube_proxy,
            data_plane,
            policy,
            ranges,
            lists,
            ip_mode,
            from,
            address,
            outcome,
            through_pod,
            sees,
        ] = row.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("{row}")
        };
        let ranges = [("allow-client", "198.51.100.0/24"), ("deny-client", "172.31.0.0/16")]
            .iter()
            .filter(|it| it.0 == ranges)
            .map(|it| it.1)
            .collect::<Value>();
        let web = balancer(
            "web",
            json!({"externalTrafficPolicy": policy, "loadBalancerSourceRanges": ranges}),
        );
        let objects =
            [node(1, lists == "external"), node(2, lists == "external"), web, endpoint_on("node1")];
        let network = json!({
            "kubeProxy": kube_proxy,
            "clients": ["198.51.100.2"],
            "nat": [
                {"outside": "203.0.113.11", "inside": "192.0.2.11"},
                {"outside": "203.0.113.12", "inside": "192.0.2.12"}
            ],
            "extraAddresses": [{"node": "node1", "address": "192.0.2.111"}],
        });
        let policy = match (data_plane, ip_mode) {
            // The real policy never does this, and these rows are why.
            ("reserve", "Proxy") => {
                Policy::new(Arc::new(Faulty(always_proxy)), json!({"dataPlane": "reserve"}))
                    .unwrap()
            }
            _ => crate::support::policy(&json!({"dataPlane": data_plane, "ipMode": ip_mode})),
        };
        let paths = json!(plan_with(network, &policy, &objects).paths);
        let found: Vec<&Value> = paths
            .as_array()
            .unwrap()
            .iter()
            .filter(|path| path["address"] == address && (from == "client" || path["node"] == from))
            .collect();
        let sees = match sees {
            "-" => Value::Null,
            "198.51.100.2" => "client".into(),
            "10.42.1.5" | "10.42.2.5" => "pod".into(),
            _ => "node".into(),
        };
        let expected = merged(
            json!({"outcome": outcome, "throughPod": through_pod == "yes"}),
            json!({"backendSees": sees}),
        );
        assert_eq!(
            found.iter().map(|path| &path["after"]).collect::<Vec<_>>(),
            [&expected],
            "{row}"
        );
    }
}

fn holder(name: &str, node: Option<&str>) -> Value {
    let container = json!({"name": "main", "ports": [{"containerPort": 8080, "hostPort": 80}]});
    json!({"kind": "Pod", "metadata": {"name": name}, "spec": {"nodeName": node, "containers": [container]}})
}

#[rstest]
#[case(balancer("rival", json!({})), "Service default/rival")]
#[case(holder("rival", None), "pod default/rival")]
fn a_pending_rival_takes_the_port_that_the_rollout_frees(#[case] rival: Value, #[case] name: &str) {
    let objects = [node(1, false), node(2, false), balancer("web", json!({})), rival];
    let found = plan(json!({}), &objects);
    assert_eq!(found.lost, 2);
    assert_mentions(
        found.report(4).to_string(),
        &[
            "1 Service would lose traffic: default/web.",
            &format!("frees 80/TCP on node1, and {name} is waiting"),
            "remedy",
            "as the rollout stops early: default/web",
        ],
    );
    assert_eq!(plan(json!({"exclude": ["*/web"]}), &objects).lost, 0);
}

#[test]
fn a_stored_pod_or_daemon_set_says_who_holds_a_port() {
    let pending = |extra: Value| {
        let objects =
            [node(1, false), balancer("first", json!({})), balancer("web", json!({})), extra];
        json!(
            plan(json!({"exclude": ["*/*"]}), &objects)
                .services
                .iter()
                .map(|it| it.before.pending.first().map(|held| &held.holder))
                .collect::<Vec<_>>()
        )
    };
    let daemon_set = applied(&service(json!({})), None);
    let pod = merged(
        daemon_set["spec"]["template"].clone(),
        json!({
            "kind": "Pod",
            "metadata": {"name": "p", "namespace": "kube-system"},
            "spec": {"nodeName": "node1"}
        }),
    );
    assert_eq!(pending(node(1, false)), json!([null, "Service default/first"]));
    assert_eq!(pending(daemon_set), json!(["Service default/web", null]));
    assert_eq!(pending(pod), json!(["Service default/web", null]));
    assert_eq!(
        pending(holder("ingress", Some("node1"))),
        json!(["pod default/ingress", "pod default/ingress"])
    );
    assert_eq!(
        pending(merged(holder("done", Some("node1")), json!({"status": {"phase": "Succeeded"}}))),
        json!([null, "Service default/first"])
    );
}

#[test]
fn local_without_node_ports_is_gained() {
    let web = balancer(
        "web",
        json!({"externalTrafficPolicy": "Local", "allocateLoadBalancerNodePorts": false}),
    );
    assert_eq!(
        plan(json!({}), &[web]).paths.iter().map(|path| path.change).collect::<Vec<_>>(),
        [Change::Gained; 2]
    );
}

#[test]
fn a_loss_does_not_hide_behind_source_ranges() {
    let found = plan(
        json!({"dataPlane": "reserve"}),
        &[node(1, true), balancer("web", json!({"loadBalancerSourceRanges": ["172.31.0.0/16"]}))],
    );
    assert_eq!(found.lost, 2);
    assert_mentions(found.assumptions.concat(), &["inside each Service's source ranges"]);
}

#[rstest]
#[case(
    json!({"k3s.io/node-args": r#"["server","--kube-proxy-arg","proxy-mode=nftables"]"#}),
    r#""kubeProxy":"nftables""#
)]
#[case(
    json!({"rke2.io/node-args": r#"["server","--kube-proxy-arg=proxy-mode=ipvs"]"#}),
    "Nothing was measured for ipvs"
)]
#[case(
    json!({"k3s.io/node-args": r#"["server","--system-default-registry","r.example"]"#}),
    "name it in images.haproxy"
)]
#[case(json!({"k3s.io/node-args": r#"["server","--servicelb-namespace","lb"]"#}), "the namespace setting")]
#[case(json!({"k3s.io/node-args": r#"["server","--rootless"]"#}), r#""ingress":[{"ip":"127.0.0.1""#)]
#[case(json!({"k3s.io/node-args": r#"["server","--flannel-backend=none"]"#}), "serves hostPorts")]
fn the_nodes_flags_shape_the_model(#[case] annotations: Value, #[case] expected: &str) {
    let objects = [
        merged(node(1, false), json!({"metadata": {"annotations": annotations}})),
        balancer("web", json!({})),
    ];
    assert_mentions(json!(plan(json!({}), &objects)).to_string(), &[expected]);
}

#[test]
fn what_the_input_lacks_is_inferred_and_said() {
    let status =
        json!({"status": {"loadBalancer": {"ingress": [{"ip": "10.0.0.7"}, {"ip": "10.0.0.8"}]}}});
    let found = plan(json!({}), &[merged(balancer("web", json!({})), status)]);
    assert_eq!(
        json!(found.services[0].after.ingress),
        json!([{"ip": "10.0.0.7", "ipMode": "VIP"}, {"ip": "10.0.0.8", "ipMode": "VIP"}])
    );
    assert_mentions(
        found.assumptions.concat(),
        &["no Nodes", "node1, node2", "endpoints on every node", "iptables"],
    );

    let pod = json!({
        "kind": "Pod",
        "metadata": {"name": "p", "labels": {"app": "web"}},
        "spec": {"nodeName": "node2"}
    });
    let found = plan(
        json!({}),
        &[
            node(1, false),
            node(2, false),
            pod,
            balancer("web", json!({"externalTrafficPolicy": "Local", "selector": {"app": "web"}})),
        ],
    );
    assert_eq!(
        json!(found.services[0].after.ingress),
        json!([{"ip": "192.0.2.12", "ipMode": "VIP"}])
    );
}

#[test]
fn a_public_address_in_the_status_is_never_passed_over() {
    let web = merged(
        service(json!({"spec": {"loadBalancerSourceRanges": ["198.51.100.0/24"]}})),
        json!({"status": {"loadBalancer": {"ingress": [{"ip": "203.0.113.9"}]}}}),
    );
    let pod = json!({
        "kind": "Pod",
        "metadata": {"name": "p"},
        "spec": {"nodeName": "node1"},
        "status": {"hostIP": "10.0.0.11"}
    });
    let report =
        |objects: &[Value]| plan(json!({"dataPlane": "reserve"}), objects).report(4).to_string();
    assert_mentions(report(&[web.clone(), pod]), &["loses    80/TCP on 10.0.0.11, 203.0.113.9"]);
    assert_mentions(report(&[web.clone(), node(1, false)]), &["loses    80/TCP on 203.0.113.9"]);
    let ingress = json!([{"ip": "192.0.2.11"}, {"ip": "192.0.2.12"}]);
    let on_two = merged(web, json!({"status": {"loadBalancer": {"ingress": ingress}}}));
    assert_mentions(report(&[on_two, node(1, false)]), &["its status lists 192.0.2.12"]);
}

#[rstest]
fn a_daemon_set_stands_in_for_its_service(
    #[values("Cluster", "Local")] traffic_policy: &str,
    #[values(false, true)] rewritten: bool,
) {
    let web = service(json!({"spec": {
        "externalTrafficPolicy": traffic_policy,
        "loadBalancerSourceRanges": ["172.31.0.0/16"]
    }}));
    let daemon_set = if rewritten { created(&json!({}), &web) } else { applied(&web, None) };
    let [expected, found] = [vec![web, daemon_set.clone()], vec![daemon_set]]
        .map(|given| plan(json!({"dataPlane": "reserve"}), &[vec![node(1, true)], given].concat()));
    assert_same(&json!(expected.paths), &json!(found.paths));
    assert_eq!(found.lost, 2);
    assert_mentions(found.assumptions.concat(), &["as its DaemonSet shows it: default/web"]);
}

#[test]
fn routes_are_listed_and_a_missing_service_is_warned_of() {
    let edge = annotated(
        balancer("edge", json!({})),
        &[("http-ports", "80"), ("routes", "/a=here:81, /b=gone, *")],
    );
    let found = plan(
        json!({"routeNamespaces": ["*"]}),
        &[edge, balancer("here", json!({"type": "ClusterIP"}))],
    );
    let report = found.report(4).to_string();
    assert_mentions(
        &report,
        &[
            "/a -> here.default.svc.cluster.local:81",
            "* -> every Service",
            "default/gone, which is not in the input",
            "now goes through its pods (ipMode: Proxy)",
        ],
    );
    assert!(!report.contains("default/here, which"));
}

#[test]
fn fifty_quiet_services_take_a_line_each() {
    let services: Vec<Value> = (0..50)
        .map(|index| balancer(&format!("s{index}"), json!({"ports": [{"port": 8000 + index}]})))
        .collect();
    assert!(plan(json!({}), &services).report(4).to_string().lines().count() < 70);
}

#[test]
fn an_unreachable_node_holds_up_the_rollout() {
    let conditions = json!({"status": {"conditions": [{"type": "Ready", "status": "Unknown"}]}});
    let daemon_set = applied(&service(json!({})), None);
    let pod = |node: &str| {
        let own = json!({"kind": "Pod", "metadata": {"name": node, "namespace": "kube-system"}, "spec": {"nodeName": node}});
        merged(daemon_set["spec"]["template"].clone(), own)
    };
    let objects = [
        node(1, false),
        merged(node(2, false), conditions),
        service(json!({})),
        pod("node1"),
        pod("node2"),
        daemon_set.clone(),
    ];
    let found = plan(json!({}), &objects);
    assert_eq!((found.services[0].rolls_out, found.services[0].pods_left), (false, 2));
    assert_mentions(
        found.report(4).to_string(),
        &["would keep some old pods", "the rollout waits for node2"],
    );
}

#[test]
fn the_connections_that_a_memory_limit_leaves_are_named() {
    let services = [balancer("web", json!({"ports": [{"port": 80}]}))];
    let limited = plan(json!({"resources": {"limits": {"memory": "32Mi"}}}), &services);
    assert_mentions(limited.report(4).to_string(), &["as few as 85 TCP connections"]);
    assert_eq!(plan(json!({}), &services).services[0].after.limited_connections, None);
}

#[test]
fn the_idle_memory_is_one_proxy_and_little_for_each_port() {
    let ports: Value = (1..=100).map(|port| json!({"port": 2000 + port})).collect();
    let found =
        plan(json!({}), &[balancer("few", json!({})), balancer("many", json!({"ports": ports}))]);
    let [few, many] = [0, 1].map(|index| found.services[index].after.idle_memory_bytes);
    assert!((5_000_000..16_000_000).contains(&few) && (few + 1..35_000_000).contains(&many));
    assert_eq!(found.idle_memory_bytes, few + many);
}
