//! Reads `nginx.conf`: today's, and the one for each port that a stored DaemonSet may still hold.

use ipnet::IpNet;

use super::config::{Listener, Proxy};

pub fn read(text: &str) -> Proxy {
    let (mut proxy, mut ranges) = (Proxy::default(), Vec::<IpNet>::new());
    // What the stream block allows in IPv4 and in IPv6, for the servers that follow.
    let mut inherited: [Option<Vec<IpNet>>; 2] = [None, None];
    for statement in text.split([';', '{', '}']) {
        let words: Vec<&str> = statement.split_whitespace().collect();
        match (&words[..], proxy.listeners.last_mut()) {
            (["listen", address, "udp"], _) => proxy.listeners.extend(
                Listener::at(address)
                    .map(|it| Listener { allowed: inherited[usize::from(it.ipv6)].clone(), ..it }),
            ),
            (["allow", range], _) => ranges.extend(range.parse::<IpNet>()),
            (["deny", "all"], Some(listener)) => {
                listener.allowed = Some(std::mem::take(&mut ranges))
            }
            (["deny", family], None) => {
                inherited[usize::from(family.contains(':'))] = Some(std::mem::take(&mut ranges))
            }
            (["proxy_pass", upstream], Some(listener)) => listener.upstream = (*upstream).into(),
            _ => {}
        }
    }
    proxy
}
