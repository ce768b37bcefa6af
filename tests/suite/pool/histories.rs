//! Random histories in which Services race for a small pool, behind a list that lags.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::cluster::{Cluster, PodState};
use svclb_harness::host::{Guest, Linked, Policy};
use svclb_harness::objects::{Endpoints, Service};

use super::{ASSIGNED, Home, NAMES, NODES, pinned, pool, web};
use crate::support::faulty::{Faulty, tamper};
use crate::support::generate::seeded;
use crate::support::*;

#[derive(Clone, Debug)]
enum Act {
    Apply(Value),
    Replace(Value),
    Patch(&'static str, Value),
    Delete(&'static str),
    Endpoints(&'static str),
    Settings(Value),
    Down(bool),
    /// The policy is deleted, and only the latch is left.
    Absent,
    LookupsFail(bool),
    Lag(usize),
    RestartK3s,
    Touch,
}

const PUBLIC: &str = "203.0.113.8";
const TEAMS: &str = "198.51.100.40";
const IPV6: &str = "2001:db8:5::1";

fn three(data_plane: &str) -> Value {
    json!({
        "dataPlane": data_plane,
        "addressPool": ["192.0.2.240-192.0.2.242", IPV6],
        "addressCidrs": ["192.0.2.111/32", format!("{}/32", NODES[0])],
        "certificates": {"*/*": "tls"},
        "pools": {
            "public": {"addresses": [PUBLIC], "autoAssign": false},
            "team": {"addresses": [TEAMS], "namespaces": ["team"]},
        },
    })
}

fn data_plane() -> impl Strategy<Value = &'static str> {
    select(&["proxy", "direct"][..])
}

fn name() -> impl Strategy<Value = &'static str> {
    select(&["a", "b", "c", "d", "team/e"][..])
}

fn address() -> impl Strategy<Value = &'static str> {
    let granted = ["192.0.2.240", "192.0.2.240", "192.0.2.241", "192.0.2.111", IPV6, NODES[0]];
    select([&granted[..], &[PUBLIC, TEAMS, "192.0.2.99", "typo"]].concat())
}

fn annotation(key: &str, value: Option<&str>) -> Value {
    json!({"metadata": {"annotations": {key: value}}})
}

fn manifest() -> impl Strategy<Value = Value> {
    let sharer = |(name, port): (&str, u16)| {
        keyed(merged(web(name), json!({"spec": {"ports": [{"port": port}]}})))
    };
    let plain = prop_oneof![
        3 => name().prop_map(web),
        3 => (name(), address(), 80..83_u16).prop_map(|(name, address, port)| pinned(name, address, port)),
        2 => (name(), 80..83_u16).prop_map(sharer),
        1 => (name(), address()).prop_map(|(name, address)| merged(web(name), annotation(ASSIGNED, Some(address)))),
    ];
    let plain = plain.prop_map(|manifest| match manifest["metadata"]["name"].as_str() {
        Some("team/e") => merged(manifest, json!({"metadata": {"namespace": "team", "name": "e"}})),
        _ => manifest,
    });
    let families = proptest::option::weighted(0.3, Just("PreferDualStack"));
    (plain, proptest::option::weighted(0.1, address()), families).prop_map(
        |(manifest, advertised, families)| {
            let manifest = merged(manifest, json!({"spec": {"ipFamilyPolicy": families}}));
            merged(manifest, annotation("svclb-policy/advertise", advertised))
        },
    )
}

