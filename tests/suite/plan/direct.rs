//! Plans with the data plane `direct`, and with Services that wait.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::plan::{Cause, Change, Path, Plan};
use svclb_harness::traffic::Outcome;

use crate::support::command::run;
use crate::support::plans::*;
use crate::support::*;

const PIN: &str = "192.0.2.240";

fn settings(data_plane: &str) -> Value {
    json!({
        "dataPlane": data_plane,
        "addressPool": ["192.0.2.240-192.0.2.241"],
        "addressCidrs": ["192.0.2.96/27"],
        "certificates": {"*/*": "tls"},
    })
}

fn web(spec: Value) -> Value {
    balancer("web", merged(json!({"loadBalancerIP": PIN}), spec))
}

fn traefik(port: u16) -> Value {
    annotated(balancer("traefik", json!({"ports": [{"port": port}]})), &[("addresses", "nodes")])
}

/// A node that was started in this mode of kube-proxy.
fn node_in(mode: &str, has_files: bool) -> Value {
    let args = format!(r#"["server","--kube-proxy-arg=proxy-mode={mode}"]"#);
    let labels = json!({"svclb-policy/network": has_files.then_some("3f1c0a9be2")});
    let metadata = json!({"annotations": {"k3s.io/node-args": args}, "labels": labels});
    merged(node(1, false), json!({"metadata": metadata}))
}

fn path_to<'a>(plan: &'a Plan, address: &str) -> &'a Path {
    let is_it = |it: &&Path| it.service.name == "web" && it.address.to_string() == address;
    plan.paths.iter().find(is_it).unwrap()
}

#[test]
fn the_example_gives_port_80_to_three_services_and_pods_to_one() {
    let found = run("plan examples/home.yaml --settings examples/settings/pool.yaml", "");
    assert_eq!(found.status, 0);
    assert_eq!(found.out.matches("direct  ").count(), 3, "{}", found.out);
    assert!(!found.out.contains("warning  "), "{}", found.out);
    assert_mentions(
        found.out,
        &["No pod is needed for 3 Services.", "on the nodes' own addresses: kube-system/traefik."],
    );
}

#[rstest]
#[case(("addresses", "nodes"), "on the nodes' own addresses")]
#[case(("tls-ports", "80"), "for TLS, HTTP ports, PROXY headers or ipMode: Proxy")]
#[case(("advertise", "home.example.com"), "to advertise another address")]
#[case(("udp-timeout", "53:5"), "for a UDP timeout")]
fn it_says_why_a_service_gets_a_proxy(#[case] annotation: (&str, &str), #[case] reason: &str) {
    let ports = json!([{"name": "a", "port": 80}, {"name": "b", "port": 53, "protocol": "UDP"}]);
    let service = annotated(web(json!({"ports": ports})), &[annotation]);
    let found = text(settings("direct"), &[node(1, false), service]);
    assert_mentions(found, &[&format!("A proxy is needed {reason}: default/web.")]);
}

#[test]
fn source_ranges_of_one_family_need_a_proxy() {
    let spec = json!({
        "ipFamilyPolicy": "RequireDualStack",
        "loadBalancerSourceRanges": ["198.51.100.0/24"]
    });
    let found = text(settings("direct"), &[web(spec)]);
    assert_mentions(found, &["source ranges that kube-proxy does not enforce: default/web."]);
}

#[test]
fn direct_is_offered_for_just_the_services_that_would_get_it() {
    let mail = balancer("mail", json!({"ports": [{"port": 993}]}));
    let objects =
        [node(1, false), traefik(443), web(json!({})), annotated(mail, &[("tls-ports", "993")])];
    let dump = installed(&settings("proxy"), &objects);
    let offer = "dataPlane: direct, default/web would need no pods. That frees about 10.1 MB";
    assert_mentions(text(settings("proxy"), &dump), &["Nothing changes.", offer]);

    let forbidding = merged(settings("proxy"), json!({"allowedDataPlanes": ["proxy"]}));
    assert_eq!(text(settings("direct"), &dump).matches("-> direct").count(), 1);
    assert!(!text(settings("direct"), &dump).contains("would need no pods"));
    // That setting binds the annotation, and not the cluster's owner.
    assert_mentions(text(forbidding, &dump), &[offer]);
}

