//! The part of a world that is there for the checks alone.

use std::net::IpAddr;

/// What the checks remember of one Service.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Memory {
    /// The addresses that it has been served on, and that no edit has given up.
    pub owed: Vec<IpAddr>,
    /// Where it was last served, which is kept for it while a new port makes it wait.
    pub last_served: Vec<IpAddr>,
    /// The policy has let it have addresses of its own, and its owner has not asked for `nodes` since.
    pub has_left_the_nodes: bool,
    /// The addresses that anything its owner ever wrote would let it have.
    pub allowed: Vec<IpAddr>,
    pub asked_to_leave: bool,
    pub has_pinned: bool,
    /// Its ports or families have changed where the policy could not see all that this would do.
    pub took_a_risk: bool,
    /// It may need one more write, which k3s makes only if a pod or a backend changes. The known gaps
    /// in `docs/limits.md` say when. Only the checks at rest heed this.
    pub missed_a_write: bool,
    /// Another Service has been in the way of its pin. While it runs, nothing tells it when that ends.
    pub met_a_rival: bool,
}
