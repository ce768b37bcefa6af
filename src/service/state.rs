//! What the policy has decided of a Service's addresses.

use std::net::IpAddr;

use crate::annotations::Context;
use crate::model::listening::Listening;
use crate::model::net::Family;
use crate::model::ports::Ports;

/// [The parent module](super) has the diagram.
#[derive(Clone, PartialEq)]
pub enum State {
    /// k3s has yet to take it, and some pool has addresses of its family.
    New,
    /// It answers on every address of the nodes, as it does without the policy.
    OnTheNodes(Grant),
    /// It answers nowhere. Addresses that it had may be kept for it.
    Waiting(Grant),
    /// It answers on addresses that the pool, a partner or another load balancer gave it.
    Pooled(Grant),
    /// It answers on addresses that its owner named.
    Pinned(Grant),
}

/// What no other Service may have.
#[derive(Clone, Default, PartialEq)]
pub struct Grant {
    /// To listen on.
    pub own: Vec<IpAddr>,
    /// Only for its status to list.
    pub advertised: Vec<IpAddr>,
    /// Those of its ports that are known to be free on all of these addresses.
    pub ports: Ports,
}

impl Grant {
    pub fn addresses(&self) -> Vec<IpAddr> {
        [&self.own[..], &self.advertised].concat()
    }
}

pub fn answers(state: &State) -> Listening {
    match state {
        State::OnTheNodes(_) => Listening::Everywhere,
        State::New | State::Waiting(_) => Listening::Nowhere,
        State::Pooled(grant) | State::Pinned(grant) => Listening::on(grant.own.clone()),
    }
}

impl State {
    /// Of a Service that has only now become ServiceLB's.
    pub fn at_first(context: &Context<'_>) -> Self {
        let is_pooled = |family| context.may_have(family) && context.settings.pools.has(family);
        let is_for_a_pool = context.pool.is_some() || Family::ALL.into_iter().any(is_pooled);
        if is_for_a_pool { Self::New } else { Self::OnTheNodes(Grant::default()) }
    }

    pub fn grant(&self) -> &Grant {
        static NOTHING: Grant =
            Grant { own: Vec::new(), advertised: Vec::new(), ports: Ports::NONE };
        match self {
            Self::New => &NOTHING,
            Self::OnTheNodes(it) | Self::Waiting(it) | Self::Pooled(it) | Self::Pinned(it) => it,
        }
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self, Self::Waiting(_))
    }
}
