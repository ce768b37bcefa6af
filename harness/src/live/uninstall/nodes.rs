//! The nodes' part of an uninstall.

use crate::live::change::machines;
use crate::live::session::{Refusal, Result, Session};
use crate::live::site::{NodeError, Task};
use crate::live::state::node_leases;
use crate::network::{Hosts, Setup};
use crate::objects::Node;
use crate::text::some_of;
use crate::traffic::Guard;

/// The nodes that have our files.
#[derive(Default)]
pub struct Equipped {
    reached: Vec<Node>,
    others: Vec<String>,
}

impl Equipped {
    pub fn find(session: &mut Session<'_>, hosts: Hosts) -> Result<Self> {
        let leases = match node_leases::read(session) {
            Err(error) if error.is_forbidden() => Vec::new(),
            leases => leases?,
        };
        let has_files =
            |it: &Node| Guard::is_on(it) || leases.iter().any(|own| own.node == it.name);
        let mut found = Self::default();
        for node in hosts.nodes.into_values().filter(has_files) {
            match (!node.not_ready).then(|| session.site.on_node(&node, Task::Reach)) {
                Some(Ok(_)) => found.reached.push(node),
                Some(Err(NodeError::OutOfReach)) | None => found.others.push(node.name),
                Some(Err(cause)) => return Err(Refusal::Node(node.name, cause).into()),
            }
        }
        Ok(found)
    }

    /// Whether this run has no node to change.
    pub fn is_idle(&self) -> bool {
        self.reached.is_empty()
    }

    pub fn describe(&self) -> Option<String> {
        let names = some_of(self.reached.iter().map(|node| &node.name), 8);
        (!self.is_idle()).then(|| format!("svclb-node will be taken off {names}."))
    }

    pub fn remove(&self, session: &mut Session<'_>) -> Result<()> {
        self.reached.iter().try_for_each(|node| machines::remove(session, node))
    }

    pub fn is_complete(&self) -> bool {
        self.others.is_empty()
    }

    /// Says what is left to do on the other nodes, and how.
    pub fn report(&self, session: &mut Session<'_>) {
        if !self.is_complete() {
            let names = some_of(&self.others, 8);
            session.warn(format_args!("Our files are still on {names}. Pass --ssh, or run:"));
            session.operator.show(&Setup::removal_commands(&self.others));
        }
    }
}
