//! The three annotations in which the policy keeps what it has decided of a Service's addresses.
//!
//! `assigned` and `held` are stored data. `docs/architecture.md` describes their formats.

use std::fmt::{self, Display};
use std::net::IpAddr;

use super::address::{addresses_in, joined};
use super::keys::{ASSIGNED, HELD, PROPOSED};
use super::ports::Ports;

/// The annotations as they are spelled. `service::state::read` says what they mean. Only the stored
/// Service's count: whatever a write says of them is overwritten.
#[derive(Clone, Default, PartialEq)]
pub struct Ledger {
    pub assignment: Option<Assignment>,
    pub held: Option<Held>,
    pub proposal: Option<Proposal>,
}

impl Ledger {
    /// Each key, and its value unless it is left out.
    pub fn annotations(&self) -> [(&'static str, Option<String>); 3] {
        [
            (ASSIGNED, self.assignment.clone().map(String::from)),
            (HELD, self.held.as_ref().map(Held::to_string)),
            (PROPOSED, self.proposal.as_ref().map(Proposal::to_string)),
        ]
    }

    pub fn is_pending(&self) -> bool {
        self.assignment == Some(Assignment::Pending)
    }

    /// Whether k3s has to come back to the Service, which it does for want of its finalizer.
    pub fn leaves_the_finalizer_out(&self) -> bool {
        self.proposal.is_some() || self.is_pending()
    }

    pub fn assigned(&self) -> &[IpAddr] {
        Assignment::addresses(self.assignment.as_ref())
    }

    pub fn proposed(&self) -> &[IpAddr] {
        self.proposal.as_ref().map_or(&[], |proposal| &proposal.addresses)
    }

    pub fn copy_of(&self) -> Option<&Assignment> {
        self.proposal.as_ref()?.copy_of.as_ref()
    }

    pub fn tries(&self) -> u32 {
        self.proposal.as_ref().map_or(0, |proposal| proposal.tries)
    }
}

#[derive(Clone, PartialEq)]
pub enum Assignment {
    /// What the pool or a partner gave. Never empty.
    Addresses(Vec<IpAddr>),
    /// It waits for a free address, or for the one that it names.
    Pending,
    /// It names its addresses, and must not fall back to the nodes' if it may not have them.
    Pinned,
    /// It is from before the pool, although it no longer looks that way.
    Nodes,
}

/// All that a partner may pin, in each family. A longer list is forged.
const MAX_ADDRESSES: usize = 32;

impl Assignment {
    pub fn addresses(assignment: Option<&Self>) -> &[IpAddr] {
        if let Some(Self::Addresses(addresses)) = assignment { addresses } else { &[] }
    }
}

/// What makes no sense is pending, and so answers nowhere.
impl From<String> for Assignment {
    fn from(text: String) -> Self {
        match text.as_str() {
            "pinned" => Self::Pinned,
            "nodes" => Self::Nodes,
            list => match addresses_in(list) {
                addresses if !(1..=MAX_ADDRESSES).contains(&addresses.len()) => Self::Pending,
                addresses => Self::Addresses(addresses),
            },
        }
    }
}

impl From<Assignment> for String {
    fn from(assignment: Assignment) -> Self {
        match assignment {
            Assignment::Addresses(addresses) => joined(&addresses),
            Assignment::Pending => "pending".into(),
            Assignment::Pinned => "pinned".into(),
            Assignment::Nodes => "nodes".into(),
        }
    }
}

/// The addresses and ports that a Service has been granted: `192.0.2.241 on TCP/80`, or `none`.
///
/// An edit can be stored while the policy is down. This then tells who had a port first.
#[derive(Clone, Default, PartialEq)]
pub struct Held {
    pub addresses: Vec<IpAddr>,
    pub ports: Ports,
}

impl Held {
    pub fn parse(text: &str) -> Self {
        let (addresses, ports) = text.split_once(" on ").unwrap_or_default();
        Self { addresses: addresses_in(addresses), ports: Ports::parse(ports) }
    }
}

impl Display for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.addresses[..] {
            [] => f.write_str("none"),
            addresses => write!(f, "{} on {}", joined(addresses), self.ports),
        }
    }
}

/// Addresses that a Service is about to get: `192.0.2.241 (try 1)`. With none, it only calls k3s
/// back, which looks at a Service again whenever an annotation changes.
#[derive(Clone, PartialEq)]
pub struct Proposal {
    pub addresses: Vec<IpAddr>,
    pub tries: u32,
    /// What `assigned` said in the manifest, if the Service was made from a copy of a stored one.
    pub copy_of: Option<Assignment>,
}

impl Proposal {
    pub fn parse(text: &str) -> Option<Self> {
        let (list, rest) = text.strip_suffix(')')?.split_once("(try ")?;
        let (tries, copy_of) =
            rest.split_once(", copy of ").map_or((rest, None), |(tries, it)| (tries, Some(it)));
        let copy_of = copy_of.map(|text| text.to_owned().into());
        Some(Self { addresses: addresses_in(list), tries: tries.parse().ok()?, copy_of })
    }
}

impl Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let copy_of = self.copy_of.clone().map(|it| format!(", copy of {}", String::from(it)));
        write!(f, "{} (try {}{})", joined(&self.addresses), self.tries, copy_of.unwrap_or_default())
    }
}
