//! `addressPool`, through the whole loop. Each step also checks the invariants, 10 and 12 among them.

mod changes;
mod direct;
mod edits;
mod histories;
mod named;
mod ranges;
mod restores;
mod transitions;
mod upgrades;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::cluster::{Cluster, Flavor, Pace, PodState, Refusal};
use svclb_harness::objects::{Endpoints, Node, Service};

use crate::support::lab::Lab;
use crate::support::plans::{self, balancer};
use crate::support::*;

const ASSIGNED: &str = "svclb-policy/assigned";

fn pool(entries: &[&str]) -> Value {
    json!({"addressPool": entries})
}

fn five() -> Value {
    pool(&["192.0.2.240-192.0.2.244"])
}

fn web(name: &str) -> Value {
    balancer(name, json!({}))
}

fn pinned(name: &str, address: &str, port: u16) -> Value {
    balancer(name, json!({"loadBalancerIP": address, "ports": [{"port": port}]}))
}

/// Two dual-stack nodes, and the built module.
struct Home(Cluster);

impl Home {
    fn new(settings: &Value) -> Self {
        let mut cluster = Cluster::new(Flavor::default(), Pace::Stepwise);
        for number in [11, 12] {
            let internal = [format!("192.0.2.{number}"), format!("2001:db8::{number}")];
            let internal = internal.map(|it| it.parse().unwrap()).to_vec();
            cluster.put_node(Node { name: format!("node{number}"), internal, ..Node::default() });
        }
        cluster.set_policy(Some(policy(settings)));
        Self(cluster)
    }

    /// Does something, lets the cluster settle, and gives the policy's warnings.
    #[track_caller]
    fn then(&mut self, act: impl FnOnce(&mut Cluster) -> Result<(), Refusal>) -> String {
        act(&mut self.0).unwrap();
        self.0.settle().unwrap();
        assert_eq!(self.0.take_violations(), []);
        self.0.take_events().iter().map(|event| format!("{event}\n")).collect()
    }

    /// The same for what cannot be refused.
    #[track_caller]
    fn after(&mut self, act: impl FnOnce(&mut Cluster)) -> String {
        act(&mut self.0);
        self.then(|_| Ok(()))
    }

    /// All at the same moment.
    #[track_caller]
    fn apply(&mut self, manifests: &[Value]) -> String {
        self.then(|cluster| {
            manifests
                .iter()
                .try_for_each(|it| cluster.apply_service(&Service::new(it.clone()).unwrap()))
        })
    }

    #[track_caller]
    fn patch(&mut self, name: &str, patch: Value) -> String {
        self.then(|cluster| cluster.patch_service(&name.into(), &patch))
    }

    #[track_caller]
    fn annotate(&mut self, name: &str, key: &str, value: Option<&str>) -> String {
        self.patch(name, json!({"metadata": {"annotations": {key: value}}}))
    }

    /// As `svclb install` does it.
    fn set(&mut self, settings: &Value) -> String {
        self.0.set_policy(Some(policy(settings)));
        let keys: Vec<_> = self.0.store().services.keys().cloned().collect();
        let said: String = keys.iter().map(|key| self.patch(&key.name, json!({}))).collect();
        said + &self.then(Cluster::touch_daemon_sets)
    }

    fn service(&self, name: &str) -> Arc<Service> {
        self.0.store().services[&name.into()].clone()
    }

    /// Its status. Its Ready pods must listen there or everywhere, unless it advertises.
    #[track_caller]
    fn serves_on(&self, name: &str) -> Vec<String> {
        let service = self.service(name);
        let listed: Vec<String> = service.listed().map(String::from).collect();
        // One that advertises lists other addresses than those that it listens on.
        let expected: BTreeSet<&str> = match service.annotation("svclb-policy/advertise") {
            None => service.listed().collect(),
            Some(_) => {
                let pin = service.json["spec"]["loadBalancerIP"].as_str();
                let named = service.annotation("svclb-policy/addresses").or(pin);
                named.or(service.annotation(ASSIGNED)).unwrap().split(',').collect()
            }
        };
        for pod in self.0.pods_of(&service).filter(|it| it.state == PodState::Ready) {
            let own: Vec<String> = pod.template.addresses().iter().map(IpAddr::to_string).collect();
            let own: BTreeSet<&str> = own.iter().map(String::as_str).collect();
            assert!(own.is_empty() && expected.contains(NODES[0]) || own == expected, "{own:?}");
        }
        listed
    }
}

