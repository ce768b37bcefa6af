//! A Service's status: which addresses it lists, and their `ipMode`.
//!
//! `Proxy` tells kube-proxy to leave an address to the svclb pod, and so does leaving the address
//! out. Neither may point at a pod that does not forward. `VIP` makes kube-proxy take the address
//! on every node, so it must not be one that another Service holds, nor lead past a pod that is
//! there to end TLS or to turn clients away.
//!
//! Only k3s's writes can change a status. For a Service without pods it sends an empty one at each
//! EndpointSlice event, and nothing otherwise, so the policy [calls it back](super::call_back).

use std::net::IpAddr;

use super::claims::{Claim, Claims, Right};
use super::obstacle::Obstacle;
use super::state::State;
use super::warnings::not_listed;
use super::write::{Write, Writer};
use crate::admission::lookup::Pods;
use crate::annotations::Choice;
use crate::model::address::Ingress;
use crate::model::listening::Listening;
use crate::model::names::{IpMode, StatusKind};
use crate::model::pod::DataPlane;
use crate::model::service::Service;
use crate::model::warning::Warning;

const NO_IP_MODE: &str = "Kubernetes before 1.30 has no ipMode: traffic bypasses the svclb pod, and a \
    client can forge the PROXY or X-Forwarded-For header";

/// What a status says in the place of what k3s wrote.
pub enum Listing {
    /// The nodes that k3s listed, but for these addresses.
    NodesWithout(Vec<IpAddr>, IpMode),
    Only(Vec<Ingress>, IpMode),
}

/// One Service's status, once its addresses are decided.
pub struct Status<'s, 'a> {
    pub claims: &'s Claims<'a>,
    pub state: &'s State,
    pub choice: &'s Choice,
}

impl Status<'_, '_> {
    /// Whether the stored one is wrong in a way that no pod's event would mend in time.
    pub fn is_stale(&self) -> bool {
        let Some(Service { status, .. }) = self.stored() else { return false };
        let listening = &self.choice.listening;
        let was_given_up = |it: &IpAddr| *listening != Listening::Everywhere && !self.may_list(*it);
        self.gains_or_loses_pods()
            || (self.choice.forbids_vip() && !status.is_proxy && !status.addresses.is_empty())
            || status.addresses.iter().any(was_given_up)
            || (self.choice.is_direct()
                && !(status.is_vip() && status.addresses == listening.addresses()))
    }

    /// Whether the Service gains or loses its pods, so that k3s must apply the DaemonSet too.
    pub fn gains_or_loses_pods(&self) -> bool {
        self.stored().is_some_and(|stored| stored.labels.is_direct != self.choice.is_direct())
    }

    /// The label after a write that cannot change the status.
    pub fn kind_as_stored(&self) -> Option<StatusKind> {
        // Its old pods and its old status outlive its choices, and so stay guarded.
        let grants_addresses = self.claims.write.settings.grants_addresses();
        let was_guarded = self.stored().is_some_and(|stored| {
            stored.status.is_proxy || (grants_addresses && stored.labels.status.is_some())
        });
        self.kind(self.stood_without_pods(), was_guarded)
    }

    /// What to make of k3s's write, and the label.
    pub fn listing(&self, warnings: &mut Vec<Warning>) -> (Listing, Option<StatusKind>) {
        let (write, listening) = (self.claims.write, &self.choice.listening);
        let own = Vec::from_iter(listening.addresses().iter().copied().map(Ingress::Address));
        // One that gets pods is served as before until the first of them is Ready.
        if self.choice.is_direct()
            || (self.stood_without_pods() && !write.writer.lists_ready_pods(write.service))
        {
            let kind = self.kind(*listening != Listening::Everywhere, false);
            return (self.only(&own, IpMode::Vip), kind);
        }
        if *listening == Listening::Nowhere
            || (write.service.status.is_empty() && !self.has_ready_pods())
        {
            return (self.only(&[], IpMode::Vip), self.kind(false, false));
        }
        if self.choice.ip_mode == IpMode::Proxy && write.service.status.lacks_ip_mode {
            warnings.push(NO_IP_MODE.to_owned().into());
        }
        let (ip_mode, advertised) = self.way_in(warnings);
        let listing = match (listening, advertised) {
            (Listening::Everywhere, []) if self.allows(ip_mode) => {
                Listing::NodesWithout(self.chosen_by_others(warnings), ip_mode)
            }
            (_, []) => self.only(&own, ip_mode),
            (_, advertised) => self.only(advertised, ip_mode),
        };
        let withholds =
            matches!(&listing, Listing::NodesWithout(withheld, _) if !withheld.is_empty());
        (listing, self.kind(false, withholds))
    }

    /// For an empty status. The policy may have emptied it while an address was not granted yet, and
    /// if that changed no pod, the write that grants the address is the last that k3s makes.
    fn has_ready_pods(&self) -> bool {
        let write = self.claims.write;
        let Writer::Finalizer(k3s) = write.writer else { return false };
        let all = || write.neighbours.pods(Pods::All, k3s).unwrap_or_default().iter();
        let may_grant = write.ledger().held.is_none() || !write.ledger().proposed().is_empty();
        let grants = may_grant && !self.state.grant().addresses().is_empty();
        grants && all().any(|pod| pod.is_of(write.service))
    }

