//! Whether a node answers for each address, another could, and only Services answer there.

use super::findings::Verification;
use crate::live::session::{Result, Session};
use crate::live::site::Reply;
use crate::live::state::node_leases;
use crate::network::{Concern, Needs};
use crate::snapshot::Snapshot;
use crate::text::some_of;

pub fn check(
    session: &mut Session<'_>,
    needs: &Needs<'_>,
    snapshot: &Snapshot,
    verification: &mut Verification,
) -> Result<()> {
    let (leases, mut concerns) = match node_leases::read(session) {
        Err(error) if error.is_forbidden() => {
            let unknown = Concern::Unknown("you may not list the nodes' Leases".into());
            (Vec::new(), Vec::from_iter(needs.blocks().next().map(|_| unknown)))
        }
        leases => {
            let leases = leases?;
            let concerns = needs.audit(&leases);
            (leases, concerns)
        }
    };

    let has_files = needs.has_files(&leases);
    let targets = needs.closed_ports(snapshot, has_files);
    let dialled = targets.iter().zip(session.site.dial(&targets));
    let open = Vec::from_iter(dialled.filter(|it| it.1.reply == Reply::Answered).map(|it| it.0));
    if !open.is_empty() {
        let remedy = match leases.is_empty() {
            true => "install the files of svclb network, which close such ports",
            false => {
                "svclb-node opens no such port, so take the address off that node's interfaces"
            }
        };
        let open = some_of(open, 6);
        let what = format!("a node answers at {open}, where no Service is");
        concerns.push(Concern::broken(what, remedy));
    }
    concerns.into_iter().for_each(|concern| verification.add(None, "network", concern));
    Ok(())
}
