//! Our nftables table.
//!
//! No address is ever local to the node, so its own listeners, its node ports and other pods' host
//! ports cannot answer on one, with or without this table. The table only adds: the way to an svclb
//! pod, ping, and a refusal in place of silence.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::IpAddr;

use crate::decide::offer::Forward;
use crate::model::cluster::Protocol;

pub const TABLE: &str = "svclb_node";

#[derive(Clone, Default, PartialEq)]
pub struct Rules {
    /// The addresses that this node serves, each with its ways to svclb pods.
    pub served: BTreeMap<IpAddr, Vec<Forward>>,
    /// The first and last address of each range that a router sends here.
    pub routed: Vec<(IpAddr, IpAddr)>,
}

/// A script that deletes the table, whether or not it is there.
pub fn deletion() -> String {
    format!("table inet {TABLE}\ndelete table inet {TABLE}\n")
}

impl Rules {
    /// A script that replaces the table in one transaction.
    pub fn script(&self) -> String {
        let served = |is_ipv4| elements(self.served.keys().filter(|it| it.is_ipv4() == is_ipv4));
        let (deletion, served4, served6) = (deletion(), served(true), served(false));
        let (forwards, bounces) = (self.forwards(), self.bounces());
        format!(
            "\
{deletion}table inet {TABLE} {{
    set served4 {{ type ipv4_addr;{served4} }}
    set served6 {{ type ipv6_addr;{served6} }}
    chain prerouting {{ type nat hook prerouting priority -105; jump translate; }}
    chain output {{ type nat hook output priority -105; jump translate; }}
    chain translate {{
        ip daddr @served4 icmp type echo-request redirect
        ip6 daddr @served6 icmpv6 type echo-request redirect
{forwards}    }}

    # A Service's packets have another destination by now.
    chain forward {{ type filter hook forward priority -10; jump unserved; }}
    chain outgoing {{ type filter hook output priority -10; jump unserved; }}
    chain unserved {{
        ip daddr @served4 jump refuse
        ip6 daddr @served6 jump refuse
    }}
    chain refuse {{
        meta l4proto {{ icmp, ipv6-icmp }} accept
        meta l4proto tcp reject with tcp reset
        reject
    }}
{bounces}}}
"
        )
    }

    fn forwards(&self) -> String {
        let mut lines = String::new();
        for (address, forwards) in &self.served {
            for Forward { ports, pod } in forwards {
                let mut by_protocol: BTreeMap<Protocol, BTreeSet<u16>> = BTreeMap::new();
                for port in ports {
                    by_protocol.entry(port.protocol).or_default().insert(port.number);
                }
                for (protocol, numbers) in by_protocol {
                    let (ip, numbers) = (keyword(*address), list(numbers));
                    lines += &format!(
                        "        {ip} daddr {address} {protocol} dport {{ {numbers} }} dnat {ip} to {pod}\n"
                    );
                }
            }
        }
        lines
    }

    /// What no Service takes of a routed range would otherwise go back and forth to the router.
    fn bounces(&self) -> String {
        let rule = |&(first, last): &(IpAddr, IpAddr)| {
            let range = if first == last { first.to_string() } else { format!("{first}-{last}") };
            format!("        {} daddr {range} fib daddr . iif oif exists drop\n", keyword(first))
        };
        match &*String::from_iter(self.routed.iter().map(rule)) {
            "" => String::new(),
            rules => format!(
                "    chain routed {{\n        type filter hook prerouting priority -90\n        \
                 ip daddr @served4 accept\n        ip6 daddr @served6 accept\n{rules}    }}\n"
            ),
        }
    }
}

fn keyword(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "ip" } else { "ip6" }
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

/// nft takes no empty list.
fn elements(items: impl IntoIterator<Item = impl Display>) -> String {
    match &*list(items) {
        "" => String::new(),
        list => format!(" elements = {{ {list} }};"),
    }
}
