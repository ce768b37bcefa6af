//! Finds out who uses a pool's addresses already.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::preflight;
use crate::kernel::lan::Lan;
use crate::model::host::{Host, LinkId};
use crate::model::pools::Pools;
use crate::{Check, Installed, Settings};

/// Of each range. The policy begins its search among as many.
const MOST_ADDRESSES: usize = 256;
/// A sleeping Wi-Fi client may miss one question.
const ROUNDS: u32 = 2;
const PATIENCE: Duration = Duration::from_millis(500);

/// Goes by the pools of `settings`, which the cluster may not have yet.
pub fn take(settings: &Settings, installed: Installed) -> Result<Check> {
    let (kernel, watch) = preflight::connect(settings)?;
    let pools = Pools::new(&settings.policy, settings).map_err(|why| anyhow!("pools: {why}"))?;
    let api_servers = watch.view().cluster.api_servers().filter(|it| pools.contains(*it)).collect();
    let host = kernel.host();
    let with_link = |address| {
        let terms = pools.terms(address).filter(|terms| !terms.is_routed)?;
        let link = terms.interface.map_or(host.link_to(address), |name| host.link_named(name))?;
        Some((address, link))
    };
    let asked = pools.first_addresses(MOST_ADDRESSES).filter_map(with_link).collect();
    Ok(Check { installed, api_servers, answered: ask(host, &asked)? })
}

fn ask(host: &Host, asked: &BTreeMap<IpAddr, LinkId>) -> Result<BTreeMap<IpAddr, String>> {
    let (lan, (sender, heard)) = (Lan::open()?, mpsc::channel());
    for mut ear in lan.ears()? {
        let sender = sender.clone();
        // It ends with the process.
        thread::spawn(move || while ear.listen().is_ok_and(|it| sender.send(it).is_ok()) {});
    }
    let mut answered = BTreeMap::new();
    for _ in 0..ROUNDS {
        for (address, link) in asked {
            // An interface that cannot send has nobody behind it.
            lan.ask(host, *link, *address).ok();
        }
        let end = Instant::now() + PATIENCE;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let sighting = heard.recv_timeout(left).ok().flatten();
            let sighting = sighting.filter(|it| asked.contains_key(&it.address));
            answered.extend(sighting.map(|it| (it.address, it.mac.to_string())));
        }
    }
    Ok(answered)
}