/// An edit that is meant to leave the Service running.
fn edit() -> impl Strategy<Value = Value> {
    let sometimes = |key: &'static str, values: &'static [&'static str]| {
        proptest::option::of(select(values)).prop_map(move |value| annotation(key, value))
    };
    let ports = subsequence(vec![80, 81, 82], 1..3).prop_map(|numbers| {
        let port = |number| json!({"name": format!("p{number}"), "port": number});
        json!({"spec": {"ports": numbers.into_iter().map(port).collect::<Value>()}})
    });
    prop_oneof![
        4 => ports,
        3 => proptest::option::of(address()).prop_map(|pin| json!({"spec": {"loadBalancerIP": pin}})),
        1 => vec(address(), 0..2).prop_map(|list| json!({"spec": {"externalIPs": list}})),
        3 => sometimes("svclb-policy/addresses", &["pool", "nodes", "192.0.2.241", "192.0.2.111, 192.0.2.240", "typo"]),
        2 => select(&["SingleStack", "PreferDualStack"][..]).prop_map(|it| json!({"spec": {"ipFamilyPolicy": it}})),
        2 => sometimes("metallb.io/loadBalancerIPs", &["192.0.2.240,2001:db8:5::1", "192.0.2.240,192.0.2.241", "192.0.2.240,typo"]),
        1 => sometimes("service.beta.kubernetes.io/load-balancer-source-ranges", &["10.0.0.0/8"]),
        2 => sometimes("svclb-policy/pool", &["default", "public", "team"]),
        1 => sometimes("metallb.io/address-pool", &["public", "team", "gone"]),
        1 => sometimes("kube-vip.io/loadbalancerIPs", &["192.0.2.240", "192.0.2.242,192.0.2.241"]),
        1 => sometimes("svclb-policy/advertise", &["192.0.2.241", "lb.example"]),
        1 => sometimes("svclb-policy/tls-ports", &["80"]),
        1 => sometimes("svclb-policy/data-plane", &["proxy", "direct"]),
        1 => sometimes("svclb-policy/held", &["192.0.2.240 on TCP/1-100"]),
        1 => address().prop_map(|address| annotation(ASSIGNED, Some(address))),
    ]
}

/// What owners do.
fn write() -> impl Strategy<Value = Act> {
    let retype =
        select(&["ClusterIP", "LoadBalancer"][..]).prop_map(|kind| json!({"spec": {"type": kind}}));
    prop_oneof![
        10 => manifest().prop_map(Act::Apply),
        2 => manifest().prop_map(Act::Replace),
        10 => (name(), edit()).prop_map(|(name, patch)| Act::Patch(name, patch)),
        1 => (name(), retype).prop_map(|(name, patch)| Act::Patch(name, patch)),
        3 => name().prop_map(Act::Delete),
    ]
}

fn act() -> impl Strategy<Value = Act> {
    let narrowed = select(vec![pool(&["192.0.2.242"]), json!({}), json!({"dataPlane": "direct"})]);
    prop_oneof![
        26 => write(),
        2 => name().prop_map(Act::Endpoints),
        1 => prop_oneof![data_plane().prop_map(three), narrowed].prop_map(Act::Settings),
        2 => any::<bool>().prop_map(Act::Down),
        1 => prop::bool::weighted(0.3).prop_map(Act::LookupsFail),
        2 => (0..12_usize).prop_map(Act::Lag),
        1 => Just(Act::RestartK3s),
        1 => Just(Act::Touch),
    ]
}

fn pool_of(address: IpAddr) -> &'static str {
    match &*address.to_string() {
        PUBLIC => "public",
        TEAMS => "team",
        "192.0.2.240" | "192.0.2.241" | "192.0.2.242" | IPV6 => "default",
        _ => "",
    }
}

#[derive(Debug)]
struct Running {
    /// Empty on the nodes.
    listens: BTreeSet<IpAddr>,
    listed: BTreeSet<String>,
    has_ready_pods: bool,
    manifest: Value,
}

impl Running {
    fn annotation(&self, key: &str) -> Option<&str> {
        self.manifest["metadata"]["annotations"][key].as_str()
    }

    /// Our annotation and the pins, in the order in which they count.
    fn choices(&self) -> Vec<&str> {
        let keys = ["svclb-policy/addresses", "metallb.io/loadBalancerIPs"];
        let field = self.manifest["spec"]["loadBalancerIP"].as_str();
        let all = keys.map(|key| self.annotation(key)).into_iter().chain([field]);
        all.chain([self.annotation("kube-vip.io/loadbalancerIPs")]).flatten().collect()
    }

