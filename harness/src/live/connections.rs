//! Whether what answered from here before a change still does.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;

use super::session::{Progress, Session};
use super::site::Reply;
use crate::objects::{Key, Protocol};
use crate::plan::{Path, Plan};
use crate::text::some_of;
use crate::traffic::Origin;

/// For the status, kube-proxy and the check of policy Local to follow a new pod.
const TIME_TO_FOLLOW: Duration = Duration::from_secs(30);

/// The paths of a Service that can be tried from outside its nodes, and without sending anything.
pub fn dialable<'a>(
    plan: &'a Plan,
    service: &'a Key,
) -> impl Iterator<Item = (SocketAddr, &'a Path)> {
    let paths = plan.paths.iter().filter(move |path| path.service == *service);
    let paths =
        paths.filter(|path| path.from == Origin::Client && path.port.protocol == Protocol::Tcp);
    paths.map(|path| (SocketAddr::new(path.address, path.port.port), path))
}

/// The targets that answer now, of those that the plan says will go on doing so.
pub fn answering(session: &mut Session<'_>, plan: &Plan, service: &Key) -> Vec<SocketAddr> {
    let served = dialable(plan, service).filter(|(_, path)| path.after.is_served());
    let targets = Vec::from_iter(served.map(|(target, _)| target).collect::<BTreeSet<_>>());
    with_reply(session, &targets, |reply| reply == Reply::Answered)
}

pub fn await_answers(session: &mut Session<'_>, targets: &[SocketAddr]) -> Result<()> {
    let mut missing = targets.to_vec();
    session.wait_at_most(TIME_TO_FOLLOW, |session| {
        missing = with_reply(session, &missing, |reply| reply != Reply::Answered);
        Ok(match missing.is_empty() {
            true => Progress::Done(()),
            false => Progress::Waiting(format!(
                "no answer yet from {}, which answered before",
                some_of(&missing, 4)
            )),
        })
    })
}

fn with_reply(
    session: &mut Session<'_>,
    targets: &[SocketAddr],
    keep: fn(Reply) -> bool,
) -> Vec<SocketAddr> {
    let dialled = targets.iter().zip(session.site.dial(targets));
    dialled.filter(|(_, dialled)| keep(dialled.reply)).map(|(target, _)| *target).collect()
}
