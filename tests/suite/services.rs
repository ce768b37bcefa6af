//! Settings, annotations, labels and `ipMode` on Services, through the built module.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::host::Policy;

use crate::support::*;

fn web(annotations: &[(&str, &str)]) -> Value {
    annotated(
        service(
            json!({"spec": {"ports": [{"port": 80}, {"port": 443}, {"port": 53, "protocol": "UDP"}]}}),
        ),
        annotations,
    )
}

#[rstest]
#[case(json!({"dataplane": "proxy"}), &["unknown key dataplane", "dataPlane"])]
#[case(json!({"typo": null}), &["unknown key typo"])]
#[case(json!({"dataPlane": "idle"}), &["dataPlane", "idle", "proxy, reserve, klipper"])]
#[case(json!({"allowedDataPlanes": ["proxy", 7]}), &["allowedDataPlanes[1]", "proxy, reserve, klipper"])]
#[case(json!({"ipMode": "vip"}), &["ipMode", "VIP, Proxy"])]
#[case(json!({"ipMode": "Proxy", "dataPlane": "reserve"}), &["ipMode", "reserve"])]
#[case(json!({"namespace": "Kube System"}), &["namespace"])]
#[case(json!({"exclude": ["web"]}), &["exclude[0]", "namespace/name"])]
#[case(json!({"exclude": "a/b"}), &["exclude", "a list"])]
#[case(json!({"images": {"envoy": "x"}}), &["images.envoy", "haproxy, nginx, reserve, pause"])]
#[case(json!({"images": {"nginx": ""}}), &["images.nginx"])]
#[case(json!({"resources": {"limits": {"memory": "64MB"}}}), &["resources.limits.memory", "64Mi"])]
#[case(
    json!({"resources": {"limits": {"cpu": "100m"}, "requests": {"cpu": 1}}}),
    &["resources.requests.cpu", "100m"]
)]
#[case(json!({"podLabels": {"app": "x"}}), &["podLabels.app", "belongs"])]
#[case(json!({"podLabels": {"a b": "x"}}), &["podLabels.a b", "label key"])]
#[case(
    json!({"serviceLabels": {"svclb-policy/data-plane": "x"}}),
    &["serviceLabels.svclb-policy/data-plane", "belongs"]
)]
#[case(json!({"serviceLabels": {"team": "a b"}}), &["serviceLabels.team"])]
#[case(json!({"harden": "yes"}), &["harden", "true or false"])]
#[case(json!({"maxConnections": 0}), &["maxConnections", "1 to 250000"])]
#[case(json!({"idleTimeoutSeconds": 1.5}), &["idleTimeoutSeconds", "whole number"])]
#[case(json!({"routeCidrs": ["10.0.0.0"]}), &["routeCidrs[0]", "CIDR"])]
#[case(json!({"addressCidrs": ["192.0.2.1"]}), &["addressCidrs[0]", "CIDR"])]
#[case(json!({"clusterDomain": "a\nb"}), &["clusterDomain"])]
#[case(json!("text"), &["expected a map"])]
fn bad_settings_are_named(#[case] settings: Value, #[case] parts: &[&str]) {
    assert_mentions(Policy::new(module(), settings).err().unwrap().to_string(), parts);
}

#[rstest]
fn unset_settings_mean_the_default(#[values(json!(null), json!({}))] unset: Value) {
    let all_unset: Value =
        svclb_policy::SETTINGS_KEYS.iter().map(|key| (*key, unset.clone())).collect();
    let from_the_ui = json!({
        "images": {"haproxy": null},
        "resources": {"limits": {}, "requests": []},
        "podLabels": [],
        "exclude": []
    });
    for settings in [unset, all_unset, from_the_ui] {
        assert_same(&created(&json!({}), &web(&[])), &created(&settings, &web(&[])));
    }
}

