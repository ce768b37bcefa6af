//! The nodes' settings, from the flags.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use svclb_node::Settings;
use svclb_policy::pools::Announce;

use super::block::Block;
use super::needs::Needs;
use super::options::Options;
use crate::host::Policy;
use crate::objects::Key;
use crate::text::some_of;

pub fn of(needs: &Needs<'_>, policy: &Policy, options: &Options) -> Result<Settings> {
    let blocks = Vec::from_iter(needs.blocks().chain(options.also.iter().copied()));
    check(&blocks, needs, options)?;
    // A flag names an entry by any of its addresses.
    let entries = |named: Block| {
        blocks.iter().filter(move |it| it.overlaps(named)).flat_map(|block| block.cidrs())
    };
    let mut settings = Settings::default();
    settings.namespace = policy.namespace().into();
    settings.policy = Settings::part_of(policy.settings());
    settings.also = options.also.iter().flat_map(|block| block.cidrs()).collect();
    settings.routed = options.routed.iter().copied().flat_map(entries).collect();
    for interface in &options.interface {
        settings.interfaces.extend(entries(interface.block).map(|it| (it, interface.name.clone())));
    }
    let moved =
        needs.hosts.nodes.values().filter_map(|node| node.arg("data-dir").or(node.arg("d")));
    settings.data_dirs.splice(0..0, BTreeSet::from_iter(moved.map(PathBuf::from)));
    Ok(settings)
}

fn check(blocks: &[Block], needs: &Needs<'_>, options: &Options) -> Result<()> {
    ensure!(
        !blocks.is_empty(),
        "the settings have no addressPool and no pools, so the nodes have nothing to answer for: \
         pass --settings"
    );
    for node in needs.hosts.nodes.values() {
        for address in node.internal.iter().chain(&node.external) {
            if let Some(block) = blocks.iter().find(|block| block.contains(*address)) {
                bail!(
                    "{block} includes {address}, the address of {}, and a Service that got it \
                     would lock you out: leave that address out",
                    node.name
                );
            }
        }
    }
    needs.check_api_addresses(blocks)?;
    for named in options.interface.iter().map(|it| &it.block).chain(&options.routed) {
        ensure!(
            blocks.iter().any(|block| block.overlaps(*named)),
            "{named} is not in the pool: expected an address of {}",
            some_of(blocks, 8)
        );
    }
    Ok(())
}

/// What the nodes will not do, although one might think so.
pub fn warnings(needs: &Needs<'_>, settings: &Settings) -> Vec<String> {
    let is_in = |ranges: &[IpNet], address: &IpAddr| ranges.iter().any(|it| it.contains(address));
    let (mut outside, mut routed) = (BTreeSet::<&Key>::new(), BTreeSet::new());
    for (address, tenants) in &needs.addresses {
        let pool = needs.pools.of(*address);
        let is_a_nodes = needs.hosts.nodes.values().any(|node| node.internal.contains(address));
        if pool.is_none() && !is_in(&settings.also, address) && !is_a_nodes {
            outside.extend(&tenants.services);
        }
        let is_routed = pool.is_some_and(|pool| matches!(pool.announce, Announce::Routed));
        if (is_routed || is_in(&settings.routed, address)) && needs.hosts.nodes.len() > 1 {
            routed.extend(&tenants.local);
        }
    }
    let warnings = [
        (
            outside,
            "the files leave out addresses that are not in the pool. If nothing else holds them, \
             pass --also",
        ),
        (
            routed,
            "a routed address cannot follow its backends, so keep one on the node that it is \
             routed to",
        ),
    ];
    let warnings = warnings.into_iter().filter(|(services, _)| !services.is_empty());
    warnings.map(|(services, what)| format!("{}: {what}", some_of(services, 8))).collect()
}
