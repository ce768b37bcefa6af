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

/// One finding.
pub enum Concern {
    Fine(String),
    Unknown(String),
    Broken(String),
}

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
            Concern::Broken(format!(
                "svclb-node does not report from {nodes}, so no address can move there: see \
                 systemctl status svclb-node, or install the files of svclb network"
            ))
        }));
        concerns
            .extend(reports.iter().flat_map(|(node, report)| of_a_node(node, report, &reports)));

        // Addresses with the same trouble make one finding.
        let mut troubles: BTreeMap<(bool, String), Vec<IpAddr>> = BTreeMap::new();
        let known = reports.values().flat_map(|it| {
            it.held.iter().chain(&it.standby).chain(&it.routed).chain(it.obstacles.keys())
        });
        for address in BTreeSet::from_iter(known.copied()) {
            if let Some(trouble) = of_an_address(address, &reports) {
                troubles.entry(trouble).or_default().push(address);
            }
        }
        concerns.extend(troubles.into_iter().map(|((is_broken, what), addresses)| {
            let message = format!("{}: {what}", some_of(addresses, 6));
            if is_broken { Concern::Broken(message) } else { Concern::Unknown(message) }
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
        format!("{node} cannot hear {others}: let UDP port {PORT} pass between the nodes")
    });
    let forbidden = names(&report.forbidden).map(|resources| {
        format!("{node} may not list {resources}: apply the access.yaml of svclb network")
    });
    let faults = report.faults.iter().map(|fault| format!("{node}: {}", fault.escape_debug()));
    unheard.into_iter().chain(forbidden).chain(faults).map(Concern::Broken).collect()
}

/// What is the matter, and whether that is broken.
fn of_an_address(address: IpAddr, reports: &Reports<'_>) -> Option<(bool, String)> {
    let nodes_with = |set: fn(&Report) -> &BTreeSet<IpAddr>| {
        Vec::from_iter(reports.iter().filter(|it| set(it.1).contains(&address)).map(|it| *it.0))
    };
    let obstacles =
        reports.iter().filter_map(|(node, it)| Some((*node, *it.obstacles.get(&address)?)));
    let obstacles = Vec::from_iter(obstacles);
    let reasons = some_of(obstacles.iter().map(|(node, why)| format!("{node} {why}")), 4);
    let has = |wanted: &[Obstacle]| obstacles.iter().any(|(_, it)| wanted.contains(it));
    if let Some(mac) = reports.values().find_map(|report| report.rivals.get(&address)) {
        let mac = mac.escape_debug();
        return Some((true, format!("{mac} answers, and should not: see the Service's Events")));
    }
    let (holders, standbys) = (nodes_with(|it| &it.held), nodes_with(|it| &it.standby));
    let can_serve = |node: &&str| obstacles.iter().all(|(other, _)| other != node);
    match holders[..] {
        _ if !nodes_with(|it| &it.routed).is_empty() => None,
        [_, _, ..] => Some((true, format!("{} all answer", some_of(&holders, 6)))),
        [] if !standbys.is_empty() => {
            Some((true, format!("no node answers yet, although {} could", some_of(standbys, 6))))
        }
        _ if !standbys.is_empty() => None,
        // A Service that has no backends is no fault of the network's.
        _ if !holders.iter().any(can_serve) => {
            Some((!has(&[Obstacle::NoBackend]), format!("no node can serve it all: {reasons}")))
        }
        _ => {
            let meant =
                [Obstacle::Excluded, Obstacle::NotSelected, Obstacle::NoBackend, Obstacle::NoPod];
            let is_missing = obstacles.iter().any(|(_, obstacle)| !meant.contains(obstacle));
            is_missing.then(|| (true, format!("there is no standby: {reasons}")))
        }
    }
}

fn names(items: impl IntoIterator<Item = impl Display>) -> Option<String> {
    let items = Vec::from_iter(items);
    (!items.is_empty()).then(|| some_of(items, 6))
}