    /// Whether its owner's words, which were `before`'s, no longer ask for an address.
    fn gives_up(&self, before: &Self, address: IpAddr) -> bool {
        let is_pooled = !pool_of(address).is_empty();
        let is_suggestion = |list| {
            self.annotation("kube-vip.io/loadbalancerIPs") == Some(list)
                && self.choices().len() == 1
        };
        match self.choices().first() {
            _ if address.is_ipv6() && self.manifest["spec"]["ipFamilyPolicy"] == "SingleStack" => {
                true
            }
            Some(&"nodes") => true,
            _ if self
                .annotation("svclb-policy/pool")
                .is_some_and(|pool| pool != pool_of(address)) =>
            {
                true
            }
            None | Some(&"pool") => !is_pooled && self.choices() != before.choices(),
            Some(list) if is_suggestion(list) && before.choices().is_empty() => false,
            Some(list) => list
                .split(',')
                .all(|entry| entry.trim().parse::<IpAddr>().is_ok_and(|it| it != address)),
        }
    }

    /// Where it has gone without being asked to.
    fn has_moved_from(&self, before: &Self) -> bool {
        let advertised = |it: &Self| it.annotation("svclb-policy/advertise").map(String::from);
        let lost = Vec::from_iter(before.listens.difference(&self.listens));
        let leaves_the_nodes = before.listens.is_empty() && !self.listens.is_empty();
        // What it advertises is listed only once its pods run, and they may have waited for a port.
        let lists_anew = advertised(self) != advertised(before)
            || (advertised(self).is_some() && !before.has_ready_pods);
        let narrows = self.manifest["spec"]["ipFamilies"] != before.manifest["spec"]["ipFamilies"];
        match (&lost[..], leaves_the_nodes) {
            ([], false) => {
                !(self.listed.is_superset(&before.listed)
                    || lists_anew
                    || narrows
                    || self.listens.is_empty()
                        && self.listed.iter().any(|it| before.listed.contains(it)))
            }
            ([], true) => {
                self.choices().is_empty() && self.annotation("svclb-policy/pool").is_none()
            }
            _ => !lost.iter().all(|address| self.gives_up(before, **address)),
        }
    }
}

struct History {
    cluster: Cluster,
    guest: Arc<dyn Guest>,
    violations: Vec<String>,
}

impl History {
    fn new(guest: Arc<dyn Guest>, settings: Value, lag: usize) -> Self {
        let Home(mut cluster) = Home::new(&settings);
        cluster.set_policy(Some(Policy::new(guest.clone(), settings).unwrap()));
        cluster.set_list_lag(lag);
        Self { cluster, guest, violations: Vec::new() }
    }

    /// With the real policy, and its latch.
    fn latched(data_plane: &str, lag: usize) -> Self {
        let latch: Value = serde_saphyr::from_str(svclb_policy::LATCH).unwrap();
        let mut history = Self::new(Arc::new(Linked), three(data_plane), lag);
        history.cluster.set_latch(latch["items"].as_array().unwrap()).unwrap();
        history
    }

    /// The acts of one burst come before any controller has run.
    fn play(&mut self, burst: &[Act]) {
        for act in burst {
            self.act(act.clone());
            // Each write is judged by the cluster as it then is.
            self.note_violations();
        }
        self.cluster.settle().unwrap();
        self.note_violations();
    }

    fn note_violations(&mut self) {
        self.violations.extend(self.cluster.take_violations().iter().map(ToString::to_string));
    }

    /// A refusal is an outcome like any other here.
    fn act(&mut self, act: Act) {
        let cluster = &mut self.cluster;
        match act {
            Act::Apply(it) => drop(cluster.apply_service(&Service::new(it).unwrap())),
            Act::Replace(it) => drop(cluster.replace_service(&Service::new(it).unwrap())),
            Act::Patch(name, patch) => drop(cluster.patch_service(&name.into(), &patch)),
            Act::Delete(name) => drop(cluster.delete_service(&name.into())),
            Act::Endpoints(name) => cluster.set_endpoints(&name.into(), Endpoints::on(["node11"])),
            Act::Settings(it) => {
                cluster.set_policy(Some(Policy::new(self.guest.clone(), it).unwrap()))
            }
            Act::Absent => cluster.set_policy(None),
            Act::Down(down) => cluster.set_policy_down(down),
            Act::LookupsFail(fail) => cluster.set_lookups_fail(fail),
            Act::Lag(writes) => cluster.set_list_lag(writes),
            Act::RestartK3s => cluster.restart_k3s(),
            Act::Touch => drop(cluster.touch_daemon_sets()),
        }
    }