const NODES: [&str; 2] = ["192.0.2.11", "192.0.2.12"];
const NOWHERE: [&str; 0] = [];
const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

#[rstest]
fn five_services_at_once_get_the_five_addresses(#[values(0, 1, 3, 8, 25)] lag: usize) {
    let mut home = Home::new(&five());
    home.0.set_list_lag(lag);
    home.apply(&NAMES.map(web));
    let all: BTreeSet<String> = NAMES.iter().flat_map(|name| home.serves_on(name)).collect();
    assert_eq!(all, (240..=244).map(|it| format!("192.0.2.{it}")).collect());
    assert!(NAMES.iter().all(|name| home.service(name).metadata.finalizers.is_some()));
}

#[test]
fn a_list_that_is_stuck_keeps_k3s_busy_for_50_tries_and_then_its_retries_take_over() {
    let mut home = Home::new(&five());
    home.0.set_list_lag(10_000);
    let said = home.apply(&[web("a")]);
    assert_mentions(&said, &["Refused", "does not show its claim"]);
    assert!((50..55).contains(&said.matches("AppliedDaemonSet").count()), "{said}");
    assert_eq!(home.serves_on("a").len(), 1);
}

#[test]
fn each_family_that_the_pool_has_gets_an_address_however_large_the_pool() {
    let dual = balancer("a", json!({"ipFamilyPolicy": "RequireDualStack"}));
    let mut home = Home::new(&pool(&["192.0.2.240", "2001:db8:5::/64"]));
    home.apply(std::slice::from_ref(&dual));
    let [ipv4, ipv6] = &home.serves_on("a")[..] else { panic!() };
    assert!(
        ipv4 == "192.0.2.240" && ipv6.starts_with("2001:db8:5::") && ipv6.len() <= 15,
        "{ipv6}"
    );

    let mut home = Home::new(&pool(&["192.0.2.240"]));
    home.apply(&[dual, balancer("b", json!({"ipFamilies": ["IPv6"], "ports": [{"port": 81}]}))]);
    assert_eq!(home.serves_on("a"), ["192.0.2.240"]);
    assert_eq!(home.service("b").listed().collect::<Vec<_>>(), ["2001:db8::11", "2001:db8::12"]);
}

#[test]
fn network_and_broadcast_addresses_are_passed_over() {
    let mut home = Home::new(&pool(&["192.0.2.254/31", "192.0.3.0/31"]));
    home.apply(&["a", "b", "c"].map(web));
    let all: BTreeSet<String> = ["a", "b", "c"].iter().flat_map(|it| home.serves_on(it)).collect();
    assert_eq!(Vec::from_iter(all), ["192.0.2.254", "192.0.3.1"]);
}

#[test]
fn a_service_from_before_stays_until_it_asks() {
    let mut home = Home::new(&json!({}));
    home.apply(&[balancer("old", json!({"externalTrafficPolicy": "Local"}))]);
    home.set(&five());
    // Without an endpoint it has no status, and replacing it takes its finalizer.
    let manifest =
        Service::new(balancer("old", json!({"externalTrafficPolicy": "Local"}))).unwrap();
    home.then(|cluster| cluster.replace_service(&manifest));
    home.after(|cluster| cluster.restart_k3s());
    home.patch("old", json!({"spec": {"externalTrafficPolicy": "Cluster"}}));
    assert_eq!(home.serves_on("old"), NODES);

    assert_mentions(home.apply(&[web("new")]), &["default/old holds port 80/TCP on every address"]);
    home.annotate("old", "svclb-policy/addresses", Some("pool"));
    assert_eq!(home.serves_on("old").len(), 1);
    home.then(|cluster| cluster.delete_service(&"new".into()));
    home.annotate("old", "svclb-policy/addresses", Some("nodes"));
    assert_eq!(home.serves_on("old"), NODES);
    assert_eq!(home.service("old").annotation(ASSIGNED), None);
}

