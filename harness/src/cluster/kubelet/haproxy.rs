//! Reads `haproxy.cfg`: today's, and the one for each port that a stored DaemonSet may still hold.

use std::collections::{HashMap, HashSet};

use ipnet::IpNet;

use super::config::{Listener, Proxy, Route};

/// A section's first line, and the words of each other line.
#[derive(Default)]
struct Section<'a> {
    kind: &'a str,
    name: &'a str,
    lines: Vec<Vec<&'a str>>,
}

impl<'a> Section<'a> {
    /// The rest of each line that starts with these words.
    fn after<'s>(&'s self, start: &'s [&'a str]) -> impl Iterator<Item = &'s [&'a str]> {
        self.lines.iter().filter_map(move |line| line.strip_prefix(start))
    }

    /// The word that follows these.
    fn value(&self, start: &[&'a str]) -> Option<&'a str> {
        self.after(start).find_map(|rest| rest.first().copied())
    }

    /// The sources that its rules let in on a socket, if not all.
    fn allowed(&self, socket: &str) -> Option<Vec<IpNet>> {
        let acl =
            self.after(&["tcp-request", "connection", "reject"]).find_map(|rule| match rule {
                [] => Some(""),
                ["unless", acl] => Some(*acl),
                ["if", "{", "so_name", name, "}", acl @ ..] if *name == socket => {
                    Some(acl.first().map_or("", |acl| acl.trim_start_matches('!')))
                }
                _ => None,
            })?;
        Some(
            self.after(&["acl", acl, "src"])
                .flatten()
                .filter_map(|range| range.parse().ok())
                .collect(),
        )
    }
}

fn sections(text: &str) -> Vec<Section<'_>> {
    let mut sections: Vec<Section<'_>> = Vec::new();
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let words: Vec<&str> = line.split_whitespace().collect();
        match (&words[..], sections.last_mut()) {
            ([], _) => {}
            (_, Some(section)) if line.starts_with(' ') => section.lines.push(words),
            ([kind, rest @ ..], _) => sections.push(Section {
                kind,
                name: rest.first().unwrap_or(&""),
                lines: Vec::new(),
            }),
        }
    }
    sections
}

fn port_of(address: &str) -> Option<u16> {
    address.rsplit_once(':')?.1.parse().ok()
}

pub fn read(text: &str) -> Proxy {
    let sections = sections(text);
    let by_name: HashMap<_, _> = sections.iter().map(|it| ((it.kind, it.name), it)).collect();
    let commands = sections.iter().flat_map(|section| section.after(&["tcp-check", "send-lf"]));
    let obeying: HashSet<&str> =
        commands.flatten().filter_map(|word| Some(word.split_once(';')?.0)).collect();

    let mut proxy = Proxy::default();
    for section in &sections {
        match (section.kind, section.name) {
            ("frontend", "health") => {
                proxy.health_port = section.value(&["bind"]).and_then(port_of)
            }
            ("frontend", name) => {
                let backend = by_name
                    .get(&("backend", section.value(&["default_backend"]).unwrap_or_default()));
                if let Some((rules, backend)) = by_name.get(&("defaults", "port")).zip(backend) {
                    proxy.listeners.extend(listeners(
                        section,
                        rules,
                        backend,
                        obeying.contains(name),
                    ));
                }
            }
            ("listen", _) => {
                let checks =
                    section.value(&["tcp-request", "connection", "reject", "if"]).is_some();
                proxy.listeners.extend(listeners(section, section, section, checks));
            }
            _ => {
                let node = section.value(&["server", "node"]).and_then(port_of);
                proxy.node_check_port = node.or(proxy.node_check_port);
                proxy.routes.extend(route(section));
            }
        }
    }
    proxy
}

fn listeners(
    frontend: &Section<'_>,
    rules: &Section<'_>,
    backend: &Section<'_>,
    checks_node: bool,
) -> Vec<Listener> {
    let listener = |bind: &[&str]| {
        let listener = Listener::at(bind.first()?)?;
        let socket = bind.get(2).copied().unwrap_or("service");
        let server = backend
            .after(&["server"])
            .find(|server| server.first() == Some(&socket))
            .unwrap_or_default();
        // A server without a port gets the one that the client dialled.
        let upstream = match server.get(1).copied().unwrap_or_default() {
            address if port_of(address).is_some() => address.to_owned(),
            address => format!("{address}:{}", listener.port),
        };
        let tells_address = frontend.value(&["http-request"]).is_some()
            || server.iter().any(|word| word.starts_with("send-proxy"));
        Some(Listener {
            allowed: rules.allowed(socket),
            checks_node,
            upstream,
            tells_address,
            ..listener
        })
    };
    frontend.after(&["bind"]).filter_map(listener).collect()
}

fn route(backend: &Section<'_>) -> Option<Route> {
    if backend.value(&["http-request", "set-dst"]).is_some() {
        return Some(Route { prefix: "*".into(), target: None });
    }
    let target = backend.after(&["server-template"]).find_map(|words| words.get(2).copied())?;
    let prefix =
        backend.value(&["http-request", "set-header", "X-Forwarded-Prefix"]).unwrap_or("/");
    Some(Route { prefix: prefix.into(), target: Some(target.into()) })
}
