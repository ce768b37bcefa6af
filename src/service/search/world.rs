//! A cluster of three Services, and everything that can happen to it next.

use std::rc::Rc;

use super::memory::Memory;
use super::owner::{Lan, Spec};
use super::policy::{By, Id, List, NAMES, NODE, Object, Policy, Template, View};

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct World {
    pub slots: [Slot; NAMES.len()],
    pub list: List,
    /// The writes that the list does not show yet, the oldest first.
    pub unseen: Vec<(usize, Option<Id>)>,
    /// k3s has one worker, which takes the Services in turn.
    queue: Vec<usize>,
    /// The Service whose finalizer it has seen to, and whose DaemonSet it applies next.
    applying: Option<usize>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Slot {
    pub stored: Option<Id>,
    pub template: Option<Rc<Template>>,
    /// The policy has refused k3s, which may try again at any time.
    pub is_refused: bool,
    has_a_pod_event: bool,
    pub memory: Memory,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sight {
    Reviewed,
    /// The policy runs, and cannot list anything.
    LookupsFail,
    /// policy-server is down. k3s's writes then wait, which is one of the interleavings anyway.
    Outage,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// A creation or an edit.
    Apply(usize, Spec, Sight),
    /// `kubectl replace`, which drops all that the owner did not write.
    Replace(usize),
    Delete(usize),
    /// The backends change, so k3s writes the status.
    Endpoints(usize, Sight),
    ListCatchesUp,
    K3sTakes(usize),
    K3sApplies(usize),
    K3sWritesTheStatus(usize),
}

impl World {
    /// What happens by itself.
    pub fn reactions(&self) -> Vec<Event> {
        let slots = || self.slots.iter().enumerate();
        let mut events = Vec::from_iter((!self.unseen.is_empty()).then_some(Event::ListCatchesUp));
        events.extend(
            slots()
                .filter(|(_, it)| it.has_a_pod_event)
                .map(|(at, _)| Event::K3sWritesTheStatus(at)),
        );
        match self.applying {
            Some(at) => events.push(Event::K3sApplies(at)),
            None => {
                let retries = slots().filter(|(_, it)| it.is_refused).map(|(at, _)| at);
                events.extend(
                    self.queue.first().copied().into_iter().chain(retries).map(Event::K3sTakes),
                );
            }
        }
        events
    }

    /// What owners and the rest of the world may do.
    pub fn actions(&self, lan: &Lan, policy: &Policy) -> Vec<Event> {
        let mut events = Vec::new();
        for (at, slot) in self.slots.iter().enumerate() {
            let spec = slot.stored.map(|id| policy.get(id).spec);
            for spec in spec.map_or_else(|| Spec::manifests(lan), |spec| spec.edits(lan)) {
                events
                    .extend([Sight::Reviewed, Sight::Outage].map(|it| Event::Apply(at, spec, it)));
            }
            if spec.is_some_and(|spec| !spec.is_cluster_ip) {
                events.extend([Event::Replace(at), Event::Delete(at)]);
                events.extend(
                    [Sight::Reviewed, Sight::LookupsFail].map(|it| Event::Endpoints(at, it)),
                );
            }
        }
        events
    }

    /// Whether the list is current, and k3s has nothing to do but to retry.
    pub fn is_quiet(&self) -> bool {
        self.unseen.is_empty()
            && self.queue.is_empty()
            && self.applying.is_none()
            && self.slots.iter().all(|slot| !slot.has_a_pod_event)
    }

    /// Whether k3s has yet to bring the Service's DaemonSet up to date.
    pub fn is_behind_with(&self, at: usize) -> bool {
        self.queue.contains(&at) || self.applying == Some(at)
    }

    /// `lag` is how many writes the list may be behind.
    pub fn after(&self, event: Event, lag: usize, policy: &mut Policy) -> Self {
        let mut next = self.clone();
        match event {
            Event::Apply(at, spec, sight) => next.apply(at, spec, sight, policy),
            Event::Replace(at) => next.replace(at, policy),
            Event::Delete(at) => next.store(at, None, policy),
            Event::Endpoints(at, sight) => next.write_the_status(at, sight, policy),
            Event::ListCatchesUp => next.catch_up(),
            Event::K3sTakes(at) => next.add_the_finalizer(at, policy),
            Event::K3sApplies(at) => next.apply_the_daemon_set(at, policy),
            Event::K3sWritesTheStatus(at) => next.write_the_status(at, Sight::Reviewed, policy),
        }
        while next.unseen.len() > lag {
            next.catch_up();
        }
        next
    }

    fn catch_up(&mut self) {
        let (at, id) = self.unseen.remove(0);
        self.list[at] = id;
    }

    fn apply(&mut self, at: usize, spec: Spec, sight: Sight, policy: &mut Policy) {
        let listed = self.list[at].map_or(0, |id| policy.get(id).uid);
        let fresh = || Object { slot: at, uid: listed + 1, ..Object::default() };
        let old = self.slots[at].stored.map_or_else(fresh, |id| Object::clone(&policy.get(id)));
        let mut new = Object { spec, ..old.clone() };
        if self.slots[at].stored.is_none() {
            new.ledger[0] = spec.copy_of.map(String::from);
        }
        new.status.retain(|_| !spec.is_cluster_ip);
        // This is what `deploy/policy.yaml` holds back in an outage.
        let must_wait = !spec.is_cluster_ip
            && match old.spec.is_cluster_ip {
                true => old.ledger[..2] != [None, None],
                false => old.status_label == Some("direct") || old.ledger != new.ledger,
            };
        match sight {
            // If k3s misses both changes of type, the status stays empty with or without the policy.
            _ if old.spec.is_cluster_ip && !spec.is_cluster_ip && self.is_behind_with(at) => {}
            Sight::Outage if must_wait => {}
            Sight::Outage => {
                let id = policy.id(new);
                self.store(at, Some(id), policy)
            }
            _ if spec.is_cluster_ip => {
                let kept = if old.spec.is_cluster_ip { new } else { bare(new) };
                let id = policy.id(kept);
                self.store(at, Some(id), policy)
            }
            _ => drop(self.write(new, By::Owner, sight, policy)),
        }
    }

    fn replace(&mut self, at: usize, policy: &mut Policy) {
        if let Some(id) = self.slots[at].stored {
            let object = bare(Object::clone(&policy.get(id)));
            self.write(
                Object { has_finalizer: false, ..object },
                By::Owner,
                Sight::Reviewed,
                policy,
            );
        }
    }

    fn add_the_finalizer(&mut self, at: usize, policy: &mut Policy) {
        self.queue.retain(|queued| *queued != at);
        let object = self.slots[at].stored.map(|id| Object::clone(&policy.get(id)));
        let is_through = match object {
            Some(object) if !object.spec.is_cluster_ip && !object.has_finalizer => self.write(
                Object { has_finalizer: true, ..object },
                By::Finalizer,
                Sight::Reviewed,
                policy,
            ),
            Some(object) if object.spec.is_cluster_ip => {
                let id = policy.id(Object { has_finalizer: false, ..object });
                self.store(at, Some(id), policy);
                true
            }
            _ => true,
        };
        (self.slots[at].is_refused, self.applying) = (!is_through, is_through.then_some(at));
    }

    fn apply_the_daemon_set(&mut self, at: usize, policy: &mut Policy) {
        let slot = &mut self.slots[at];
        let wanted = slot.stored.filter(|id| !policy.get(*id).spec.is_cluster_ip);
        let template = wanted.map(|id| policy.template(id));
        let has_pods = [&template, &slot.template].into_iter().flatten().any(|it| it.has_pods);
        slot.has_a_pod_event |= has_pods && template != slot.template;
        (slot.template, self.applying) = (template, None);
    }

    /// k3s lists the node if a pod runs there, and sends nothing if the status is empty and stays so.
    fn write_the_status(&mut self, at: usize, sight: Sight, policy: &mut Policy) {
        let slot = &mut self.slots[at];
        slot.has_a_pod_event = false;
        let status = Vec::from_iter(slot.template.as_ref().filter(|it| it.has_pods).map(|_| NODE));
        let Some(object) = slot.stored.map(|id| Object::clone(&policy.get(id))) else { return };
        if !(object.spec.is_cluster_ip || status.is_empty() && object.status.is_empty()) {
            self.write(Object { status, ..object }, By::Status, sight, policy);
        }
    }

    /// Says whether the policy accepts it.
    fn write(&mut self, object: Object, by: By, sight: Sight, policy: &mut Policy) -> bool {
        let (at, written) = (object.slot, policy.id(object));
        let template = self.slots[at].template.as_ref().filter(|_| by != By::Owner);
        let view =
            View { list: self.list, has_a_ready_pod: template.is_some_and(|it| it.has_pods) };
        let view = (sight == Sight::Reviewed).then_some(view);
        let admitted = policy.admit(written, self.slots[at].stored, by, view);
        admitted.inspect(|id| self.store(at, Some(*id), policy)).is_some()
    }

    fn store(&mut self, at: usize, new: Option<Id>, policy: &Policy) {
        let old = std::mem::replace(&mut self.slots[at].stored, new);
        let watched =
            |id: Option<Id>| id.map(|id| policy.get(id)).map(|it| (it.spec, it.ledger.clone()));
        if old != new {
            self.unseen.push((at, new));
        }
        if watched(old) != watched(new) && !self.queue.contains(&at) {
            self.queue.push(at);
        }
        // The DaemonSet is the old Service's, and would not be the next one's.
        if new.is_none() {
            self.slots[at] = Slot::default();
        }
    }
}

fn bare(object: Object) -> Object {
    Object { ledger: Default::default(), data_plane_label: None, status_label: None, ..object }
}
