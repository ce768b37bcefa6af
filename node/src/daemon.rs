//! The main loop: whatever has changed, decide again, and make the kernel agree.

mod inputs;
mod metrics;
pub mod start;
pub mod status;
mod troubles;
mod watchdog;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use serde_json::{Map, Value};

use self::inputs::{Input, Inputs};
use self::start::State;
use self::status::{Publisher, Situation, Status};
use self::watchdog::Watchdog;
use crate::Settings;
use crate::api::watch::Watch;
use crate::decide::claims::{Action, Claims, Peers, Rival};
use crate::decide::offer::{Offers, Place, offers};
use crate::gossip::{Gossip, Key};
use crate::kernel::lan::Lan;
use crate::kernel::packets::Sighting;
use crate::kernel::{Changes, Kernel, Rules, Wanted};
use crate::model::host::{Host, Mac};
use crate::model::pools::Pools;
use crate::model::stance::{Stance, Touch};
use crate::store::Stored;

/// How often to look for what was taken out of the kernel.
const AUDIT: Duration = Duration::from_secs(1);
/// How long a new process listens for the others before it takes anything.
const JOINING: Duration = Duration::from_secs(1);
/// Longer than k3s takes to restart on a slow machine.
const A_GOOD_WHILE: Duration = Duration::from_secs(180);

struct Daemon {
    node: String,
    settings: Settings,
    inputs: Inputs,
    kernel: Kernel,
    lan: Lan,
    watch: Watch,
    gossip: Gossip,
    publisher: Publisher,
    claims: Claims,
    /// The last settings of the policy that made sense, and their pools.
    policy: (Map<String, Value>, Pools),
    policy_fault: Option<String>,
    kernel_fault: Option<String>,
    offers: Offers,
    /// What the offers were made from.
    host: Host,
    /// The nodes' MAC addresses, as the kernel knew them when it was last asked.
    node_macs: Option<BTreeSet<Mac>>,
    /// Whether the API server answers, and since when that has been so.
    contact: (bool, Instant),
    /// Until then it waits for the nodes that it has not heard yet.
    joining: Option<Instant>,
    /// Whether the stored state is behind.
    is_unsaved: bool,
}

/// What has to be done again.
#[derive(Default)]
struct Stale {
    cluster: bool,
    tables: bool,
    audit: bool,
}

/// `key` counts until the Secret has been read. It ends only if it cannot start.
pub fn run(settings: Settings, key: &str) -> Result<Infallible> {
    let watchdog = Watchdog::new();
    let mut daemon = Daemon::start(settings, key, &watchdog)?;
    let (mut stale, mut next_audit) =
        (Stale { cluster: true, tables: true, audit: true }, Instant::now());
    loop {
        let now = Instant::now();
        if now >= next_audit {
            (stale.audit, next_audit) = (true, now + AUDIT);
            watchdog.pet();
        }
        daemon.turn(std::mem::take(&mut stale), now);
        let steps = [daemon.gossip.next_step(), daemon.claims.next_step(), daemon.joining];
        for input in daemon.inputs.until(steps.into_iter().flatten().fold(next_audit, Instant::min))
        {
            match input {
                Input::Datagram(datagram) => daemon.receive(&datagram),
                Input::Sighting(sighting) => daemon.see(sighting),
                Input::ClusterChanged => stale.cluster = true,
                Input::TablesChanged => stale.tables = true,
            }
        }
    }
}

impl Daemon {
    fn start(settings: Settings, key: &str, watchdog: &Watchdog) -> Result<Self> {
        let pools =
            Pools::new(&settings.policy, &settings).map_err(|it| anyhow!("settings: {it}"))?;
        let (inputs, changes, lan) = (Inputs::open()?, Changes::open()?, Lan::open()?);
        let mut kernel = Kernel::open(&settings.data_dirs)?;
        let State { node, held, cluster } = State::resume().unwrap_or_else(|| State {
            node: start::await_own_name(&settings, &mut kernel, watchdog),
            held: Default::default(),
            cluster: None,
        });
        let is_resumed = cluster.is_some();
        eprintln!("svclb-node {} on {node}", env!("CARGO_PKG_VERSION"));
        let watch =
            Watch::start(cluster.unwrap_or_default(), &settings, &node, inputs.on_cluster_change());
        let mut status = Status { process: std::process::id(), ..Status::default() };
        while !is_resumed && !watch.view().is_complete() {
            watchdog.pet();
            let failure = watch.view().failures.values().next().cloned();
            failure.into_iter().for_each(|why| status.wait_for(format!("the API server: {why}")));
            inputs.until(Instant::now() + AUDIT);
        }
        inputs.listen(&lan, changes)?;
        let now = Instant::now();
        Ok(Self {
            gossip: Gossip::new(&node, Key::new(key), now),
            publisher: Publisher::start(&settings, &node),
            claims: Claims::resume(held, now),
            policy: (settings.policy.clone(), pools),
            policy_fault: None,
            kernel_fault: None,
            offers: Offers::new(),
            host: Host::default(),
            node_macs: None,
            contact: (true, now),
            joining: Some(now + JOINING),
            is_unsaved: true,
            node,
            settings,
            inputs,
            kernel,
            lan,
            watch,
        })
    }

