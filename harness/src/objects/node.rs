//! What the model keeps of a Node.

use std::net::IpAddr;

use ipnet::IpNet;
use k8s_openapi::api::core::v1 as core;

use super::distribution::Distribution;
use super::key::Labels;
use super::typed::parse;
use crate::input::Invalid;

const OS: &str = "kubernetes.io/os";
/// How their `providerID`s start.
const CLOUDS: [&str; 10] = [
    "aws",
    "azure",
    "digitalocean",
    "gce",
    "hcloud",
    "linode",
    "oci",
    "ocid1",
    "openstack",
    "scaleway",
];

/// A Node.
#[derive(Clone, Debug, Default)]
pub struct Node {
    /// Its name.
    pub name: String,
    /// Its labels.
    pub labels: Labels,
    /// Its InternalIPs. The first is `status.hostIP`.
    pub internal: Vec<IpAddr>,
    /// Its ExternalIPs.
    pub external: Vec<IpAddr>,
    /// Its taints.
    pub taints: Vec<core::Taint>,
    /// Whether its kubelet is away.
    pub not_ready: bool,
    /// The ranges of its pods.
    pub pod_cidrs: Vec<IpNet>,
    /// The kubelet's version, such as `v1.33.4+k3s1`.
    pub version: String,
    /// Which of the two left its command line on the node.
    pub distribution: Option<Distribution>,
    /// The words of the command line that k3s or RKE2 was started with, split at `=` too. The
    /// server in its environment and the Node's `providerID` are added as the flags that set them.
    pub args: Vec<String>,
}

impl Node {
    pub(super) fn new(node: core::Node) -> Result<Self, Invalid> {
        let (spec, status) = (node.spec.unwrap_or_default(), node.status.unwrap_or_default());
        let addresses = |kind: &str| {
            let of_kind = status
                .addresses
                .iter()
                .flatten()
                .enumerate()
                .filter(|(_, address)| address.type_ == kind);
            of_kind
                .map(|(index, it)| {
                    parse(
                        &it.address,
                        &format!("status.addresses.{index}.address"),
                        "an IP address",
                    )
                })
                .collect::<Result<_, _>>()
        };
        let annotations = node.metadata.annotations.unwrap_or_default();
        let args_of =
            |it: Distribution| Some((it, annotations.get(&format!("{}.io/node-args", it.name()))?));
        let (distribution, args) =
            [Distribution::K3s, Distribution::Rke2].into_iter().find_map(args_of).unzip();
        let mut args: Vec<String> =
            args.and_then(|args| serde_json::from_str(args).ok()).unwrap_or_default();
        let server = distribution.and_then(|it| {
            let env = annotations.get(&format!("{}.io/node-env", it.name()))?;
            let mut env: Labels = serde_json::from_str(env).ok()?;
            env.remove(&format!("{}_URL", it.name().to_uppercase()))
        });
        args.extend(server.map(|url| format!("--server={url}")));
        args.extend(spec.provider_id.as_ref().map(|id| format!("--provider-id={id}")));
        let mut labels = node.metadata.labels.unwrap_or_default();
        if status.node_info.as_ref().is_some_and(|info| info.operating_system == "windows") {
            labels.insert(OS.into(), "windows".into());
        }
        Ok(Self {
            name: node.metadata.name.unwrap_or_default(),
            labels,
            internal: addresses("InternalIP")?,
            external: addresses("ExternalIP")?,
            taints: spec.taints.unwrap_or_default(),
            not_ready: status
                .conditions
                .iter()
                .flatten()
                .any(|it| it.type_ == "Ready" && it.status != "True"),
            pod_cidrs: spec
                .pod_cidr
                .iter()
                .chain(spec.pod_cidrs.iter().flatten())
                .filter_map(|cidr| cidr.parse().ok())
                .collect(),
            version: status.node_info.map(|info| info.kubelet_version).unwrap_or_default(),
            distribution,
            args: args.iter().flat_map(|arg| arg.split('=')).map(String::from).collect(),
        })
    }

    pub(crate) fn runs_windows(&self) -> bool {
        self.labels.get(OS).is_some_and(|os| os == "windows")
    }

    /// As it was while its kubelet was there.
    pub(crate) fn revived(&self) -> Self {
        let is_own = |taint: &core::Taint| {
            !["node.kubernetes.io/unreachable", "node.kubernetes.io/not-ready"]
                .contains(&&*taint.key)
        };
        Self {
            not_ready: false,
            taints: self.taints.iter().filter(|it| is_own(it)).cloned().collect(),
            ..self.clone()
        }
    }

    /// Whether k3s or RKE2 was started with a flag that needs no value.
    pub(crate) fn has_flag(&self, flag: &str) -> bool {
        self.args.iter().any(|arg| arg.strip_prefix("--") == Some(flag))
            && self.arg(flag) != Some("false")
    }

    /// Where it reaches the API server, and where others do if it is a server. Each with its flag.
    pub(crate) fn api_addresses(&self) -> impl Iterator<Item = (IpAddr, &str)> {
        let flags = ["--server", "-s", "--tls-san"];
        let pairs = self.args.windows(2).filter(move |pair| flags.contains(&&*pair[0]));
        pairs.flat_map(|pair| pair[1].split(',').filter_map(|it| Some((host_of(it)?, &*pair[0]))))
    }

    /// The cloud that it runs in, if that cloud's network ignores what a machine says in ARP.
    pub(crate) fn cloud(&self) -> Option<&str> {
        let provider = self.arg("provider-id")?.split([':', '.']).next()?;
        CLOUDS.contains(&provider).then_some(provider)
    }

    /// `--cluster-cidr`, which only the servers have.
    pub(crate) fn pod_ranges(nodes: &[Self]) -> impl Iterator<Item = IpNet> {
        let cidrs = nodes.iter().find_map(|node| node.arg("cluster-cidr"));
        cidrs.unwrap_or("10.42.0.0/16").split(',').filter_map(|cidr| cidr.trim().parse().ok())
    }

    /// The value of a flag in [`Self::args`], which may be a flag within a flag: `proxy-mode`.
    pub fn arg(&self, flag: &str) -> Option<&str> {
        self.args
            .windows(2)
            .rfind(|pair| pair[0].trim_start_matches('-') == flag)
            .map(|pair| pair[1].as_str())
    }
}

/// The address in `192.0.2.1` or `https://[2001:db8::1]:6443`. A name has none.
fn host_of(text: &str) -> Option<IpAddr> {
    let address = || {
        let url: http::Uri = text.trim().parse().ok()?;
        url.host()?.trim_matches(['[', ']']).parse().ok()
    };
    text.trim().parse().ok().or_else(address)
}