    /// The Services whose status is not empty.
    fn running(&self) -> BTreeMap<String, Running> {
        let running = |service: &Arc<Service>| Running {
            listens: self.cluster.template_of(service).map(|it| it.addresses()).unwrap_or_default(),
            listed: service.listed().map(String::from).collect(),
            has_ready_pods: self.cluster.pods_of(service).any(|pod| pod.state == PodState::Ready),
            manifest: service.json.clone(),
        };
        let services = self.cluster.store().services.values().filter(|it| !it.ingress().is_empty());
        services.map(|it| (it.key().to_string(), running(it))).collect()
    }

    fn is_load_balancer(&self, name: &str) -> bool {
        self.cluster.store().services.get(&name.into()).is_some_and(|it| it.is_load_balancer())
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn no_history_gives_an_address_twice_or_opens_a_service(
        data_plane in data_plane(),
        bursts in vec(vec(act(), 1..6), 1..9)
    ) {
        let mut history = History::latched(data_plane, 4);
        bursts.iter().for_each(|burst| history.play(burst));
        history.play(&[Act::Down(false), Act::LookupsFail(false), Act::RestartK3s]);
        prop_assert_eq!(&history.violations, &[""; 0]);
        let store = history.cluster.store();
        let keys: Vec<_> = store.services.values().map(|it| history.cluster.daemon_set_key(it)).collect();
        prop_assert!(store.daemon_sets.keys().all(|key| keys.contains(key)), "a DaemonSet is left behind");
    }

    /// Invariant 13. Writing to those that wait changes nothing, since they have tried by themselves.
    #[test]
    fn no_write_takes_a_service_down_and_none_waits_in_vain(
        data_plane in data_plane(),
        writes in vec(write(), 1..25)
    ) {
        let mut history = History::new(Arc::new(Linked), three(data_plane), 0);
        for write in writes {
            let before = history.running();
            history.play(std::slice::from_ref(&write));
            let after = history.running();
            for service in history.cluster.store().services.values().filter(|it| it.is_load_balancer()) {
                prop_assert_eq!(service.annotation("svclb-policy/proposed"), None, "{} is stuck", service.key());
            }
            for (name, was) in before.iter().filter(|(name, _)| history.is_load_balancer(name)) {
                let now = after.get(name);
                prop_assert!(now.is_some(), "{name} is down after {write:?}");
                prop_assert!(!now.unwrap().has_moved_from(was), "{name} has moved: {was:?} {now:?}");
            }
        }
        let before = Vec::from_iter(history.running().into_keys());
        let services = history.cluster.store().services.values();
        let waiting = services.filter(|it| it.annotation(ASSIGNED) == Some("pending"));
        for key in Vec::from_iter(waiting.map(|it| it.key())) {
            history.cluster.patch_service(&key, &json!({})).unwrap();
        }
        history.play(&[]);
        prop_assert_eq!(Vec::from_iter(history.running().into_keys()), before);
        prop_assert_eq!(history.violations, [""; 0]);
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    /// Invariant 4. Owners go on creating Services, and k3s and the backends restart.
    #[test]
    fn while_only_the_latch_is_there_nothing_opens_and_nothing_goes_dark(
        data_plane in select(&["proxy", "direct", "klipper"][..]),
        writes in vec(write(), 1..12),
        late in manifest(),
    ) {
        let mut history = History::latched(data_plane, 0);
        writes.iter().for_each(|write| history.play(std::slice::from_ref(write)));
        let served = |history: &History| format!("{:?}", history.running());
        let (before, daemon_sets) = (served(&history), history.cluster.store().daemon_sets.len());
        let late = merged(late, json!({"metadata": {"namespace": "default", "name": "late"}}));
        history.play(&[Act::Absent, Act::Apply(late.clone()), Act::RestartK3s]);
        history.play(&["a", "b", "c", "d", "team/e", "late"].map(Act::Endpoints));
        prop_assert_eq!(served(&history), before);
        prop_assert_eq!(history.cluster.store().daemon_sets.len(), daemon_sets);

        history.play(&[Act::Settings(three(data_plane))]);
        let late = &history.cluster.store().services[&"late".into()];
        prop_assert!(late.annotation(ASSIGNED).is_some_and(|it| it != "nodes"));
        prop_assert_eq!(history.violations, [""; 0]);
    }
}

/// It takes an address that looks free, in one write.
fn trusts_the_list(_: &Value, answer: &mut Value) {
    let proposal = answer.pointer("/mutated_object/metadata/annotations/svclb-policy~1proposed");
    if let Some((address, _)) = proposal.and_then(|it| it.as_str()?.split_once(' ')) {
        let granted = json!({ASSIGNED: address, "svclb-policy/proposed": null});
        tamper(answer, "/metadata/annotations", granted);
    }
}

fn lists_what_is_pinned(request: &Value, answer: &mut Value) {
    if request["subResource"] == "status" {
        let ingress = json!([{"ip": request["object"]["spec"]["loadBalancerIP"]}]);
        *answer = json!({"accepted": true, "mutated_object": request["object"]});
        tamper(answer, "/status/loadBalancer", json!({"ingress": ingress}));
    }
}

/// As release 0.4 did without a pool.
fn lets_an_unpinned_service_go(request: &Value, answer: &mut Value) {
    if request["kind"]["kind"] == "Service" && request["object"]["spec"]["loadBalancerIP"].is_null()
    {
        *answer = json!({"accepted": true, "mutated_object": request["object"]});
        tamper(answer, "/metadata/annotations", json!({ASSIGNED: null, "svclb-policy/held": null}));
    }
}

#[test]
fn invariant_10_does_not_go_by_the_policys_own_annotations() {
    let mut history =
        History::new(Arc::new(Faulty(lets_an_unpinned_service_go)), super::granted(), 0);
    history.play(&[Act::Apply(pinned("a", "192.0.2.240", 80))]);
    history.play(&[Act::Apply(web("a"))]);
    assert_mentions(
        history.violations.concat(),
        &["invariant 10 is broken: it listens on every address"],
    );
}

/// It gives whoever has a sharing key one address, whatever its partners have.
fn misleads_a_partner(request: &Value, answer: &mut Value) {
    if request["subResource"] == "status" && request["name"] == "c" {
        tamper(answer, "/metadata/annotations", json!({ASSIGNED: "192.0.2.240"}));
    }
}

fn keyed(manifest: Value) -> Value {
    merged(manifest, annotation("metallb.io/allow-shared-ip", Some("key")))
}

fn denies_no_edit(request: &Value, answer: &mut Value) {
    if answer["accepted"] == false && request["subResource"].is_null() {
        *answer = json!({"accepted": true});
    }
}

#[rstest]
#[case::draws(trusts_the_list, vec![NAMES.map(|name| Act::Apply(web(name))).to_vec()], "the pool gives it")]
#[case::gains(
    lists_what_is_pinned,
    ["a", "b"].map(|name| vec![Act::Apply(pinned(name, "192.0.2.240", 80))]).to_vec(),
    "it takes 80/TCP on 192.0.2.240"
)]
#[case::draws_beside_a_partner(
    misleads_a_partner,
    [pinned("a", "192.0.2.240", 81), keyed(pinned("b", "192.0.2.241", 82)), keyed(web("c"))].map(|it| vec![Act::Apply(it)]).to_vec(),
    "the pool gives it 192.0.2.240"
)]
#[case::edits(
    denies_no_edit,
    [("a", 80), ("b", 81), ("b", 80)].map(|(name, port)| vec![Act::Apply(pinned(name, "192.0.2.240", port))]).to_vec(),
    "it lists 192.0.2.240 for 80/TCP, as Service default/a does"
)]
fn invariant_12_catches_a_faulty_policy(
    #[case] fault: fn(&Value, &mut Value),
    #[case] bursts: Vec<Vec<Act>>,
    #[case] words: &str,
) {
    let mut history = History::new(Arc::new(Faulty(fault)), three("direct"), 4);
    bursts.iter().for_each(|burst| history.play(burst));
    assert_mentions(history.violations.concat(), &[&format!("invariant 12 is broken: {words}")]);
}
