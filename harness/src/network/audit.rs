//! What `svclb verify` makes of the nodes' Leases.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::IpAddr;

use svclb_node::{Obstacle, PORT, Report};

use super::needs::Needs;
use crate::text::some_of;
use crate::traffic::Guard;

/// What one node says of itself.
pub struct NodeLease {
    pub node: String,
    /// If not, the node has stopped or cannot reach the API server, and its report is old.
    pub is_current: bool,
    pub report: Report,
}

/// One finding. Nothing is broken without a remedy.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    Fine(String),
    Unknown(String),
    Broken { what: String, remedy: String },
}

impl Concern {
    pub fn broken(what: impl Display, remedy: impl Display) -> Self {
        Self::Broken { what: what.to_string(), remedy: remedy.to_string() }
    }

    /// With other words for what is the matter.
    pub fn map(mut self, reword: impl FnOnce(&str) -> String) -> Self {
        let (Self::Fine(what) | Self::Unknown(what) | Self::Broken { what, .. }) = &mut self;
        *what = reword(what);
        self
    }
}

const JOURNAL: &str = "see journalctl -u svclb-node there";

type Reports<'a> = BTreeMap<&'a str, &'a Report>;

impl Needs<'_> {
    /// Whether any node has files, of this release or of an earlier one.
    pub fn has_files(&self, leases: &[NodeLease]) -> bool {
        !leases.is_empty() || self.hosts.nodes.values().any(Guard::is_on)
    }

    pub fn audit(&self, leases: &[NodeLease]) -> Vec<Concern> {
        if leases.is_empty() {
            return Vec::from_iter(self.without_leases());
        }
        let current = leases.iter().filter(|it| it.is_current);
        let reports = Reports::from_iter(current.map(|it| (&*it.node, &it.report)));
        let mut concerns = Vec::from_iter(summary(&reports));
        let wanted = self.hosts.nodes.values().filter(|node| self.wants(node));
        let silent = wanted.map(|node| &*node.name).filter(|name| !reports.contains_key(name));
        concerns.extend(names(silent).map(|nodes| {
            Concern::broken(
                format_args!(
                    "svclb-node does not report from {nodes}, so no address can move there"
                ),
                "see systemctl status svclb-node, or install the files of svclb network",
            )
        }));
        concerns
            .extend(reports.iter().flat_map(|(node, report)| of_a_node(node, report, &reports)));

        // Addresses with the same trouble make one finding.
        let mut troubles: BTreeMap<Concern, Vec<IpAddr>> = BTreeMap::new();
        let known = reports.values().flat_map(|it| {
            it.held.iter().chain(&it.standby).chain(&it.routed).chain(it.obstacles.keys())
        });
        for address in BTreeSet::from_iter(known.copied()) {
            if let Some(trouble) = of_an_address(address, &reports) {
                troubles.entry(trouble).or_default().push(address);
            }
        }
        concerns.extend(troubles.into_iter().map(|(trouble, addresses)| {
            trouble.map(|what| format!("{}: {what}", some_of(addresses, 6)))
        }));
        concerns
    }

    fn without_leases(&self) -> Option<Concern> {
        let labelled = self.hosts.nodes.values().filter(|node| Guard::is_on(node));
        let message = match names(labelled.map(|node| &node.name)) {
            Some(nodes) => format!(
                "svclb-node does not report from {nodes}. Those nodes have the files of release \
                 0.4, or access.yaml is not applied: run svclb network, and the commands that it prints"
            ),
            None if self.has_followers() => {
                "no address can follow its backends without the files of svclb network".into()
            }
            None => return None,
        };
        Some(Concern::Unknown(message))
    }
}

fn summary(reports: &Reports<'_>) -> Option<Concern> {
    let share = |(node, report): (&&str, &&Report)| {
        format!("{node} (serves {})", report.held.len() + report.routed.len())
    };
    names(reports.iter().map(share)).map(|it| Concern::Fine(format!("svclb-node runs on {it}")))
}