#[rstest]
fn a_switch_keeps_the_address_and_the_traffic(
    #[values(("proxy", "direct"), ("direct", "proxy"))] planes: (&str, &str),
    #[values("iptables", "nftables")] mode: &str,
) {
    let dump = installed(&settings(planes.0), &[node_in(mode, false), web(json!({}))]);
    let found = plan(settings(planes.1), &dump);
    let (service, path) = (&found.services[0], path_to(&found, PIN));
    assert_eq!((found.lost, path.change), (0, Change::Kept));
    assert_eq!(service.before.ingress, service.after.ingress);
    assert_eq!(service.data_plane.as_deref(), Some(planes.1));
    let has_pods = planes.1 == "proxy";
    assert_eq!(path.after.through_pod, has_pods && mode == "nftables");
    assert_eq!(
        (found.idle_memory_bytes > 0, !found.images_to_pull.is_empty()),
        (has_pods, has_pods)
    );
}

#[rstest]
#[case("iptables", false, false)]
#[case("iptables", true, false)]
#[case("nftables", false, true)]
#[case("nftables", true, false)]
fn in_nftables_mode_a_pod_on_every_address_takes_the_port_unless_the_files_stop_it(
    #[case] mode: &str,
    #[case] has_files: bool,
    #[case] is_taken: bool,
) {
    let settings = settings("direct");
    let dump = installed(&settings, &[node_in(mode, has_files), traefik(80), web(json!({}))]);
    let (found, words) = (plan(settings.clone(), &dump), text(settings, &dump));
    assert_eq!(path_to(&found, PIN).after.is_served(), !is_taken);
    assert_eq!(found.lost, usize::from(is_taken));
    if is_taken {
        assert_eq!(path_to(&found, PIN).causes, [Cause::OtherPod]);
        assert_mentions(words, &["install the files of svclb network", "Service default/traefik"]);
    } else if has_files {
        assert_eq!(words.trim(), "Nothing changes.");
    } else {
        assert_mentions(words, &["Nothing changes.", "that default/web has no backend for"]);
    }
}

/// As real requests did, behind kube-proxy 1.34 in iptables mode.
#[rstest]
#[case(false, Outcome::Dropped)]
#[case(true, Outcome::Refused)]
fn the_files_refuse_a_client_that_kube_proxy_would_drop(
    #[case] has_files: bool,
    #[case] outcome: Outcome,
) {
    let fenced = web(json!({"loadBalancerSourceRanges": ["172.31.0.0/16"]}));
    let dump = installed(&settings("direct"), &[node_in("iptables", has_files), fenced]);
    let network = json!({"clients": ["198.51.100.2"]});
    let found = plan_with(network, &policy(&settings("direct")), &dump);
    assert_eq!(path_to(&found, PIN).after.outcome, outcome);
}

#[test]
fn a_new_service_on_the_nodes_takes_nothing_from_the_pool_under_the_files() {
    let dump = installed(&settings("direct"), &[node_in("nftables", true), web(json!({}))]);
    assert_eq!(plan(settings("direct"), &[dump, vec![traefik(80)]].concat()).lost, 0);
}

#[test]
fn the_files_are_no_remedy_for_an_address_outside_the_pool() {
    let chosen = web(json!({"loadBalancerIP": "192.0.2.111"}));
    let dump = installed(&settings("direct"), &[node_in("nftables", true), traefik(80), chosen]);
    let found = plan(settings("direct"), &dump);
    assert_eq!(path_to(&found, "192.0.2.111").causes, [Cause::OtherPod]);
    assert!(found.services[1].remedies[0].starts_with("give Service default/traefik another port"));
}

