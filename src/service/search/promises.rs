//! Invariants 10, 12, 13 and 14, and what must hold once all is settled.
//!
//! They are judged from what the owners wrote, the statuses and the DaemonSets, and never from the
//! policy's annotations.

use std::net::IpAddr;
use std::rc::Rc;

use super::memory::Memory;
use super::owner::{Grant, Lan, Meaning, Spec, addresses};
use super::policy::{NAMES, NODE, Object, Policy};
use super::world::{Event, Sight, Slot, World};

pub type Check = Result<(), String>;

/// One Service, as the checks see it.
struct Seen<'a> {
    object: Rc<Object>,
    spec: Spec,
    slot: &'a Slot,
}

impl Seen<'_> {
    fn name(&self) -> &str {
        NAMES[self.object.slot]
    }

    fn lists(&self, address: IpAddr) -> bool {
        self.object.status.contains(&address)
    }

    fn listens_on(&self) -> &[IpAddr] {
        self.slot.template.as_ref().and_then(|it| it.addresses.as_deref()).unwrap_or_default()
    }

    fn is_everywhere(&self) -> bool {
        self.slot.template.as_ref().is_some_and(|it| it.addresses.is_none())
    }

    fn uses(&self, address: IpAddr) -> bool {
        self.lists(address) || self.listens_on().contains(&address)
    }
}

pub struct Judge<'a> {
    pub lan: &'a Lan,
    pub policy: &'a Policy,
}