    fn stored(&self) -> Option<&Service> {
        self.claims.write.stored
    }

    fn was_listed(&self, address: &IpAddr) -> bool {
        self.stored().is_some_and(|stored| stored.status.addresses.contains(address))
    }

    fn kind(&self, needs_no_pods: bool, is_guarded: bool) -> Option<StatusKind> {
        let is_rewritten = is_guarded || self.choice.changes_the_status();
        needs_no_pods
            .then_some(StatusKind::Direct)
            .or(is_rewritten.then_some(StatusKind::Rewritten))
    }

    /// Whether the stored status rests on no svclb pod: it is `direct`'s, or another load balancer's.
    fn stood_without_pods(&self) -> bool {
        let is_listed = self.choice.listening.addresses().iter().any(|it| self.was_listed(it));
        self.stored().is_some_and(|stored| match stored.labels.status {
            Some(kind) => kind == StatusKind::Direct,
            None => !stored.has_finalizer && is_listed,
        })
    }

    /// A status gains an address only once all the Service's ports are known to be free there.
    fn may_list(&self, address: IpAddr) -> bool {
        let grant = self.state.grant();
        grant.addresses().contains(&address)
            && (self.was_listed(&address) || grant.ports == self.claims.write.service.port_set)
    }

    fn allows(&self, ip_mode: IpMode) -> bool {
        ip_mode == IpMode::Proxy || !self.choice.forbids_vip()
    }

    fn only(&self, entries: &[Ingress], ip_mode: IpMode) -> Listing {
        let may_list = |entry: &&Ingress| entry.address().is_none_or(|it| self.may_list(it));
        let entries = entries.iter().filter(may_list).filter(|_| self.allows(ip_mode));
        Listing::Only(entries.cloned().collect(), ip_mode)
    }

    /// The `ipMode`, and what is advertised. Both wait while a pod would swallow the traffic.
    fn way_in(&self, warnings: &mut Vec<Warning>) -> (IpMode, &[Ingress]) {
        let Choice { ip_mode, advertise, .. } = self.choice;
        let Some(reason) = self.why_pods_cannot_serve() else { return (*ip_mode, advertise) };
        let kept = if advertise.is_empty() { "ipMode stays VIP" } else { "advertise waits" };
        warnings.push(format!("{kept}, because {reason}").into());
        (IpMode::Vip, &[])
    }

    /// Why all traffic may not be sent to this Service's pods yet.
    fn why_pods_cannot_serve(&self) -> Option<&'static str> {
        let Write { service, writer, neighbours, settings, .. } = self.claims.write;
        let k3s = writer.distribution().filter(|_| self.choice.enters_the_pod())?;
        let Some(pods) = neighbours.pods(Pods::MaybeIdle, k3s) else {
            let may_be_idle = settings.data_plane == DataPlane::Reserve && !self.entered_the_pod();
            return may_be_idle.then_some("the svclb pods could not be listed");
        };
        let is_idle = pods.iter().any(|pod| pod.is_of(service) && pod.is_idle);
        is_idle.then_some("a Ready svclb pod does not forward yet")
    }

    /// Whether the stored status sends all traffic to the pods already.
    fn entered_the_pod(&self) -> bool {
        let Some(Service { status, .. }) = self.stored() else { return false };
        let is_listed =
            |it: &Ingress| it.address().map_or(status.has_host_name, |it| self.was_listed(&it));
        status.is_proxy || self.choice.advertise.iter().any(is_listed)
    }

    /// The scheduler keeps the Services on the nodes apart, but not from one that has chosen a node's
    /// address, and needs no pod there.
    fn chosen_by_others(&self, warnings: &mut Vec<Warning>) -> Vec<IpAddr> {
        let write = self.claims.write;
        // Then its pods may be from a time when it had addresses, and k3s lists their nodes.
        let had_addresses = self.choice.ip_mode == IpMode::Vip
            && self.stored().is_some_and(|stored| stored.labels.status.is_some());
        let mut is_withheld = |address: &IpAddr| {
            let is_new = !self.was_listed(address);
            let has_it = |it: &Claim<'_>| {
                it.right == Right::Held
                    || (is_new && it.is_granted() && !write.neighbours.is_everywhere(it.service))
            };
            let reason = match self.claims.clash(*address, has_it) {
                Some(clash) => clash.to_string(),
                None if is_new && had_addresses && write.cannot_list() => {
                    Obstacle::NoList.to_string()
                }
                None => return false,
            };
            warnings.push(not_listed(*address, reason));
            true
        };
        let granted =
            write.service.status.addresses.iter().filter(|it| write.settings.grants_address(**it));
        granted.filter(|address| is_withheld(address)).copied().collect()
    }
}
