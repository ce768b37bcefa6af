//! How long a silent UDP session lives.
//!
//! UDP has no close, so only a timeout frees a session, and a port takes as many new clients a
//! second as its sessions divided by that timeout. Ending a session at its first answer would
//! suit DNS, and cut a tunnel on the same port in half.

use crate::data_plane::inputs::Inputs;
use crate::model::net::Port;

/// By this time the node's conntrack has forgotten the client anyway.
const LONGEST: u32 = 120;

pub fn seconds(inputs: &Inputs<'_>, port: Port) -> u32 {
    let chosen = inputs.choice.udp_timeout.iter().find(|(it, _)| *it == port);
    let usual = match port.get() {
        _ if inputs.facts.tunnel_ports.contains(&port) => LONGEST,
        // DNS, NTP, SNMP traps, syslog and StatsD: each message may come from a new port.
        53 | 123 | 162 | 514 | 8125 => 3,
        // QUIC's usual idle timeout. A connection that sleeps longer survives a new source port.
        443 | 853 | 8443 => 30,
        _ => LONGEST,
    };
    chosen.map_or(usual, |(_, seconds)| *seconds).min(inputs.settings.idle_timeout_seconds)
}