impl Judge<'_> {
    fn seen<'w>(&self, world: &'w World, at: usize) -> Option<Seen<'w>> {
        let object = self.policy.get(world.slots[at].stored?);
        Some(Seen { spec: object.spec, object, slot: &world.slots[at] })
            .filter(|it| !it.spec.is_cluster_ip)
    }

    fn others<'w>(&self, world: &'w World, own: usize) -> impl Iterator<Item = Seen<'w>> {
        (0..NAMES.len()).filter(move |at| *at != own).filter_map(|at| self.seen(world, at))
    }

    /// Checks what an event did, and notes what it memory.
    pub fn event(&self, before: &World, event: Event, after: &mut World) -> Check {
        for at in 0..NAMES.len() {
            let (old, new) = (self.seen(before, at), self.seen(after, at));
            let Some(new) = new else {
                after.slots[at].memory = Memory::default();
                continue;
            };
            let mut memory = new.slot.memory.clone();
            if let Event::Apply(written, _, sight) = event
                && written == at
                && old.as_ref().is_none_or(|old| old.spec != new.spec)
            {
                self.note_the_edit(before, old.as_ref(), &new, sight, &mut memory);
            }
            memory.missed_a_write |=
                matches!(event, Event::Endpoints(it, Sight::LookupsFail) if it == at);
            let mut others = self.others(after, at);
            memory.met_a_rival |= others.any(|other| {
                let mut wanted = self
                    .lan
                    .addresses()
                    .into_iter()
                    .filter(|it| new.spec.writes(*it) && !new.uses(*it));
                wanted.any(|address| other.uses(address) || other.spec.writes(address))
            });
            drop(others);
            // In between, the status and the pods may still be where an edit has told them to leave.
            let is_current =
                after.is_quiet() || old.as_ref().is_some_and(|it| it.object.status.is_empty());
            if let Some(old) = old {
                self.changes_sides_as_asked(&old, &new, &memory)?;
                self.gains_only_what_is_free(before, &old, &new)?;
                self.has_only_what_is_allowed(&new, &memory)?;
                self.loses_nothing(&old, &new, &memory)?;
            }
            if is_current {
                self.note_where_it_is_served(&new, &mut memory);
            }
            after.slots[at].memory = memory;
        }
        Ok(())
    }

    fn note_the_edit(
        &self,
        before: &World,
        old: Option<&Seen<'_>>,
        new: &Seen<'_>,
        sight: Sight,
        memory: &mut Memory,
    ) {
        let meaning = new.spec.meaning(self.lan);
        let is_allowed = |address: &IpAddr| {
            new.spec.may_draw(*address, self.lan)
                || (new.spec.writes(*address) && new.spec.may_advertise(*address, self.lan))
        };
        let allowed = self.lan.addresses().into_iter();
        memory.allowed =
            allowed.filter(|it| memory.allowed.contains(it) || is_allowed(it)).collect();
        memory.asked_to_leave |= new.spec.pool.is_some();
        let is_served = !memory.owed.is_empty();
        memory.has_pinned |= matches!(meaning, Meaning::Pins(_))
            || (!is_served && (new.spec.kube_vip.is_some() || meaning == Meaning::Mistake));
        if meaning == Meaning::Nodes {
            (memory.has_left_the_nodes, memory.last_served) = (false, Vec::new());
        }
        if let Some(old @ Seen { object, .. }) = old {
            let is_unseen = sight == Sight::Outage && object.has_finalizer;
            // The edit may undo one that has changed the status, and has not reached the pods yet.
            let may_undo = before.is_behind_with(object.slot) && (is_unseen || old.is_everywhere());
            memory.missed_a_write |= may_undo || (is_unseen && object.status.is_empty());
        }
        memory.asked_to_leave |=
            matches!(meaning, Meaning::Pins(_) | Meaning::Pool | Meaning::Mistake);
        // The policy has not seen it give its addresses up, so it may go back to them.
        memory.asked_to_leave |= sight == Sight::Outage && is_served;
        let is_checked = sight == Sight::Reviewed && before.is_quiet();
        let shape = |it: &Seen<'_>| (it.spec.ports, it.spec.is_dual_stack);
        memory.took_a_risk |= !is_checked && old.is_none_or(|old| shape(old) != shape(new));
        let has_pinned = memory.has_pinned;
        memory.owed.retain(|address| !self.gives_up(new.spec, has_pinned, *address));
        memory.met_a_rival |= !before.is_quiet();
    }

    fn gives_up(&self, spec: Spec, has_pinned: bool, address: IpAddr) -> bool {
        match spec.meaning(self.lan) {
            _ if !spec.has_family_of(address) => true,
            Meaning::Nodes => true,
            _ if spec.pool.is_some() && !spec.may_pin(address, self.lan) => true,
            Meaning::Pins(named) => !named.contains(&address),
            Meaning::Suggests(named) => has_pinned && !named.contains(&address),
            Meaning::Nothing | Meaning::Pool | Meaning::Mistake => false,
        }
    }

    fn note_where_it_is_served(&self, service: &Seen<'_>, memory: &mut Memory) {
        let served =
            Vec::from_iter(service.listens_on().iter().copied().filter(|it| service.lists(*it)));
        if !served.is_empty() {
            memory.has_left_the_nodes |= service.spec.meaning(self.lan) != Meaning::Nodes;
            let has_pinned = memory.has_pinned;
            memory
                .owed
                .extend(served.iter().filter(|it| !self.gives_up(service.spec, has_pinned, **it)));
            memory.owed.sort();
            memory.owed.dedup();
            memory.last_served = served;
        }
    }

    /// Invariant 10, and its opposite.
    fn changes_sides_as_asked(&self, old: &Seen<'_>, new: &Seen<'_>, memory: &Memory) -> Check {
        let opens =
            (new.is_everywhere() && !old.is_everywhere()) || (new.lists(NODE) && !old.lists(NODE));
        require(!(opens && memory.has_left_the_nodes), || {
            format!("invariant 10: {} opens on the nodes, and did not ask to", new.name())
        })?;
        require(!old.is_everywhere() || new.is_everywhere() || memory.asked_to_leave, || {
            format!("invariant 13: {} leaves the nodes, and did not ask to", new.name())
        })
    }

    /// Invariant 12.
    fn gains_only_what_is_free(&self, before: &World, old: &Seen<'_>, new: &Seen<'_>) -> Check {
        let is_gained = |address: &IpAddr| new.lists(*address) && !old.uses(*address);
        for address in self.lan.addresses().into_iter().filter(is_gained) {
            let holders =
                Vec::from_iter(self.others(before, new.object.slot).filter(|it| it.lists(address)));
            let is_rival = |it: &&Seen<'_>| {
                it.spec.shares_a_port_with(new.spec) && !it.slot.memory.took_a_risk
            };
            if let Some(rival) = holders.iter().find(is_rival) {
                return Err(format!(
                    "invariant 12: {} takes {address} from {}",
                    new.name(),
                    rival.name()
                ));
            }
            // Two that have never named an address have both drawn it.
            let has_drawn = |it: &Seen<'_>| !it.slot.memory.has_pinned && !it.spec.writes(address);
            let was_keyed = |at: usize| {
                let unseen = before.unseen.iter().filter(|(it, _)| *it == at).map(|(_, id)| *id);
                let mut versions =
                    unseen.chain([before.list[at], before.slots[at].stored]).flatten();
                versions.any(|id| self.policy.get(id).spec.has_sharing_key)
            };
            let has_a_partner = was_keyed(new.object.slot)
                && self.others(before, new.object.slot).any(|it| was_keyed(it.object.slot));
            require(!has_drawn(new) || has_a_partner || !holders.iter().any(has_drawn), || {
                format!("invariant 12: the pool gives {address} to {} as well", new.name())
            })?;
        }
        Ok(())
    }

    /// Invariant 14.
    fn has_only_what_is_allowed(&self, new: &Seen<'_>, memory: &Memory) -> Check {
        match self
            .lan
            .addresses()
            .into_iter()
            .find(|it| new.uses(*it) && !memory.allowed.contains(it))
        {
            Some(address) => Err(format!("invariant 14: {} has {address}", new.name())),
            None => Ok(()),
        }
    }

    /// Invariant 13. Only a port that another Service has may cost it an address.
    fn loses_nothing(&self, old: &Seen<'_>, new: &Seen<'_>, memory: &Memory) -> Check {
        let has_left = |address: &&IpAddr| {
            old.listens_on().contains(address) && !new.listens_on().contains(address)
        };
        let was_served = old.listens_on().iter().any(|it| memory.last_served.contains(it));
        let goes_dark = was_served && new.listens_on().is_empty() && !new.is_everywhere();
        let lost =
            memory.owed.iter().find(has_left).or(old.listens_on().first().filter(|_| goes_dark));
        match lost.filter(|_| !memory.took_a_risk) {
            Some(address) => Err(format!("invariant 13: {} loses {address}", new.name())),
            None => Ok(()),
        }
    }

    /// For a world in which nothing more happens by itself.
    pub fn at_rest(&self, world: &World) -> Check {
        let is_settled = |it: &Seen<'_>| it.slot.is_refused || !it.slot.memory.missed_a_write;
        for own in (0..NAMES.len()).filter_map(|at| self.seen(world, at)).filter(is_settled) {
            let (name, others) = (own.name(), Vec::from_iter(self.others(world, own.object.slot)));
            let clashes = |address: IpAddr| {
                others
                    .iter()
                    .filter(|it| is_settled(it))
                    .any(|it| it.lists(address) && it.spec.shares_a_port_with(own.spec))
            };
            let twice = self.lan.addresses().into_iter().any(|it| own.lists(it) && clashes(it));
            require(!twice, || format!("invariant 12: {name} lists another's address and port"))?;
            require(own.object.has_finalizer != own.slot.is_refused, || {
                format!("k3s has neither taken {name}, nor tries again")
            })?;
            let expected = if own.is_everywhere() { &[NODE] } else { own.listens_on() };
            let advertised = addresses(own.spec.advertise);
            let is_listed = match &advertised[..] {
                [] => own.object.status == expected,
                _ => own.object.status.iter().all(|it| advertised.contains(it)),
            };
            require(is_listed, || format!("the status of {name} is not where it listens"))?;
            require(own.slot.is_refused == expected.is_empty(), || {
                format!("{name} is dark, and k3s does not retry")
            })?;
            self.has_what_is_free(&own, &others)?;
        }
        Ok(())
    }

    /// No Service waits in vain, and an edit takes effect unless somebody is in its way.
    fn has_what_is_free(&self, own: &Seen<'_>, others: &[Seen<'_>]) -> Check {
        let is_kept_for = |other: &Seen<'_>, address| {
            other.uses(address) || (other.slot.is_refused && other.slot.memory.took_a_risk)
        };
        let (is_free, has_it) = match own.spec.meaning(self.lan) {
            Meaning::Nodes => (true, own.is_everywhere()),
            Meaning::Pins(named) if own.slot.is_refused || !own.slot.memory.met_a_rival => {
                let blocks = |it: &Seen<'_>| named.iter().any(|address| is_kept_for(it, *address));
                (!others.iter().any(blocks), own.listens_on() == named)
            }
            Meaning::Nothing | Meaning::Pool
                if self.lan.grant != Grant::AddressCidrs && !own.slot.memory.took_a_risk =>
            {
                let is_unused = |address: &IpAddr| {
                    own.spec.may_draw(*address, self.lan)
                        && others
                            .iter()
                            .all(|it| !is_kept_for(it, *address) && !it.spec.writes(*address))
                };
                (self.lan.addresses().iter().any(is_unused), !own.slot.is_refused)
            }
            _ => return Ok(()),
        };
        require(has_it || !is_free, || format!("{} waits in vain", own.name()))
    }
}

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Check {
    if holds { Ok(()) } else { Err(otherwise()) }
}