#[test]
fn while_the_mode_is_a_guess_the_other_one_is_warned_of() {
    let dump = installed(&settings("direct"), &[node(1, false), traefik(80), web(json!({}))]);
    assert_eq!(plan(settings("direct"), &dump).lost, 0);
    assert_mentions(text(settings("direct"), &dump), &["gets the traffic of default/web. To see"]);
}

#[rstest]
#[case(balancer("late", json!({"loadBalancerIP": PIN})), "Service default/web holds port 80/TCP on 192.0.2.240")]
#[case(balancer("late", json!({})), "addressPool is full")]
fn a_waiting_service_is_told_what_for(
    #[case] late: Value,
    #[case] reason: &str,
    #[values("direct", "proxy")] data_plane: &str,
) {
    let settings = settings(data_plane);
    let dump = installed(&settings, &[node(1, false), web(json!({})), balancer("a", json!({}))]);
    let objects = [dump, vec![late]].concat();
    let (found, words) = (plan(settings.clone(), &objects), text(settings, &objects));
    assert_eq!(found.services[1].warnings, [format!("it waits for an address, because {reason}")]);
    assert!(found.lost > 0);
    assert_eq!(words.matches(reason).count(), 1, "{words}");
    assert_mentions(words, &[&format!("waits    for an address, because {reason}"), "remedy"]);
}

#[test]
fn a_port_that_a_service_never_had_is_no_handover() {
    let git = balancer("git", json!({"loadBalancerIP": PIN, "ports": [{"port": 22}]}));
    let dump = installed(&settings("proxy"), &[node(1, false), git, web(json!({}))]);
    let edit = web(json!({"ports": [{"name": "a", "port": 80}, {"name": "b", "port": 22}]}));
    let found = plan(settings("proxy"), &[dump, vec![edit]].concat());
    assert!(found.services.iter().all(|it| it.handovers.is_empty()));
    assert_mentions(found.services[1].warnings.concat(), &["default/git holds port 22/TCP"]);
}

#[test]
fn wide_output_lists_the_services_although_nothing_changes() {
    let dump = installed(&settings("direct"), &[node(1, false), traefik(443), web(json!({}))]);
    let report = report_with(json!({}), &policy(&settings("direct")), &dump);
    let wide = report.page(usize::MAX).to_string();
    assert_mentions(wide, &["Nothing changes.", PIN, "own addresses: default/traefik"]);
}

#[test]
fn mutate_shows_the_address_that_a_service_ends_up_with() {
    let found = run("mutate examples/home.yaml --settings examples/settings/pool.yaml", "");
    assert_mentions(&found.out, &["svclb-policy/held: 192.0.2.250 on TCP/53,UDP/53"]);
    assert!(!found.out.contains("pending") && !found.out.contains("proposed"), "{}", found.out);
    assert!(!found.err.contains("Service home/wiki has port"), "{}", found.err);
}

#[test]
fn simulate_tells_each_address_and_each_refusal_once() {
    let found = run("simulate examples/scenarios/pool.yaml", "").out;
    assert_mentions(&found, &["default/music is at 192.0.2.241, with no pod"]);
    let lines = Vec::from_iter(found.lines());
    assert!(lines.windows(2).all(|pair| pair[0] != pair[1]), "{found}");
}

#[test]
fn pods_that_would_wait_for_traefiks_port_are_a_danger_to_it() {
    let dump = installed(&settings("direct"), &[node(1, false), traefik(80), web(json!({}))]);
    assert_mentions(
        text(settings("proxy"), &dump),
        &["takes 80/TCP away from Service default/traefik"],
    );
}

#[test]
fn a_new_service_with_a_mistyped_pin_answers_nowhere_and_loses_no_address() {
    let found = text(settings("direct"), &[web(json!({"loadBalancerIP": "192.0.3.240"}))]);
    assert_mentions(&found, &["1 Service would answer nowhere", "192.0.3.240", "mend its pin"]);
    assert!(!found.contains("loses  ") && !found.contains("No pod is needed"), "{found}");
}
