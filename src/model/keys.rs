//! The keys of the labels and annotations that more than one module reads or writes.

/// Starts every key.
pub const PREFIX: &str = "svclb-policy/";
/// A Service's choice of addresses. On a pod template, it says that the `hostIP`s are the policy's.
pub const ADDRESSES: &str = "svclb-policy/addresses";
/// What a status lists instead.
pub const ADVERTISE: &str = "svclb-policy/advertise";
/// The status's `ipMode`.
pub const IP_MODE: &str = "svclb-policy/ip-mode";
/// The ports on which the proxy ends TLS.
pub const TLS_PORTS: &str = "svclb-policy/tls-ports";
/// Who may say what the client's address is.
pub const TRUSTED_PROXIES: &str = "svclb-policy/trusted-proxies";
/// In the ledger: what a pool gave.
pub const ASSIGNED: &str = "svclb-policy/assigned";
/// In the ledger: the addresses and ports that are granted.
pub const HELD: &str = "svclb-policy/held";
/// In the ledger: what is about to be granted.
pub const PROPOSED: &str = "svclb-policy/proposed";
/// A label on DaemonSets, their pods, and Services.
pub const DATA_PLANE: &str = "svclb-policy/data-plane";
/// A label on a Service whose status the policy writes. The match conditions in `deploy/` read it: only
/// such a status waits while policy-server is down.
pub const STATUS: &str = "svclb-policy/status";
/// A label that repeats that field of a Service.
pub const EXTERNAL_TRAFFIC_POLICY: &str = "svclb-policy/external-traffic-policy";
/// A label that says why a Service gets a proxy although it asks for none.
pub const PROXY_REASON: &str = "svclb-policy/proxy-reason";
/// A label that says why a Service turns clients away although it has its addresses.
pub const PROBLEM: &str = "svclb-policy/problem";
/// A label on a DaemonSet whose Service could not be looked up. It is not on the template, so that it
/// comes and goes without a rollout.
pub const LOOKUP: &str = "svclb-policy/lookup";
/// A DaemonSet's record of what k3s wrote.
pub const ORIGINAL: &str = "svclb-policy/original";
/// A node selector that no node matches. Without pods, nothing listens and k3s lists nothing, even
/// without the policy.
pub const HAS_NO_ADDRESS: &str = "svclb-policy/has-no-address";
/// Another such selector, which says that the Service is served without pods.
pub const NEEDS_NO_POD: &str = "svclb-policy/needs-no-pod";