#[test]
fn a_call_back_does_not_make_a_service_from_before_look_new() {
    let mut home = Home::new(&json!({}));
    home.apply(&[balancer("old", json!({"externalTrafficPolicy": "Local"}))]);
    home.set(&five());
    home.annotate("old", "svclb-policy/advertise", Some("192.0.2.240"));
    assert!(home.0.template_of(&home.service("old")).unwrap().addresses().is_empty());
}

#[test]
fn an_assignment_lasts_and_cannot_be_forged() {
    let mut home = Home::new(&five());
    home.apply(&[web("a"), web("b")]);
    let (own, others) = (home.serves_on("a"), home.serves_on("b"));
    let manifest = Service::new(web("a")).unwrap();
    let said = [
        home.then(|cluster| cluster.replace_service(&manifest)),
        home.apply(&[web("a")]),
        home.after(|cluster| cluster.restart_k3s()),
        home.annotate("a", ASSIGNED, None),
        home.annotate("a", ASSIGNED, Some(&others[0])),
        home.annotate("a", "svclb-policy/proposed", Some("192.0.2.244 (try 1)")),
    ];
    assert_mentions(&said[4], &["only the policy writes"]);
    assert!(!said.concat().contains("PodDeleted"), "{said:?}");

    home.0.set_policy_down(true);
    let forged = json!({"metadata": {"annotations": {ASSIGNED: others[0]}}});
    assert_eq!(home.0.replace_service(&manifest), Err(Refusal::Unavailable));
    assert_eq!(home.0.patch_service(&"a".into(), &forged), Err(Refusal::Unavailable));
    home.annotate("a", "example.com/note", Some("this goes through"));
    home.after(|cluster| cluster.restart_k3s());
    home.after(|cluster| cluster.set_policy_down(false));
    assert_eq!((home.serves_on("a"), home.serves_on("b")), (own, others));
}

#[test]
fn a_service_that_is_being_deleted_does_not_open() {
    let mut home = Home::new(&five());
    home.apply(&[merged(web("a"), json!({"metadata": {"finalizers": ["example.com/slow"]}}))]);
    home.0.restart_k3s();
    home.then(|cluster| cluster.delete_service(&"a".into()));
    assert_eq!(home.serves_on("a"), NOWHERE);
}

#[test]
fn a_copy_of_a_stored_service_gets_an_address_of_its_own() {
    let mut home = Home::new(&five());
    home.apply(&[web("a")]);
    let fresh = json!({"metadata": {"name": "copy", "uid": null}, "spec": {"clusterIP": null, "clusterIPs": null, "ports": [{"port": 80}]}});
    home.apply(&[merged(home.service("a").json.clone(), fresh)]);
    assert!(home.serves_on("copy").len() == 1 && home.serves_on("copy") != home.serves_on("a"));
}

#[test]
fn a_service_that_is_made_during_an_outage_never_touches_the_nodes_addresses() {
    let mut home = Home::new(&five());
    home.0.set_policy_down(true);
    home.apply(&[web("a")]);
    assert_eq!(home.serves_on("a"), NOWHERE);
    home.after(|cluster| cluster.set_policy_down(false));
    assert_eq!(home.serves_on("a"), [home.service("a").annotation(ASSIGNED).unwrap()]);
}