#[rstest]
#[case(&[("data-plane", "idle")], "proxy, reserve, klipper")]
#[case(&[("data-plane", "klipper")], "allowedDataPlanes are [proxy, reserve]")]
#[case(&[("dataplane", "proxy")], "unknown key, expected one of data-plane")]
#[case(&[("ip-mode", "vip")], "VIP, Proxy")]
#[case(&[("ip-mode", "Proxy"), ("data-plane", "reserve")], "only VIP")]
#[case(&[("ip-mode", "VIP"), ("http-ports", "80")], "only Proxy")]
#[case(&[("proxy-protocol", "443:v3")], "443,25:v1")]
#[case(&[("proxy-protocol", "443,443:v1")], "two different entries")]
#[case(&[("proxy-protocol", "53")], "TCP ports [80, 443]")]
#[case(&[("proxy-protocol", "443"), ("data-plane", "reserve")], "needs the proxy data plane")]
#[case(&[("http-ports", "")], "80,8080")]
#[case(&[("http-ports", "+80")], "80,8080")]
#[case(&[("http-ports", "65536")], "1 to 65535")]
#[case(&[("https-redirect", "80:80")], "80:443")]
#[case(&[("udp-timeout", "53:0")], "53:120")]
#[case(&[("udp-timeout", "80:5")], "UDP ports [53]")]
#[case(&[("algorithm", "random")], "roundrobin, leastconn, source")]
#[case(&[("routes", "/a=b")], "http-ports")]
#[case(&[("routes", "a=b"), ("http-ports", "80")], "a prefix such as")]
#[case(&[("routes", "/a/../b=c"), ("http-ports", "80")], "a prefix such as")]
#[case(&[("routes", "/a=b.other"), ("http-ports", "80")], "same namespace")]
#[case(&[("routes", "/a=b:0"), ("http-ports", "80")], "1 to 65535")]
#[case(&[("routes", "/a=b, /a/=c"), ("http-ports", "80")], "repeats a prefix")]
fn an_invalid_annotation_is_denied_only_when_it_is_new(
    #[case] annotations: &[(&str, &str)],
    #[case] allowed: &str,
) {
    let settings =
        json!({"allowedDataPlanes": ["proxy", "reserve"], "routeNamespaces": ["default"]});
    let (invalid, (key, value)) = (web(annotations), annotations[0]);
    for old in [None, Some(&web(&[]))] {
        let response = review(&settings, &request(&invalid, old), None);
        assert!(!response.allowed);
        assert_mentions(
            response.message(),
            &[&format!("svclb-policy/{key} is \"{value}\""), allowed],
        );
    }

    let stored = merged(invalid.clone(), json!({"metadata": {"finalizers": ["example.com/f"]}}));
    let (_, warnings) = admit_request(&settings, &request(&invalid, Some(&stored)), None);
    assert_mentions(warnings.concat(), &["ignored", key]);
    assert!(review(&settings, &status_write(&invalid, "VIP"), None).allowed);
}

#[test]
fn a_change_elsewhere_can_make_an_annotation_invalid() {
    let stored = web(&[("proxy-protocol", "443")]);
    let without_the_port = merged(stored.clone(), json!({"spec": {"ports": [{"port": 80}]}}));
    assert!(!review(&json!({}), &request(&without_the_port, Some(&stored)), None).allowed);
}

#[test]
fn routes_need_a_grant_and_have_a_limit() {
    let with = |count: usize| {
        request(
            &web(&[
                ("http-ports", "80"),
                ("routes", &(0..count).map(|it| format!("/p{it}=s\n")).collect::<String>()),
            ]),
            None,
        )
    };
    assert_mentions(
        review(&json!({"routeNamespaces": ["other"]}), &with(1), None).message(),
        &["routeNamespaces", "past network policies"],
    );
    assert!(review(&json!({"routeNamespaces": ["*"]}), &with(64), None).allowed);
    assert_mentions(
        review(&json!({"routeNamespaces": ["*"]}), &with(65), None).message(),
        &["at most 64 routes"],
    );
}

#[rstest]
#[case(json!({"spec": {"type": "ClusterIP"}}), json!({}))]
#[case(json!({}), json!({"exclude": ["*/web"]}))]
fn the_labels_go_when_the_service_is_no_longer_ours(
    #[case] change: Value,
    #[case] more_settings: Value,
) {
    let settings = json!({"serviceLabels": {"team": "net", "tier": "edge"}});
    let stored = admit(&settings, &web(&[("data-plane", "reserve")]), None);
    let labels = json!({
        "svclb-policy/data-plane": "reserve",
        "svclb-policy/external-traffic-policy": "Cluster",
        "team": "net",
        "tier": "edge"
    });
    assert_same(&labels, &stored["metadata"]["labels"]);

    let changed =
        merged(merged(stored, change), json!({"metadata": {"labels": {"tier": "the-owners"}}}));
    assert_same(
        &json!({"tier": "the-owners"}),
        &admit(&merged(settings, more_settings), &changed, None)["metadata"]["labels"],
    );
}

#[rstest]
#[case(json!({}), Some("node ports bypass"))]
#[case(
    json!({"allocateLoadBalancerNodePorts": false, "externalIPs": ["192.0.2.9"]}),
    Some("externalIPs bypass")
)]
#[case(json!({"allocateLoadBalancerNodePorts": false}), None)]
fn a_way_around_the_proxy_is_warned_of(#[case] spec: Value, #[case] expected: Option<&str>) {
    let (_, warnings) = admit_request(
        &json!({}),
        &request(&merged(web(&[("http-ports", "80")]), json!({"spec": spec})), None),
        Some(&[]),
    );
    assert_eq!(warnings.len(), expected.iter().count());
    assert_mentions(warnings.concat(), expected.as_slice());
}

fn status_write(service: &Value, stored_mode: &str) -> Value {
    let with = |mode: &str| {
        merged(
            service.clone(),
            json!({"status": {"loadBalancer": {"ingress": [
                {"ip": "192.0.2.11", "ipMode": mode},
                {"hostname": "lb.example"}
            ]}}}),
        )
    };
    merged(request(&with("VIP"), Some(&with(stored_mode))), json!({"subResource": "status"}))
}