    fn turn(&mut self, stale: Stale, now: Instant) {
        let host_changed = self.read_host(&stale, now);
        if stale.cluster {
            self.read_cluster(now);
        }
        let offers_changed = stale.cluster || host_changed;
        if offers_changed {
            self.offers =
                offers(&self.watch.view().cluster, &self.policy.1, &self.host, &self.node);
        }
        self.gossip.step(now);
        let has_joined = self.gossip.unheard().next().is_none();
        let joined = self.joining.take_if(|end| has_joined || now >= *end).is_some();
        let is_review_due = offers_changed | self.gossip.take_news() | joined | stale.audit;
        let is_step_due = self.claims.next_step().is_some_and(|due| due <= now);
        if is_review_due || is_step_due {
            self.decide(stale.tables || stale.audit || offers_changed, now);
        }
        for (address, datagram) in self.gossip.take_datagrams() {
            self.inputs.send(address, &datagram);
        }
        if stale.audit {
            self.save();
            self.publish(now);
        }
    }

    /// Says whether the host has changed. If it cannot be read, it is taken to be as it was.
    fn read_host(&mut self, stale: &Stale, now: Instant) -> bool {
        if !stale.tables && !stale.audit {
            return false;
        }
        let must_read = stale.tables || self.kernel_fault.take().is_some();
        let result = if must_read { self.kernel.read_tables() } else { Ok(()) };
        let result = result.and(self.kernel.inspect(now));
        self.note_fault(result);
        self.node_macs = None;
        let has_changed = *self.kernel.host() != self.host;
        if has_changed {
            self.host = self.kernel.host().clone();
        }
        has_changed
    }

    fn read_cluster(&mut self, now: Instant) {
        let view = self.watch.view();
        let cluster = &view.cluster;
        let others = cluster.nodes.iter().filter(|(name, _)| **name != self.node);
        let addresses = others.filter_map(|(name, it)| Some((name.clone(), *it.internal.first()?)));
        self.gossip.set_peers(addresses.collect());
        cluster.key.iter().for_each(|key| self.gossip.set_key(Key::new(key)));
        self.policy_fault = None;
        if let Some(policy) = cluster.policy.as_ref().filter(|policy| **policy != self.policy.0) {
            match Pools::new(policy, &self.settings) {
                Ok(pools) => self.policy = (policy.clone(), pools),
                Err(why) => {
                    self.policy_fault = Some(format!("cannot read the policy's pools: {why}"))
                }
            }
        }
        let is_in_contact = !view.failures.contains_key("services");
        if is_in_contact != self.contact.0 {
            self.contact = (is_in_contact, now);
            (!is_in_contact).then(|| self.publisher.metrics.api_errors.count());
        }
        self.is_unsaved = true;
    }

    /// The kernel is set up before the LAN is told, and the state is stored before either.
    fn decide(&mut self, must_apply: bool, now: Instant) {
        let (touch, before) = (self.touch(now), self.claims.held());
        let live = Vec::from_iter(self.gossip.live());
        let peers = Peers {
            lost: self.gossip.stances().count() - live.len(),
            live,
            are_awaited: self.joining.is_some(),
        };
        self.claims.review((&self.node, touch), &self.offers, &peers, now);
        let actions = self.claims.step(&self.host, &peers, now);
        let has_changed = self.claims.held() != before;
        if has_changed {
            self.is_unsaved = true;
            self.save();
        }
        if has_changed || must_apply {
            let added = self.kernel.apply(&self.wanted(), now).map(|added| {
                added.into_iter().for_each(|address| self.claims.repeat(address, now));
            });
            self.note_fault(added);
        }
        actions.into_iter().for_each(|action| self.act(action));
        self.gossip.set_stance(self.stance(touch), now);
        if has_changed {
            self.publish(now);
        }
    }

