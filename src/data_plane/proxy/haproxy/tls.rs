//! Ports on which HAProxy ends TLS.
//!
//! HAProxy does not start with a missing or broken certificate, which would take the Service's
//! other ports down too. So it starts with a placeholder, and turns every client of these ports
//! away. `certificate.lua` then puts the Secret's certificate in its place, and again at each renewal,
//! which so needs no reload, second container or rollout.
//!
//! The script uses the runtime API because Lua's own `CertCache.set` accepts a key that does not
//! match, and every handshake then fails. It logs its own reasons and never HAProxy's answer, which
//! could repeat the key.
//!
//! The placeholder's private key is public on purpose. No handshake is ever made with it, and a fixed
//! one keeps the policy's output the same at every review.

use super::http::Http;
use crate::data_plane::proxy::capacity::{KIB, MIB};
use crate::data_plane::proxy::listeners::Listeners;
use crate::data_plane::proxy::text::{Text, emit};
use crate::model::net::Port;
use crate::model::pod::{File, Secret};

/// `certificate.lua` has these too.
const FOLDER: &str = "/mnt/tls";
const PLACEHOLDER: &str = "placeholder.pem";
const SCRIPT: &str = "certificate.lua";

/// What OpenSSL and Lua add to the program, and OpenSSL's buffers to a connection.
pub const BASE: u64 = 5 * MIB;
pub const CONNECTION: u64 = 64 * KIB;

pub fn is_on(listeners: &Listeners<'_>, port: Port) -> bool {
    listeners.inputs.choice.tls_ports.contains(&port)
}

pub fn is_used(listeners: &Listeners<'_>) -> bool {
    listeners.ports.iter().any(|port| is_on(listeners, *port))
}

pub fn files() -> [File; 2] {
    [
        File { name: SCRIPT, text: include_str!("certificate.lua").into() },
        File { name: PLACEHOLDER, text: include_str!("placeholder.pem").into() },
    ]
}

pub fn secret(listeners: &Listeners<'_>) -> Option<Secret> {
    let name = listeners.inputs.choice.certificate.clone().filter(|_| is_used(listeners))?;
    Some(Secret { name, folder: FOLDER })
}

pub fn global(text: &mut Text) {
    emit!(text, "  ssl-default-bind-options ssl-min-ver TLSv1.2\n  tune.ssl.cachesize 2000");
    emit!(text, "  .if version_atleast(3.2)\n    tune.lua.bool-sample-conversion normal\n  .endif");
    emit!(text, "  default-path config\n  lua-load {SCRIPT}");
}

/// The end of a `bind` line.
pub fn bind_options(listeners: &Listeners<'_>, port: Port) -> String {
    let alpn = match Http::of(listeners, port) {
        Some(_) => " alpn h2,http/1.1",
        None if listeners.inputs.choice.h2_ports.contains(&port) => " alpn h2",
        None => "",
    };
    format!(" ssl crt {PLACEHOLDER}{alpn}")
}

pub fn rules(text: &mut Text) {
    emit!(text, "  .if version_atleast(2.9)\n    timeout client-hs 30s\n  .endif");
    emit!(text, "  tcp-request connection reject unless {{ var(proc.has_certificate) -m found }}");
}
