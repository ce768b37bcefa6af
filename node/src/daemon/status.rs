//! Tells people what the node does: on its Lease, in Events, in the journal and as metrics.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::metrics::{Metrics, Server};
use super::troubles::{Trouble, Troubles};
use crate::api::write::{Event, Writer};
use crate::decide::claims::Claims;
use crate::decide::offer::{Offers, Place};
use crate::gossip::Gossip;
use crate::model::cluster::Cluster;
use crate::store::Stored;
use crate::{PORT, Report, Settings};

/// What `setup install` waits for.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub process: u32,
    /// Why it does not work yet, beyond the report's faults.
    pub awaits: Option<String>,
    pub report: Report,
}

/// The state to tell of.
pub struct Situation<'a> {
    pub cluster: &'a Cluster,
    pub offers: &'a Offers,
    pub claims: &'a Claims,
    pub gossip: &'a Gossip,
    pub faults: BTreeSet<String>,
    pub awaits: Option<String>,
    pub wants_metrics: bool,
}

pub struct Publisher {
    node: String,
    writer: Writer,
    pub metrics: Arc<Metrics>,
    server: Option<Server>,
    troubles: Troubles,
    status: Status,
    node_uid: String,
}

impl Publisher {
    pub fn start(settings: &Settings, node: &str) -> Self {
        let metrics = Arc::new(Metrics::default());
        let counted = Arc::clone(&metrics);
        Self {
            node: node.into(),
            writer: Writer::start(settings, node, move || counted.api_errors.count()),
            metrics,
            server: None,
            troubles: Troubles::default(),
            status: Status::default(),
            node_uid: String::new(),
        }
    }

    pub fn took(&self, address: IpAddr, from: Option<&str>, cluster: &Cluster, offers: &Offers) {
        let node = &self.node;
        let (reason, message) = match from {
            Some(from) => ("AddressMoved", format!("{address} has moved from {from} to {node}")),
            None => ("AddressHeld", format!("{node} answers for {address}")),
        };
        from.into_iter().for_each(|_| self.metrics.moves.count());
        self.tell(cluster, &offers[&address].services, false, reason, &message);
    }

    pub fn publish(&mut self, mut situation: Situation<'_>, now: Instant) {
        let Situation { cluster, offers, .. } = situation;
        if let Err(error) = self.serve_metrics(&situation) {
            situation.faults.insert(format!("cannot serve metrics on TCP port {PORT}: {error}"));
        }
        for (address, trouble) in self.troubles.note(situation.troubles(), now) {
            let message = trouble.message(address, &self.node);
            self.tell(cluster, &offers[&address].services, true, trouble.reason(), &message);
        }
        let report = situation.report();
        self.metrics.held.set(report.held.len() + report.routed.len());
        self.metrics.standby.set(report.standby.len());
        self.metrics.live_peers.set(situation.gossip.live().count());
        self.metrics.unheard_peers.set(report.unheard.len());
        self.metrics.conflicts.set(report.rivals.len());

        let uid = cluster.nodes.get(&self.node).map_or("", |node| &node.uid);
        if !uid.is_empty() && (report != self.status.report || uid != self.node_uid) {
            self.writer.report(&report, uid);
            self.node_uid = uid.into();
        }
        let status = Status { process: std::process::id(), awaits: situation.awaits, report };
        if status != self.status {
            log_changes(&self.status, &status);
            Stored::Status.write(&status).unwrap_or_else(|it| eprintln!("cannot store: {it}"));
            self.status = status;
        }
    }

    /// Only on the node's own address, which may keep them off a public one.
    fn serve_metrics(&mut self, situation: &Situation<'_>) -> std::io::Result<()> {
        let own = situation.cluster.nodes.get(&self.node).and_then(|node| node.internal.first());
        let wanted = own.filter(|_| situation.wants_metrics).map(|it| SocketAddr::new(*it, PORT));
        self.server.take_if(|server| Some(server.address) != wanted);
        if let (None, Some(address)) = (&self.server, wanted) {
            self.server = Some(Server::start(address, Arc::clone(&self.metrics))?);
        }
        Ok(())
    }

    fn tell(
        &self,
        cluster: &Cluster,
        services: &[String],
        is_warning: bool,
        reason: &'static str,
        message: &str,
    ) {
        eprintln!("{}: {message}", services.join(", "));
        for (name, service) in services.iter().filter_map(|it| cluster.services.get_key_value(it)) {
            let (service, uid, message) = (name.clone(), service.uid.clone(), message.into());
            self.writer.record(&Event { service, uid, is_warning, reason, message });
        }
    }
}

impl Situation<'_> {
    fn report(&self) -> Report {
        let mut report = Report {
            version: env!("CARGO_PKG_VERSION").into(),
            held: self.claims.held().into_keys().collect(),
            rivals: self.claims.rivals().map(|(at, rival)| (at, rival.mac.to_string())).collect(),
            unheard: self.gossip.unheard().map(String::from).collect(),
            forbidden: self.cluster.forbidden.clone(),
            faults: self.faults.iter().cloned().collect(),
            ..Report::default()
        };
        for (&address, offer) in self.offers {
            report.obstacles.extend(offer.obstacle.map(|obstacle| (address, obstacle)));
            if offer.serves > 0 && offer.place == Place::Routed {
                report.routed.insert(address);
            } else if offer.serves > 0 && !report.held.contains(&address) {
                report.standby.insert(address);
            }
        }
        report
    }

    fn troubles(&self) -> BTreeSet<(IpAddr, Trouble)> {
        let is_served_elsewhere = |address| {
            self.gossip.live().any(|(_, it)| it.bids.get(address).is_some_and(|it| it.serves > 0))
        };
        let unserved = self
            .offers
            .iter()
            .filter(|(address, offer)| offer.serves == 0 && !is_served_elsewhere(address));
        let unserved = unserved.filter_map(|(at, it)| Some((*at, Trouble::Unserved(it.obstacle?))));
        let rivals = self.claims.rivals().map(|(address, rival)| {
            match rival.is_a_node || rival.mac.is_vrrp() {
                true => (address, Trouble::Unannounced(rival.mac)),
                false => (address, Trouble::Stranger(rival.mac)),
            }
        });
        unserved.chain(rivals).collect()
    }
}

fn log_changes(before: &Status, after: &Status) {
    if let Some(what) = after.awaits.as_ref().filter(|_| before.awaits != after.awaits) {
        eprintln!("waiting for {what}");
    }
    let (before, after) = (&before.report, &after.report);
    before.held.difference(&after.held).for_each(|address| eprintln!("let go of {address}"));
    after.unheard.difference(&before.unheard).for_each(|node| eprintln!("cannot hear {node}"));
    before.unheard.difference(&after.unheard).for_each(|node| eprintln!("no longer misses {node}"));
    for resource in after.forbidden.difference(&before.forbidden) {
        eprintln!("may not list {resource}: apply the access.yaml of svclb network");
    }
    after.faults.iter().filter(|it| !before.faults.contains(it)).for_each(|it| eprintln!("{it}"));
}
