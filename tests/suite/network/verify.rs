//! What `svclb verify` says of the nodes' Leases.

use std::net::SocketAddr;
use std::time::Duration;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{
    self, ApiError, Dialled, Kind, Level, Operator, Reply, Session, Site, Write,
};
use svclb_harness::network::{Options, Setup};
use svclb_harness::objects::{Endpoints, Key, Service};
use svclb_harness::text::Page;
use svclb_harness::traffic::Network;

use crate::support::lab::{Lab, linked, node};
use crate::support::plans::balancer;
use crate::support::{assert_mentions, merged};

/// A cluster whose nodes have more listeners than the model knows.
struct Leaky {
    lab: Lab,
    open: Vec<SocketAddr>,
    dialled: Vec<SocketAddr>,
    /// How many times it was asked to dial.
    rounds: usize,
    /// Objects that the model does not have.
    more: Vec<(Kind, Value)>,
}

impl Site for Leaky {
    fn list(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
        each: &mut dyn FnMut(Value),
    ) -> Result<(), ApiError> {
        let more = self.more.iter().filter(|(its_kind, object)| {
            *its_kind == kind
                && (namespace.is_empty() || object["metadata"]["namespace"] == namespace)
        });
        more.for_each(|(_, object)| each(object.clone()));
        self.lab.list(kind, namespace, selector, each)
    }

    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value, ApiError> {
        self.lab.write(kind, key, write)
    }

    fn log(&mut self, pod: &Key, container: &str) -> Result<String, ApiError> {
        self.lab.log(pod, container)
    }

    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled> {
        self.dialled.extend(targets);
        self.rounds += 1;
        let reply = |it| if self.open.contains(it) { Reply::Answered } else { Reply::Refused };
        targets.iter().map(|target| Dialled { reply: reply(target), from: None }).collect()
    }

    fn pause(&mut self) -> Result<(), ApiError> {
        self.lab.pause()
    }
}

struct Nobody;

impl Operator for Nobody {
    fn show(&mut self, _: &Page) {}

    fn agrees(&mut self, _: &str) -> Result<bool, String> {
        Ok(false)
    }
}

impl Leaky {
    /// `git` has port 22 of 192.0.2.241, and `blog` 8080 of 192.0.2.242.
    fn new() -> Self {
        let lab = Lab::with(Some(&json!({"addressPool": ["192.0.2.240/29"]})));
        let mut site =
            Self { lab, open: Vec::new(), dialled: Vec::new(), rounds: 0, more: Vec::new() };
        site.apply("git", "192.0.2.241", json!({"ports": [{"port": 22}]}));
        site.apply("blog", "192.0.2.242", json!({"ports": [{"port": 8080}]}));
        site
    }

    fn apply(&mut self, name: &str, address: &str, spec: Value) {
        let service = balancer(name, merged(spec, json!({"loadBalancerIP": address})));
        self.lab.site.cluster.apply_service(&Service::new(service).unwrap()).unwrap();
        self.lab.site.cluster.set_endpoints(&name.into(), Endpoints::on(["node1"]));
        self.lab.wait(5);
    }

    fn label(&mut self, number: u8, label: &str) {
        let mut node = node(number);
        node.labels.insert(label.into(), "any".into());
        self.lab.site.cluster.put_node(node);
        self.lab.wait(1);
    }

    fn report(&mut self, number: u8, year: u16, report: Value) {
        let lease = json!({
            "metadata": {
                "namespace": "svclb-node",
                "name": format!("node{number}"),
                "annotations": {"svclb-policy/report": report.to_string()},
            },
            "spec": {"renewTime": format!("{year}-01-01T00:00:00.000000Z"), "leaseDurationSeconds": 40},
        });
        self.more.push((Kind::Lease, lease));
    }

    fn network(&mut self) -> Setup {
        let mut nobody = Nobody;
        let mut session = Session::new(self, &mut nobody, Duration::ZERO);
        live::network(&mut session, &linked(&json!({})), false, &Options::default()).unwrap()
    }

    #[track_caller]
    fn assert_finds(&mut self, expected: &[(Level, &str)]) {
        let mut nobody = Nobody;
        let mut session = Session::new(self, &mut nobody, Duration::ZERO);
        let found = live::verify(&mut session, &linked(&json!({})), &Network::default()).unwrap();
        let ours = Vec::from_iter(found.findings.iter().filter(|it| it.check == "network"));
        assert_eq!(ours.len(), expected.len(), "{}", found.report());
        for (finding, (level, words)) in ours.into_iter().zip(expected) {
            assert_mentions(&finding.message, &[words]);
            assert_eq!(finding.level, *level);
        }
    }
}

