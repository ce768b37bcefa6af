//! What `setup install` makes sure of before it changes anything.

use std::net::IpAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use ipnet::IpNet;

use crate::Settings;
use crate::api::watch::Watch;
use crate::daemon::start::own_name;
use crate::kernel::Kernel;
use crate::model::cluster::{Cluster, IpMode};
use crate::model::pools::Pools;

const PATIENCE: Duration = Duration::from_secs(20);

/// `answered` is what the installed files answer for, perhaps beyond the pools.
pub fn check(settings: &Settings, answered: &[IpNet]) -> Result<()> {
    let (_, watch) = connect(settings)?;
    check_services(&watch.view().cluster, settings, answered)
}

/// Fails unless the kernel will do, and this node can read the cluster.
pub fn connect(settings: &Settings) -> Result<(Kernel, Watch)> {
    let kernel = Kernel::open(&settings.data_dirs)?;
    kernel.check()?;
    let node = own_name(settings, kernel.host())?;
    let (watch, start) = (Watch::start(Cluster::default(), settings, &node, || {}), Instant::now());
    while !watch.view().is_complete() {
        let failure = watch.view().failures.values().next().cloned();
        let why = failure.unwrap_or("it is too slow".into());
        ensure!(start.elapsed() < PATIENCE, "cannot read the cluster: {why}");
        thread::sleep(Duration::from_millis(20));
    }
    Ok((kernel, watch))
}

/// Refuses to take down an address that is served today.
fn check_services(cluster: &Cluster, settings: &Settings, answered: &[IpNet]) -> Result<()> {
    let policy = cluster.policy.as_ref().unwrap_or(&settings.policy);
    let pools = Pools::new(policy, settings).map_err(|why| anyhow!("the policy's pools: {why}"))?;
    let is_answered = |address: IpAddr| answered.iter().any(|range| range.contains(&address));
    for (name, service) in &cluster.services {
        for &(address, mode) in &service.granted {
            if is_answered(address) && !pools.contains(address) {
                bail!(
                    "this node answers for {address} of {name}, and the new files would not: run \
                     svclb network again with --also {address}, or run setup remove first"
                );
            }
            let needs_pods = mode == IpMode::Proxy && pools.terms(address).is_some();
            ensure!(
                !(needs_pods && cluster.forbidden.contains("pods")),
                "{name} needs its svclb pod, and this node may not list those yet: first run \
                 kubectl apply on the access.yaml of svclb network"
            );
        }
    }
    Ok(())
}