fn of_a_node(node: &str, report: &Report, reports: &Reports<'_>) -> Vec<Concern> {
    let unheard = report.unheard.iter().filter(|other| reports.contains_key(other.as_str()));
    let unheard = names(unheard).map(|others| {
        Concern::broken(format_args!("{node} cannot hear {others}"), let_them_gossip())
    });
    let forbidden = names(&report.forbidden).map(|resources| {
        Concern::broken(
            format_args!("{node} may not list {resources}"),
            remedy(Obstacle::PodsForbidden),
        )
    });
    let fault =
        |it: &String| Concern::broken(format_args!("{node}: {}", it.escape_debug()), JOURNAL);
    unheard.into_iter().chain(forbidden).chain(report.faults.iter().map(fault)).collect()
}

fn let_them_gossip() -> String {
    format!("let UDP port {PORT} pass between the nodes")
}

fn remedy(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Reserved => "take that address out of the pool",
        Obstacle::Excluded => "take that label off a node",
        Obstacle::NotSelected => "give a node those labels",
        Obstacle::NotOnNetwork | Obstacle::InterfaceDown => {
            "connect that node, or leave it out with the pool's nodes"
        }
        Obstacle::NoForwarding | Obstacle::NoKubeProxy => {
            "check that k3s runs there, and has a --cluster-cidr of that family"
        }
        Obstacle::NoBackend => "run a backend on a node that may answer",
        Obstacle::NoPod => "see why the Service's svclb pods are not Ready",
        Obstacle::PodsForbidden => "apply the access.yaml of svclb network",
        _ => JOURNAL,
    }
}

fn of_an_address(address: IpAddr, reports: &Reports<'_>) -> Option<Concern> {
    let nodes_with = |set: fn(&Report) -> &BTreeSet<IpAddr>| {
        Vec::from_iter(reports.iter().filter(|it| set(it.1).contains(&address)).map(|it| *it.0))
    };
    let obstacles =
        reports.iter().filter_map(|(node, it)| Some((*node, *it.obstacles.get(&address)?)));
    let obstacles = Vec::from_iter(obstacles);
    let reasons = some_of(obstacles.iter().map(|(node, why)| format!("{node} {why}")), 4);
    let remedies = BTreeSet::from_iter(obstacles.iter().map(|(_, it)| remedy(*it)));
    let remedies = Vec::from_iter(remedies).join(", or ");
    let has = |wanted: &[Obstacle]| obstacles.iter().any(|(_, it)| wanted.contains(it));
    if let Some(mac) = reports.values().find_map(|report| report.rivals.get(&address)) {
        let mac = mac.escape_debug();
        let remedy = "take the address off that machine, or out of the pool";
        return Some(Concern::broken(format_args!("{mac} answers, and should not"), remedy));
    }
    let (holders, standbys) = (nodes_with(|it| &it.held), nodes_with(|it| &it.standby));
    let can_serve = |node: &&str| obstacles.iter().all(|(other, _)| other != node);
    match holders[..] {
        _ if !nodes_with(|it| &it.routed).is_empty() => None,
        [_, _, ..] => Some(Concern::broken(
            format_args!("{} all answer", some_of(&holders, 6)),
            let_them_gossip(),
        )),
        [] if !standbys.is_empty() => {
            let what = format!("no node answers yet, although {} could", some_of(standbys, 6));
            Some(Concern::broken(what, format_args!("if it stays so, {JOURNAL}")))
        }
        _ if !standbys.is_empty() => None,
        // A Service that has no backends is no fault of the network's.
        _ if !holders.iter().any(can_serve) => {
            let what = format!("no node can serve it all: {reasons}");
            Some(match has(&[Obstacle::NoBackend]) {
                true => Concern::Unknown(what),
                false => Concern::broken(what, remedies),
            })
        }
        _ => {
            let meant =
                [Obstacle::Excluded, Obstacle::NotSelected, Obstacle::NoBackend, Obstacle::NoPod];
            let is_missing = obstacles.iter().any(|(_, obstacle)| !meant.contains(obstacle));
            is_missing
                .then(|| Concern::broken(format_args!("there is no standby: {reasons}"), remedies))
        }
    }
}

fn names(items: impl IntoIterator<Item = impl Display>) -> Option<String> {
    let items = Vec::from_iter(items);
    (!items.is_empty()).then(|| some_of(items, 6))
}
