//! UDP ports: nginx's [stream module](https://nginx.org/en/docs/stream/ngx_stream_proxy_module.html).

use super::{DRAIN_SECONDS, Listener, Path, Proxy, Text, Upstream, emit};
use crate::data_plane::image::Image;
use crate::model::net::{Family, Port, Protocol};
use crate::model::pod::{Config, Probe, Workload};
use crate::settings::Images;

/// UDP has no close, so only a timeout frees a session. By this time the node's conntrack has
/// forgotten the client anyway.
const MAX_SESSION_SECONDS: u32 = 120;

/// DNS and NTP.
const QUESTION_AND_ANSWER: [u16; 2] = [53, 123];

pub struct Nginx;

impl Proxy for Nginx {
    fn protocol(&self) -> Protocol {
        Protocol::Udp
    }

    fn image<'a>(&self, images: &'a Images) -> Image<'a> {
        Image {
            key: "nginx",
            default: "nginxinc/nginx-unprivileged:1.30-alpine-slim",
            named: images.nginx.as_deref(),
        }
    }

    fn workload(&self, listener: &Listener<'_>, _: &mut dyn Iterator<Item = Port>) -> Workload {
        let pid_file = format!("/tmp/nginx-{}.pid", listener.port);
        Workload {
            user: 101,
            config: Some(Config {
                folder: "/etc/nginx",
                file: "nginx.conf",
                text: config(listener, &pid_file),
            }),
            scratch: listener.inputs.settings.harden.then_some("/tmp"),
            // nginx writes it once its sockets are bound. A port would not do: the kubelet probes
            // the pod's first address, whose family this configuration cannot know.
            probe: Some(Probe::File(pid_file)),
            ..Workload::default()
        }
    }
}

fn config(listener: &Listener<'_>, pid_file: &str) -> String {
    // A session counts twice: once for the client and once for the backend.
    let connections = 2 * listener.inputs.settings.max_connections + 8;
    let mut text = Text::new();
    emit!(text, "worker_processes 1;");
    emit!(text, "worker_rlimit_nofile {};", connections + 32);
    emit!(text, "worker_shutdown_timeout {DRAIN_SECONDS}s;");
    // Not /dev/stdout, which a process may lack the right to open. Both are the container's log.
    emit!(text, "error_log stderr warn;");
    emit!(text, "pid {pid_file};");
    emit!(text, "\nevents {{\n  worker_connections {connections};\n}}");
    emit!(text, "\nstream {{");
    for path in &listener.paths {
        server(&mut text, listener, path);
    }
    emit!(text, "}}");
    text.0
}

fn server(text: &mut Text, listener: &Listener<'_>, path: &Path<'_>) {
    let port = listener.port;
    emit!(text, "  server {{");
    match path.family {
        Family::IPv4 => emit!(text, "    listen 0.0.0.0:{port} udp;"),
        Family::IPv6 => emit!(text, "    listen [::]:{port} udp;"),
    }
    if let Some(ranges) = path.allowed {
        ranges.iter().for_each(|range| emit!(text, "    allow {range};"));
        emit!(text, "    deny all;");
    }
    match &path.upstream {
        Upstream::ClusterIp(address) => emit!(text, "    proxy_pass {address};"),
        // nginx asks libc, where the final dot keeps the search domains out of it.
        Upstream::Name(name) => emit!(text, "    proxy_pass {name}.:{port};"),
    }
    emit!(
        text,
        "    proxy_timeout {}s;",
        listener.inputs.settings.idle_timeout_seconds.min(MAX_SESSION_SECONDS)
    );
    // The default of 16k cuts larger datagrams short.
    emit!(text, "    proxy_buffer_size 64k;");
    if QUESTION_AND_ANSWER.contains(&port.get()) {
        // Every question comes from a new port, and would hold a session until the timeout.
        emit!(text, "    proxy_responses 1;");
    }
    emit!(text, "  }}");
}