const GIT: &str = "192.0.2.241";
const CURRENT: u16 = 2999;
const RUNS: (Level, &str) = (Level::Fine, "svclb-node runs on node1");

#[test]
fn without_leases_it_says_what_it_cannot_know() {
    let mut site = Leaky::new();
    site.assert_finds(&[]);
    let local = json!({"ports": [{"port": 8080}], "externalTrafficPolicy": "Local"});
    site.apply("shop", "192.0.2.243", local);
    site.assert_finds(&[(Level::Unknown, "no address can follow its backends")]);
    site.label(1, "svclb-policy/network");
    site.assert_finds(&[(Level::Unknown, "from node1. Those nodes have the files of release 0.4")]);
}

#[test]
fn a_node_that_does_not_report_is_a_missing_standby_unless_it_is_excluded() {
    let mut site = Leaky::new();
    let missing = [RUNS, (Level::Broken, "does not report from node2, so no address can move")];
    site.report(1, CURRENT, json!({"held": [GIT], "unheard": ["node2"]}));
    site.assert_finds(&missing);
    site.report(2, 2020, json!({"held": [GIT]}));
    site.assert_finds(&missing);
    site.label(2, "node.kubernetes.io/exclude-from-external-load-balancers");
    site.assert_finds(&[RUNS]);
}

#[rstest]
#[case::a_standby(json!({"held": [GIT]}), json!({"standby": [GIT]}), None)]
#[case::routed(json!({"routed": [GIT]}), json!({"routed": [GIT]}), None)]
#[case::one_backend(json!({"held": [GIT]}), json!({"obstacles": {GIT: "noBackend"}}), None)]
#[case::a_later_release(json!({"held": [GIT], "new": 1}), json!({"standby": [GIT]}), None)]
#[case::no_standby(
    json!({"held": [GIT]}), json!({"obstacles": {GIT: "noKubeProxy"}}),
    Some((Level::Broken, "192.0.2.241: there is no standby: node2 has no rules from kube-proxy")),
)]
#[case::no_node_can(
    json!({"obstacles": {GIT: "notOnNetwork"}}), json!({"obstacles": {GIT: "notSelected"}}),
    Some((Level::Broken, "node1 has no working interface on its network")),
)]
#[case::scaled_to_zero(
    json!({"held": [GIT], "obstacles": {GIT: "noBackend"}}), json!({"obstacles": {GIT: "noBackend"}}),
    Some((Level::Unknown, "node2 has no ready backend")),
)]
#[case::two_holders(
    json!({"held": [GIT]}), json!({"held": [GIT]}), Some((Level::Broken, "node1, node2 all answer")),
)]
#[case::a_firewall(
    json!({"unheard": ["node2"]}), json!({}),
    Some((Level::Broken, "node1 cannot hear node2: let UDP port 7948 pass")),
)]
#[case::a_conflict(
    json!({"held": [GIT], "rivals": {GIT: "02:00:00:00:00:07"}}), json!({"standby": [GIT]}),
    Some((Level::Broken, "02:00:00:00:00:07 answers")),
)]
#[case::a_fault(json!({}), json!({"faults": ["no nft"]}), Some((Level::Broken, "node2: no nft")))]
fn it_judges_what_the_nodes_report(
    #[case] first: Value,
    #[case] second: Value,
    #[case] finding: Option<(Level, &str)>,
) {
    let mut site = Leaky::new();
    site.report(1, CURRENT, first);
    site.report(2, CURRENT, second);
    site.assert_finds(&Vec::from_iter([RUNS].into_iter().chain(finding)));
}

#[test]
fn it_finds_a_node_that_answers_on_the_pool_and_tries_only_addresses_in_use() {
    let mut site = Leaky::new();
    let open = ["192.0.2.241:22", "192.0.2.242:22", "192.0.2.242:80", "192.0.2.243:22"];
    site.open = open.map(|it| it.parse().unwrap()).into();
    site.assert_finds(&[(Level::Broken, "a node answers at 192.0.2.242:22, where no Service is")]);

    [1, 2].into_iter().for_each(|number| site.report(number, CURRENT, json!({})));
    let leak = "at 192.0.2.242:22, 192.0.2.242:80, where no Service is: svclb-node opens no";
    site.assert_finds(&[RUNS, (Level::Broken, leak)]);

    let ours = ["192.0.2.11", "192.0.2.12", "192.0.2.241", "192.0.2.242", "127.0.0.1"];
    let others = site.dialled.iter().filter(|it| !ours.contains(&&*it.ip().to_string()));
    assert_eq!(Vec::from_iter(others), [] as [&SocketAddr; 0]);
}