#[rstest]
#[case::deleted(|it: &mut Cluster| it.delete_service(&"a".into()))]
#[case::retyped(|it: &mut Cluster| it.patch_service(&"a".into(), &json!({"spec": {"type": "ClusterIP"}})))]
fn a_service_waits_for_a_full_pool_and_tries_again_by_itself(
    #[case] free: fn(&mut Cluster) -> Result<(), Refusal>,
) {
    let mut home = Home::new(&pool(&["192.0.2.240"]));
    home.apply(&[web("a")]);
    assert_mentions(home.apply(&[web("b")]), &["answers nowhere", "waits for a free address"]);
    assert_eq!(home.service("b").annotation(ASSIGNED), Some("pending"));
    assert_eq!(home.0.pods_of(&home.service("b")).count(), 0);
    home.then(free);
    assert_eq!(home.serves_on("b"), ["192.0.2.240"]);
}

#[rstest]
fn a_service_that_is_deleted_while_it_waits_leaves_no_daemon_set(
    #[values(false, true)] had_one: bool,
) {
    let mut home = Home::new(&pool(&["192.0.2.240"]));
    home.apply(&[web("a")]);
    // One that the policy first sees in k3s's write gets a DaemonSet with no pods.
    home.0.set_policy_down(had_one);
    home.apply(&[web("b")]);
    home.after(|cluster| cluster.set_policy_down(false));
    assert_eq!(home.0.store().daemon_sets.len(), 1 + usize::from(had_one));
    home.then(|cluster| cluster.delete_service(&"b".into()));
    assert_eq!(home.0.store().daemon_sets.len(), 1);
}

#[test]
fn k3s_empties_the_status_of_a_service_with_a_class() {
    let classed = balancer("a", json!({"loadBalancerClass": "example.com/lb"}));
    let mut home = Home::new(&five());
    home.apply(&[classed]);
    home.then(|cluster| cluster.write_foreign_status(&"a".into(), "192.0.2.240".parse().unwrap()));
    home.apply(&[pinned("b", "192.0.2.240", 80)]);
    assert_eq!(home.serves_on("b"), NOWHERE);
    home.after(|cluster| cluster.set_endpoints(&"a".into(), Endpoints::on(["node11"])));
    assert_eq!(home.serves_on("a"), NOWHERE);
}

#[rstest]
#[case(json!({"spec": {"loadBalancerIP": "192.0.2.241"}}))]
#[case(json!({"metadata": {"annotations": {"metallb.io/loadBalancerIPs": "192.0.2.241"}}}))]
#[case(json!({"metadata": {"annotations": {"metallb.universe.tf/loadBalancerIPs": " 192.0.2.241, 2001:db8:9::1"}}}))]
fn a_pin_holds_and_the_pool_passes_over_it(#[case] pin: Value) {
    let mut home = Home::new(&pool(&["192.0.2.241-192.0.2.242"]));
    home.apply(&[merged(web("pinned"), pin)]);
    home.apply(&["a", "b"].map(|name| balancer(name, json!({"ports": [{"port": 81}]}))));
    assert_eq!(home.serves_on("pinned"), ["192.0.2.241"]);
    assert_eq!([home.serves_on("a"), home.serves_on("b")].concat(), ["192.0.2.242"]);
}

#[test]
fn a_pin_shares_an_address_only_where_the_ports_differ() {
    let mut home = Home::new(&pool(&["192.0.2.240"]));
    home.apply(&[web("first")]);
    let said = home.apply(&[pinned("dns", "192.0.2.240", 53), pinned("a", "192.0.2.240", 80)]);
    assert_mentions(said, &["default/first holds port 80/TCP on 192.0.2.240"]);
    home.then(|cluster| cluster.rollout_restart(&"first".into()));
    home.patch("a", json!({}));
    assert_eq!([home.serves_on("first"), home.serves_on("dns")], [["192.0.2.240"]; 2]);
    assert_eq!(home.serves_on("a"), NOWHERE);
}

