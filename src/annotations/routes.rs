//! The `routes` annotation: `/shop=web:8080, /api=api, *`.

use crate::model::address::entries;
use crate::model::names::DnsLabel;
use crate::model::net::{Port, parse_port};
use crate::model::quoted::Quoted;

/// Each route costs every node a DNS query and health checks every few seconds.
const MAX_ROUTES: usize = 64;
const MAX_PREFIX_BYTES: usize = 128;

#[derive(Default)]
pub struct Routes {
    /// Longest prefix first, so the first match wins.
    pub named: Vec<Route>,
    /// `*`: every Service of the namespace, by its name.
    pub wildcard: bool,
}

pub struct Route {
    pub prefix: Prefix,
    pub service: DnsLabel,
    pub port: Port,
}

/// Whole path segments of unreserved characters, each after a slash. The root has none.
#[derive(PartialEq)]
pub struct Prefix(String);

impl Routes {
    pub fn parse(value: &str) -> Result<Self, String> {
        let mut routes = Self::default();
        for entry in entries(value) {
            if entry == "*" {
                routes.wildcard = true;
                continue;
            }
            let route = Route::parse(entry)
                .map_err(|expected| format!("in {}, expected {expected}", Quoted(entry)))?;
            if routes.named.len() == MAX_ROUTES {
                return Err(format!("expected at most {MAX_ROUTES} routes"));
            }
            let Err(at) = routes
                .named
                .binary_search_by(|other| route.prefix.rank().cmp(&other.prefix.rank()))
            else {
                return Err(format!("{} repeats a prefix: expected each once", Quoted(entry)));
            };
            routes.named.insert(at, route);
        }
        if routes.named.is_empty() && !routes.wildcard {
            return Err("expected routes such as /shop=web:8080, /api=api, *".into());
        }
        Ok(routes)
    }
}

impl Route {
    fn parse(entry: &str) -> Result<Self, String> {
        let (prefix, target) =
            entry.split_once('=').ok_or("/prefix=service, /prefix=service:port or *")?;
        let (service, port) = target.split_once(':').unwrap_or((target, "80"));
        Ok(Self {
            prefix: Prefix::parse(prefix.trim_ascii()).ok_or_else(|| {
                format!("a prefix such as /shop/v1, of up to {MAX_PREFIX_BYTES} letters, digits and -._~")
            })?,
            service: DnsLabel::parse(service.trim_ascii()).ok_or(
                "the name of a Service in the same namespace"
            )?,
            port: parse_port(port.trim_ascii()).ok_or("a port from 1 to 65535")?,
        })
    }
}

impl Prefix {
    fn parse(text: &str) -> Option<Self> {
        let path = text.strip_suffix('/').unwrap_or(text);
        let is_segment = |segment: &str| {
            !matches!(segment, "" | "." | "..")
                && segment
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
        };
        let valid = text.starts_with('/')
            && path.len() <= MAX_PREFIX_BYTES
            && path.split('/').skip(1).all(is_segment);
        valid.then(|| Self(path.to_owned()))
    }

    fn rank(&self) -> (usize, &str) {
        (self.0.len(), &self.0)
    }

    /// `None` for the root, which has nothing to match or to take off.
    pub fn path(&self) -> Option<&str> {
        Some(self.0.as_str()).filter(|path| !path.is_empty())
    }
}