#[test]
fn more_services_take_no_more_requests_and_no_more_rounds_of_connections() {
    let mut site = Leaky::new();
    let cost = |site: &mut Leaky| {
        (site.lab.steps, site.rounds) = (0, 0);
        site.assert_finds(&[]);
        (site.lab.steps, site.rounds)
    };
    let of_four = cost(&mut site);
    site.apply("wiki", "192.0.2.243", json!({"ports": [{"port": 8081}]}));
    assert_eq!(cost(&mut site), of_four);
}

#[test]
fn backends_that_a_network_policy_isolates_are_broken_and_not_closed() {
    let mut site = Leaky::new();
    site.apply(
        "blog",
        "192.0.2.242",
        json!({"ports": [{"port": 8080}], "selector": {"app": "blog"}}),
    );
    site.more.push((Kind::NetworkPolicy, json!({"metadata": {"name": "deny"}, "spec": {}})));
    let mut nobody = Nobody;
    let mut session = Session::new(&mut site, &mut nobody, Duration::ZERO);
    let found = live::verify(&mut session, &linked(&json!({})), &Network::default()).unwrap();
    let mut broken = found.findings.iter().filter(|it| it.level == Level::Broken);
    let remedy = "default/deny isolates its backends";
    assert!(broken.any(|it| it.message.contains(remedy)), "{}", found.report());
}

#[test]
fn a_live_plan_carries_metallbs_advertisements_over() {
    let mut site = Leaky::new();
    let pool = json!({"addresses": ["192.0.2.240/29"]});
    for (kind, spec) in
        [(Kind::IPAddressPool, pool), (Kind::L2Advertisement, json!({"interfaces": ["eth1"]}))]
    {
        let object = json!({"apiVersion": "metallb.io/v1beta1", "kind": kind.to_string(), "metadata": {"name": "lan"}, "spec": spec});
        site.more.push((kind, object));
    }
    let mut nobody = Nobody;
    let mut session = Session::new(&mut site, &mut nobody, Duration::ZERO);
    let report = live::report(&mut session, &linked(&json!({})), false, &Network::default());
    assert_mentions(report.unwrap().advice().to_string(), &["interface: \"eth1\""]);
}

#[test]
fn the_files_can_be_written_while_metallb_is_still_there() {
    let mut site = Leaky::new();
    let pool = json!({
        "apiVersion": "metallb.io/v1beta1",
        "kind": "IPAddressPool",
        "metadata": {"name": "lan", "namespace": "metallb-system"},
        "spec": {"addresses": ["192.0.2.240/29"]},
    });
    site.more.push((Kind::IPAddressPool, pool));
    assert_eq!(site.network().nodes.len(), 2);
}

#[test]
fn new_files_have_the_key_that_the_cluster_has() {
    let mut site = Leaky::new();
    let metadata = json!({"namespace": "svclb-node", "name": "gossip"});
    let data = json!({"key": "YWFh".repeat(21) + "YQ=="});
    site.more.push((Kind::Secret, json!({"metadata": metadata, "data": data})));
    let mut setup = site.network();
    setup.keep_key(&"b".repeat(64));
    assert_eq!(setup.access()[1]["stringData"]["key"], "a".repeat(64));
}

#[test]
fn status_names_the_node_that_reports_an_address() {
    let mut site = Leaky::new();
    site.report(1, 2999, json!({"held": [GIT]}));
    site.report(2, 2020, json!({"held": [GIT, "192.0.2.242"]}));
    let mut nobody = Nobody;
    let mut session = Session::new(&mut site, &mut nobody, Duration::ZERO);
    let found = json!(live::status(&mut session, &linked(&json!({}))).unwrap());
    let nodes = [0, 1].map(|index| found["addresses"][index]["nodes"].clone());
    assert_eq!(nodes, [json!(["node1"]), json!([])]);
    assert_eq!(site.dialled, []);
}