#[test]
fn of_two_with_one_address_and_port_the_later_is_given_another() {
    let mut home = Home::new(&five());
    home.apply(&[web("first")]);
    let own = home.serves_on("first");
    // As a restore does while the policy is not installed.
    home.0.set_policy(None);
    let restored = merged(web("a"), json!({"metadata": {"annotations": {ASSIGNED: own[0]}}}));
    home.0.apply_service(&Service::new(restored).unwrap()).unwrap();
    home.after(|cluster| cluster.set_policy(Some(policy(&five()))));
    assert!(home.serves_on("first") == own && home.serves_on("a").len() == 1);
    assert_ne!(home.serves_on("a"), own);
}

fn granted() -> Value {
    json!({"addressCidrs": ["192.0.2.0/24"]})
}

#[rstest]
#[case::annotated(granted(), annotated(web("a"), &[("addresses", "192.0.2.240")]))]
#[case::pinned(granted(), pinned("a", "192.0.2.240", 80))]
#[case::pooled(pool(&["192.0.2.240"]), web("a"))]
fn taking_the_grant_away_closes_a_service_and_giving_it_back_opens_it(
    #[case] settings: Value,
    #[case] service: Value,
    #[values(json!({}), json!({"addressCidrs": ["10.0.0.0/8"]}))] narrowed: Value,
) {
    let mut home = Home::new(&settings);
    home.apply(&[service]);
    assert_mentions(home.set(&narrowed), &["answers nowhere"]);
    assert_eq!(home.serves_on("a"), NOWHERE);
    home.0.set_lookups_fail(true);
    home.after(|cluster| cluster.restart_k3s());
    assert_eq!(home.0.pods_of(&home.service("a")).count(), 0);
    home.0.set_lookups_fail(false);
    home.set(&settings);
    assert_eq!(home.serves_on("a"), ["192.0.2.240"]);
}

#[rstest]
#[case("addresses", "192.0.2.240, 192.0.2.2411", &["192.0.2.240"])]
#[case("addresses", "192.0.2.2401", &[])]
#[case("adresses", "192.0.2.240", &[])]
fn a_typo_that_is_stored_during_an_outage_opens_nothing(
    #[case] key: &str,
    #[case] value: &str,
    #[case] expected: &[&str],
) {
    let mut home = Home::new(&granted());
    home.0.set_policy_down(true);
    home.apply(&[annotated(web("a"), &[(key, value)])]);
    home.after(|cluster| cluster.set_policy_down(false));
    assert_eq!(home.serves_on("a"), expected);
    home.0.set_lookups_fail(true);
    home.then(Cluster::touch_daemon_sets);
    assert_eq!(home.serves_on("a"), expected);
}

#[test]
fn a_daemon_set_whose_first_lookup_fails_is_refused_until_one_works() {
    let mut home = Home::new(&granted());
    home.0.set_lookups_fail(true);
    assert_mentions(
        home.apply(&[annotated(web("a"), &[("addresses", "192.0.2.240")])]),
        &["cannot be looked up"],
    );
    assert!(home.0.store().daemon_sets.is_empty());
    home.after(|cluster| cluster.set_lookups_fail(false));
    assert_eq!(home.serves_on("a"), ["192.0.2.240"]);
}

#[test]
fn a_lost_record_and_a_failed_lookup_together_open_nothing() {
    let service = annotated(service(json!({})), &[("addresses", "192.0.2.240")]);
    let stored =
        merged(created(&granted(), &service), json!({"metadata": {"annotations": {RECORD: null}}}));
    let (again, _) =
        admit_request(&granted(), &request(&applied(&service, Some(&stored)), Some(&stored)), None);
    assert_eq!(pod_spec(&again)["containers"][0]["ports"][0]["hostIP"], "192.0.2.240");
}

#[test]
fn an_address_that_another_service_advertises_is_not_listed() {
    let mut home = Home::new(&granted());
    let own = |name, address| {
        annotated(web(name), &[("addresses", address), ("advertise", "192.0.2.99")])
    };
    home.apply(&[own("a", "192.0.2.240")]);
    assert_mentions(home.apply(&[own("b", "192.0.2.241")]), &["192.0.2.99 is not listed"]);
    assert_eq!([home.service("a").listed().count(), home.service("b").listed().count()], [1, 0]);
}

