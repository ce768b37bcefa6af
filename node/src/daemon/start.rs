//! What a process needs before it may decide anything.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::status::Status;
use super::watchdog::Watchdog;
use crate::Settings;
use crate::api::watch;
use crate::kernel::Kernel;
use crate::model::cluster::{Cluster, Node, Objects};
use crate::model::host::{Host, LinkId};
use crate::model::stance::Term;
use crate::store::Stored;

/// What the last process left. With it, the next one needs no API server.
#[derive(Serialize, Deserialize)]
pub struct State<C> {
    pub node: String,
    pub held: BTreeMap<IpAddr, (Term, LinkId)>,
    pub cluster: C,
}

impl State<Option<Cluster>> {
    /// Another release may have stored the cluster in another form. The addresses then stay as they
    /// are until the API server has answered.
    pub fn resume() -> Option<Self> {
        let State { node, held, cluster } = Stored::State.read::<State<Box<RawValue>>>()?;
        let cluster: Option<Cluster> = serde_json::from_str(cluster.get()).ok();
        let was_renamed = cluster.as_ref().is_some_and(|it| !it.nodes.contains_key(&node));
        (!was_renamed).then_some(Self { node, held, cluster })
    }
}

/// Waits until the API server says which Node this machine is.
pub fn await_own_name(settings: &Settings, kernel: &mut Kernel, watchdog: &Watchdog) -> String {
    let mut status = Status { process: std::process::id(), ..Status::default() };
    loop {
        watchdog.pet();
        let name = kernel.read_tables().and_then(|()| own_name(settings, kernel.host()));
        match name {
            Ok(name) => return name,
            Err(error) => status.wait_for(format!("its Node: {error:#}")),
        }
        thread::sleep(Duration::from_millis(500));
    }
}

pub fn own_name(settings: &Settings, host: &Host) -> Result<String> {
    let hostname = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    identify(&watch::list_nodes(settings)?, host, hostname.trim())
        .context("no Node has an address of this machine as its InternalIP")
}

/// The files are the same on every node, so a node knows itself by its address. The host name only
/// decides between that and a Node that an earlier machine with the address has left behind.
fn identify(nodes: &Objects<Node>, host: &Host, hostname: &str) -> Option<String> {
    let ours = nodes.iter().filter(|(_, it)| it.internal.iter().any(|it| host.has_address(*it)));
    ours.map(|(name, _)| name).max_by_key(|name| name.eq_ignore_ascii_case(hostname)).cloned()
}

impl Status {
    /// Says what keeps the program from starting, if that is news.
    pub fn wait_for(&mut self, what: String) {
        if self.awaits.as_ref() != Some(&what) {
            eprintln!("waiting for {what}");
            self.awaits = Some(what);
            Stored::Status.write(self).ok();
        }
    }
}