fn ip_mode(settings: Value, request: &Value, pods: Option<&[Value]>) -> Value {
    let mut ingress =
        admit_request(&settings, request, pods).0["status"]["loadBalancer"]["ingress"].take();
    assert_eq!(ingress[1], json!({"hostname": "lb.example"}));
    ingress[0]["ipMode"].take()
}

#[rstest]
#[case::idle(json!({}), "VIP")]
#[case::forwarding(json!({"metadata": {"labels": {"svclb-policy/data-plane": "proxy"}}}), "Proxy")]
#[case::klipper(json!({"metadata": {"labels": {"svclb-policy/data-plane": null}}}), "Proxy")]
#[case::klipper_asleep(
    json!({
        "metadata": {"labels": {"svclb-policy/data-plane": null}},
        "spec": {"containers": [{"name": "lb-tcp-80", "command": ["sleep"]}]}
    }),
    "VIP"
)]
#[case::not_ready(json!({"status": {"conditions": [{"type": "Ready", "status": "False"}]}}), "Proxy")]
#[case::another_service(
    json!({"metadata": {"labels": {"svccontroller.k3s.cattle.io/svcname": "db"}}}),
    "Proxy"
)]
#[case::another_namespace(
    json!({"metadata": {"labels": {"svccontroller.k3s.cattle.io/svcnamespace": "shop"}}}),
    "Proxy"
)]
fn proxy_waits_until_no_ready_pod_is_idle(#[case] change: Value, #[case] expected: &str) {
    let labels = json!({
        "svccontroller.k3s.cattle.io/svcname": "web",
        "svccontroller.k3s.cattle.io/svcnamespace": "default",
        "svclb-policy/data-plane": "reserve"
    });
    let pod = json!({
        "kind": "Pod",
        "metadata": {"name": "p", "namespace": "kube-system", "labels": labels},
        "status": {"conditions": [{"type": "Ready", "status": "True"}]}
    });
    assert_eq!(
        ip_mode(
            json!({"ipMode": "Proxy"}),
            &status_write(&web(&[]), "Proxy"),
            Some(&[merged(pod, change)])
        ),
        expected
    );
}

#[rstest]
#[case("proxy", "VIP", "Proxy")]
#[case("reserve", "VIP", "VIP")]
#[case("reserve", "Proxy", "Proxy")]
fn when_the_list_fails_the_stored_status_and_the_settings_decide(
    #[case] data_plane: &str,
    #[case] stored: &str,
    #[case] expected: &str,
) {
    let request = status_write(&web(&[("data-plane", "proxy"), ("ip-mode", "Proxy")]), stored);
    assert_eq!(ip_mode(json!({"dataPlane": data_plane}), &request, None), expected);
}

#[rstest]
#[case("VIP", ("ip-mode", "Proxy"), "Proxy")]
#[case("VIP", ("proxy-protocol", "443"), "Proxy")]
#[case("VIP", ("https-redirect", "80:443"), "Proxy")]
#[case("VIP", ("proxy-protocol", "invalid"), "VIP")]
#[case("Proxy", ("ip-mode", "VIP"), "VIP")]
#[case("Proxy", ("data-plane", "reserve"), "VIP")]
#[case("Proxy", ("data-plane", "klipper"), "Proxy")]
fn an_annotation_sets_or_implies_the_ip_mode(
    #[case] setting: &str,
    #[case] annotation: (&str, &str),
    #[case] expected: &str,
) {
    assert_eq!(
        ip_mode(json!({"ipMode": setting}), &status_write(&web(&[annotation]), "VIP"), Some(&[])),
        expected
    );
}

#[test]
fn a_kubernetes_without_ip_mode_is_warned_of() {
    let request = merged(
        status_write(&web(&[("http-ports", "80")]), "VIP"),
        json!({"object": {"status": {"loadBalancer": {"ingress": [{"ip": "192.0.2.11"}]}}}}),
    );
    assert_mentions(admit_request(&json!({}), &request, Some(&[])).1.concat(), &["before 1.30"]);
}

#[rstest]
#[case(json!({"spec": {"ports": "80"}}), 1)]
#[case(json!({"metadata": null}), 1)]
#[case(json!({"spec": null}), 0)]
#[case(
    json!({"metadata": {
        "deletionTimestamp": "2026-01-01T00:00:00Z",
        "annotations": {"svclb-policy/ip-mode": "x"}
    }}),
    0
)]
fn a_malformed_or_departing_service_is_left_alone(#[case] change: Value, #[case] warnings: usize) {
    let response =
        review(&json!({}), &merged(recorded("service-create"), json!({"object": change})), None);
    assert_eq!(
        (response.allowed, &response.patch, response.warnings().len()),
        (true, &None, warnings)
    );
}