#[rstest]
fn a_service_that_drops_its_addresses_takes_none_of_anothers(
    #[values(false, true)] lookups_fail: bool,
) {
    let mut home = Home::new(&granted());
    let on = |name, addresses| annotated(web(name), &[("addresses", addresses)]);
    home.apply(&[on("a", "192.0.2.11, 192.0.2.12"), on("b", "192.0.2.240")]);
    home.0.set_lookups_fail(lookups_fail);
    home.0.set_policy_down(true);
    home.annotate("b", "svclb-policy/addresses", Some("nodes"));
    home.0.set_policy_down(false);
    for node in ["node11", "node12"] {
        home.after(|cluster| cluster.set_endpoints(&"b".into(), Endpoints::on([node])));
        assert_eq!(home.service("b").listed().count(), 0);
    }
}

#[test]
fn while_nothing_can_be_listed_a_status_gains_no_address() {
    let stored = annotated(service(json!({})), &[("addresses", "192.0.2.240, 192.0.2.241")]);
    let status =
        |ip| merged(stored.clone(), json!({"status": {"loadBalancer": {"ingress": [{"ip": ip}]}}}));
    let write = request(&status("192.0.2.11"), Some(&status("192.0.2.241")));
    let (admitted, _) =
        admit_request(&granted(), &merged(write, json!({"subResource": "status"})), None);
    assert_eq!(
        admitted["status"]["loadBalancer"]["ingress"],
        json!([{"ip": "192.0.2.241", "ipMode": "VIP"}])
    );
}

#[test]
fn the_plan_says_who_gets_which_address() {
    let mut home = Home::new(&pool(&["192.0.2.128/25"]));
    home.apply(&NAMES.map(web));
    let objects = [&[plans::node(1, false)], &NAMES.map(web)[..]].concat();
    let plan = plans::plan(pool(&["192.0.2.128/25"]), &objects);
    assert_eq!(plan.lost, 0);
    for name in NAMES {
        let row = plan
            .report(4)
            .to_string()
            .lines()
            .find(|it| it.contains(&format!("default/{name} ")))
            .map(String::from);
        assert_mentions(row.unwrap(), &[&format!("none -> {}", home.serves_on(name)[0])]);
    }
}

#[rstest]
#[case("192.0.2.0/28", "192.0.2.11, an address of node1")]
#[case("10.42.7.1-10.42.7.9", "--cluster-cidr")]
#[case("10.0.0.0/8", "--cluster-cidr")]
#[case("10.43.200.0/24", "--service-cidr")]
fn install_refuses_a_pool_that_the_cluster_uses(#[case] entry: &str, #[case] words: &str) {
    Lab::new().assert_undone(&["Refused", "addressPool overlaps", words], |it| {
        it.install(&pool(&[entry]))
    });
}

#[test]
fn verify_names_an_address_that_no_node_holds_and_a_service_that_has_none() {
    let mut lab = Lab::with(Some(&pool(&["192.0.2.240"])));
    for name in ["dns", "web"] {
        // The second edit would be denied.
        lab.site.cluster.set_policy_down(true);
        let patch = json!({"metadata": {"annotations": {"svclb-policy/addresses": "pool"}}});
        lab.site.cluster.patch_service(&name.into(), &patch).unwrap();
        lab.site.cluster.set_policy_down(false);
        lab.wait(1);
    }
    let words =
        ["BROKEN   traffic: no node holds the address", "BROKEN   status: it waits for an address"];
    assert_mentions(lab.verify().1, &words);
}

#[test]
fn install_refuses_settings_under_which_a_service_would_answer_nowhere() {
    let mut lab = Lab::with(Some(&granted()));
    let patch = json!({"metadata": {"annotations": {"svclb-policy/addresses": "192.0.2.11"}}});
    lab.site.cluster.patch_service(&"web".into(), &patch).unwrap();
    lab.assert_undone(&["Refused", "would answer nowhere", "widen addressPool"], |it| {
        it.install(&json!({}))
    });
}
