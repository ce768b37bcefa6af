//! `svclb status`: who has which address, and who waits. It only lists objects, and connects to no
//! Service.

mod overview;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use anyhow::Context;
use ipnet::{IpAddrRange, Ipv4AddrRange, Ipv6AddrRange};
use k8s_openapi::api::core::v1 as core;
use svclb_policy::Code;
use svclb_policy::pools::{Announce, Pool, Pools};

pub use self::overview::Overview;
use self::overview::{MOST_FREE, Served, Usage, Waiting};
use super::session::{Error, Result, Session};
use super::site::{MARK, Resource};
use super::state::{Inventory, Policies, node_leases};
use crate::cluster::ADMIN;
use crate::host::Policy;
use crate::network::NodeLease;
use crate::objects::Service;

/// Changes nothing. The installed policy's settings replace those of `policy`.
pub fn status(session: &mut Session<'_>, policy: &Policy) -> anyhow::Result<Overview> {
    read(session, policy).map_err(Error::report)
}

fn read(session: &mut Session<'_>, policy: &Policy) -> Result<Overview> {
    let policy = Policies::read(session)?.configure(policy)?;
    let policy = policy.context("the policy is not installed: run svclb install")?;
    let pools = Pools::from_settings(&policy.settings().to_string()).map_err(anyhow::Error::msg)?;
    let mut leases = match node_leases::read(session) {
        Err(error) if error.is_forbidden() => Vec::new(),
        leases => leases?,
    };
    leases.retain(|lease| lease.is_current);

    let services = session.list::<core::Service>("", "")?;
    let taken = BTreeSet::from_iter(services.iter().flat_map(claims));
    let balancers = services.iter().filter(|it| it.wants_servicelb());
    let (without, with): (Vec<_>, Vec<_>) = balancers.partition(|it| it.ingress().is_empty());
    let mut addresses = Vec::from_iter(with.iter().flat_map(|it| served(it, &pools, &leases)));
    addresses.sort_by_key(|it| (it.pool.is_none(), it.address.parse::<IpAddr>().ok()));
    Ok(Overview {
        pools: pools.iter().flat_map(|pool| usage(pool, &taken)).collect(),
        addresses,
        waiting: waiting(session, &policy, &without)?,
    })
}

/// The addresses that no pool will hand to another Service.
fn claims(service: &Service) -> Vec<IpAddr> {
    let mut all = service.external_ips();
    if service.is_load_balancer() {
        all.extend(service.listed().filter_map(|it| it.parse::<IpAddr>().ok()));
        all.extend([service.held(), service.assigned()].concat());
    }
    all
}

/// One for each family that the pool has, since each runs out by itself.
fn usage(pool: &Pool, taken: &BTreeSet<IpAddr>) -> Vec<Usage> {
    let (v4, v6): (Vec<_>, Vec<_>) = pool.ranges().partition(|it| it.start().is_ipv4());
    let of_a_family = |ranges: Vec<RangeInclusive<IpAddr>>| {
        let is_free = |address: &IpAddr| pool.hands_out(*address) && !taken.contains(address);
        // The ranges of one pool may overlap.
        let free = ranges.iter().flat_map(|it| each(it).filter(is_free).take(MOST_FREE));
        Usage {
            name: pool.name.clone(),
            used: taken.iter().filter(|it| ranges.iter().any(|range| range.contains(*it))).count(),
            free: BTreeSet::from_iter(free).len().min(MOST_FREE),
            ranges: ranges.iter().map(|it| format!("{}-{}", it.start(), it.end())).collect(),
        }
    };
    [v4, v6].into_iter().filter(|ranges| !ranges.is_empty()).map(of_a_family).collect()
}

fn each(range: &RangeInclusive<IpAddr>) -> impl Iterator<Item = IpAddr> {
    let all: Option<IpAddrRange> = match range.clone().into_inner() {
        (IpAddr::V4(first), IpAddr::V4(last)) => Some(Ipv4AddrRange::new(first, last).into()),
        (IpAddr::V6(first), IpAddr::V6(last)) => Some(Ipv6AddrRange::new(first, last).into()),
        _ => None,
    };
    all.into_iter().flatten()
}

fn served(service: &Service, pools: &Pools, leases: &[NodeLease]) -> Vec<Served> {
    let entry = |listed: &str| {
        let pooled = listed.parse().ok().and_then(|address| Some((address, pools.of(address)?)));
        let is_reported = |pool: &Pool| pool.announce != Announce::None && !leases.is_empty();
        let reported = pooled.filter(|(_, pool)| is_reported(pool));
        Served {
            address: listed.to_owned(),
            pool: pooled.map(|(_, pool)| pool.name.clone()),
            service: service.key(),
            ports: service.ports().map(|(port, _)| port.to_string()).collect(),
            data_plane: service.label(MARK).unwrap_or("klipper").to_owned(),
            nodes: reported.map(|(address, _)| holders(address, leases)),
        }
    };
    service.listed().map(entry).collect()
}

fn holders(address: IpAddr, leases: &[NodeLease]) -> Vec<String> {
    let holds =
        |it: &&NodeLease| it.report.held.contains(&address) || it.report.routed.contains(&address);
    leases.iter().filter(holds).map(|it| it.node.clone()).collect()
}

/// A Service does not store why it waits, so the policy is asked here.
fn waiting(
    session: &mut Session<'_>,
    policy: &Policy,
    services: &[&Service],
) -> Result<Vec<Waiting>> {
    if services.is_empty() {
        return Ok(Vec::new());
    }
    let cluster = Inventory::read(session)?.snapshot(policy.namespace()).unsettled()?;
    let (policy, reasons) = policy.noting_reasons();
    let entry = |service: &&Service| {
        cluster.review(&policy, ADMIN, service.json.clone(), Some(&service.json));
        let wait = reasons.take().into_values().flatten().find(|it| it.code == Code::Waits);
        let reason = match &wait {
            Some(wait) => &*wait.cause,
            None if service.is_pending() => "k3s has not tried again yet",
            None if service.is_held_back() => {
                "k3s has not taken it yet, as while the latch holds it back: run svclb verify"
            }
            None => "it has no Ready pod or backend: run svclb verify",
        };
        Waiting { service: service.key(), reason: reason.to_owned() }
    };
    Ok(services.iter().map(entry).collect())
}