    fn act(&self, action: Action) {
        let sent = match action {
            Action::Ask(link, address) => self.lan.ask(&self.host, link, address),
            Action::Announce(link, address) => self.lan.announce(&self.host, link, address),
            Action::Took { address, from } => {
                let cluster = &self.watch.view().cluster;
                return self.publisher.took(address, from.as_deref(), cluster, &self.offers);
            }
        };
        // Each is sent several times.
        sent.unwrap_or_else(|_| self.publisher.metrics.kernel_errors.count());
    }

    fn wanted(&self) -> Wanted {
        let held = self.claims.held();
        let served = self.offers.iter().filter(|(address, offer)| {
            held.contains_key(address) || offer.place == Place::Routed && offer.serves > 0
        });
        let served = served.map(|(address, offer)| (*address, offer.forwards.clone())).collect();
        Wanted {
            answered: held.into_iter().map(|(address, (_, link))| (address, link)).collect(),
            rules: Rules { served, routed: self.policy.1.routed() },
        }
    }

    fn stance(&self, touch: Touch) -> Stance {
        let mut stance = Stance { touch, ..Stance::default() };
        for (&address, offer) in &self.offers {
            stance.bids.extend(self.claims.bid(address, offer).map(|bid| (address, bid)));
            if let Place::Lan(link) = offer.place {
                stance.macs.extend(self.host.links.get(&link).map(|link| link.mac));
            }
        }
        stance
    }

    fn touch(&self, now: Instant) -> Touch {
        match self.contact {
            (_, since) if now < since + A_GOOD_WHILE => Touch::Changing,
            (true, _) => Touch::Steady,
            (false, _) => Touch::Lost,
        }
    }

    fn receive(&mut self, datagram: &[u8]) {
        if self.gossip.receive(datagram, Instant::now()).is_err() {
            self.publisher.metrics.gossip_errors.count();
        }
    }

    fn see(&mut self, Sighting { address, mac }: Sighting) {
        if !self.claims.listens_for(address) || self.host.links.values().any(|it| it.mac == mac) {
            return;
        }
        // The kernel knows a node's MAC address even if none of its gossip has ever arrived.
        let is_a_node = self.gossip.stances().any(|stance| stance.macs.contains(&mac)) || {
            let macs = self.node_macs.get_or_insert_with(|| {
                let view = self.watch.view();
                let addresses = view.cluster.nodes.values().flat_map(|node| &node.internal);
                self.kernel.macs_of(&addresses.copied().collect())
            });
            macs.contains(&mac)
        };
        self.claims.hear(address, Rival { mac, is_a_node, heard: Instant::now() }, &self.offers);
    }

    fn note_fault(&mut self, result: Result<()>) {
        if let Err(error) = result {
            self.kernel_fault = Some(format!("{error:#}"));
        }
    }

    fn save(&mut self) {
        if self.is_unsaved {
            let (node, held) = (self.node.clone(), self.claims.held());
            let state = State { node, held, cluster: &self.watch.view().cluster };
            self.is_unsaved = Stored::State.write(&state).is_err();
        }
    }

    fn publish(&mut self, now: Instant) {
        let view = self.watch.view();
        let mut faults = self.kernel.faults();
        faults.extend(self.kernel_fault.clone());
        faults.iter().for_each(|_| self.publisher.metrics.kernel_errors.count());
        faults.extend(self.policy_fault.clone());
        let awaits = match view.failures.values().next() {
            Some(why) => Some(format!("the API server: {why}")),
            None if !view.is_complete() => Some("the API server".into()),
            None if self.host.kube_proxy.is_empty() => Some("kube-proxy's rules".into()),
            None if self.joining.is_some() || self.claims.is_taking() => Some("the LAN".into()),
            None => None,
        };
        let situation = Situation {
            cluster: &view.cluster,
            offers: &self.offers,
            claims: &self.claims,
            gossip: &self.gossip,
            faults,
            awaits,
            wants_metrics: self.policy.0.get("stats") == Some(&Value::Bool(true)),
        };
        self.publisher.publish(situation, now);
    }
}
