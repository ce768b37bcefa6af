//! `svclb network`: the files that put `svclb-node` on the nodes, where it answers for the pools.
//! `docs/network.md` has the user's side.

mod access;
mod audit;
mod block;
mod closed;
mod files;
mod key;
mod needs;
mod options;
mod program;
mod report;
mod settings;

use anyhow::{Result, bail, ensure};
use serde_json::Value;

pub(crate) use self::audit::{Concern, NodeLease};
pub use self::files::{Entry, File};
use self::key::Key;
pub(crate) use self::needs::{Hosts, Needs};
pub use self::options::Options;
use crate::host::Policy;
use crate::input::Skipped;
use crate::objects::{Manifest, Node};
use crate::plan::Plan;
use crate::snapshot::Snapshot;
use crate::text::some_of;
use crate::traffic::Network;

/// What to install on the nodes.
#[derive(Clone)]
#[non_exhaustive]
pub struct Setup {
    /// Each node that was asked for.
    pub nodes: Vec<NodeSetup>,
    /// What the files leave out.
    pub warnings: Vec<String>,
    /// Where the svclb pods are.
    namespace: String,
    key: Key,
}

/// What to install on one node.
#[derive(Clone)]
#[non_exhaustive]
pub struct NodeSetup {
    /// A DNS name, and so fit for a folder and a command line.
    pub name: String,
    /// The files that can be shown. [`Setup::folder`] adds the program and the key.
    pub files: Vec<File>,
    /// The value of the label by which `svclb plan` knows that the node has files.
    pub digest: String,
    pub(crate) machine: Node,
}

impl Setup {
    /// The name of the file with [`Self::access`], beside the nodes' folders.
    pub const ACCESS: &str = "access.yaml";

    /// The files for these objects, as they will be under `policy`.
    pub fn new(
        manifests: Vec<Manifest>,
        skipped: Skipped,
        policy: &Policy,
        options: &Options,
    ) -> Result<Self> {
        let hosts = Hosts::of(&manifests);
        Self::of(&hosts, &Snapshot::of(manifests, skipped, policy.namespace()), policy, options)
    }

    pub(crate) fn of(
        hosts: &Hosts,
        snapshot: &Snapshot,
        policy: &Policy,
        options: &Options,
    ) -> Result<Self> {
        let nodes = chosen(hosts, options.node.as_deref())?;
        let plan = Plan::new(snapshot, policy, &Network::default(), &mut |_, _| {})?;
        let needs = Needs::new(hosts, snapshot, &plan, policy)?;
        let settings = settings::of(&needs, policy, options)?;
        let set_up = |node: &Node| {
            let files = files::of(&settings);
            NodeSetup {
                name: node.name.clone(),
                digest: files::digest(&files),
                files,
                machine: node.clone(),
            }
        };
        Ok(Self {
            nodes: nodes.into_iter().map(set_up).collect(),
            warnings: settings::warnings(&needs, &settings),
            namespace: policy.namespace().into(),
            key: Key::new()?,
        })
    }

    /// Uses a key that the nodes have already, unless it has been given one, or that is no key.
    pub fn keep_key(&mut self, key: &str) {
        self.key.keep(key);
    }

    /// All that a node's folder holds. It fails if this `svclb` has no program for that node.
    pub fn folder(&self, node: &NodeSetup) -> Result<Vec<Entry>> {
        let architecture = node.machine.labels.get("kubernetes.io/arch");
        let program = program::find(architecture.map(String::as_str), &node.name)?;
        Ok(files::entries(&node.files, program, &self.key))
    }

    /// The objects to apply once, in this order. They include the key.
    pub fn access(&self) -> Vec<Value> {
        access::objects(&self.namespace, self.key.text())
    }

    pub(crate) fn stored_access(&self) -> Vec<Value> {
        access::stored(&self.namespace, self.key.text())
    }

    /// [`Self::access`], as a file.
    pub fn access_file(&self) -> Result<Entry> {
        Ok(Entry::secret(Self::ACCESS, &access::yaml(&self.access())?))
    }
}

/// The nodes to write files for.
fn chosen<'a>(hosts: &'a Hosts, only: Option<&str>) -> Result<Vec<&'a Node>> {
    ensure!(
        !hosts.nodes.is_empty(),
        "the files depend on the nodes, and there is no Node in the input: add the output of \
         kubectl get nodes -o yaml"
    );
    let nodes = hosts.nodes.values().filter(|node| only.is_none_or(|name| name == node.name));
    let nodes = Vec::from_iter(nodes);
    if let (Some(name), []) = (only, &*nodes) {
        bail!("no Linux node is named {name:?}: expected {}", some_of(hosts.nodes.keys(), 8));
    }
    for node in &nodes {
        let name = &node.name;
        ensure!(is_dns_name(name), "a Node is named {name:?}: expected a DNS name");
        ensure!(
            node.arg("proxy-mode") != Some("ipvs"),
            "kube-proxy on {name} is in ipvs mode, in which every node answers for a Service's \
             address: these files need iptables or nftables mode"
        );
    }
    Ok(nodes)
}

fn is_dns_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(|it| matches!(it, 'a'..='z' | '0'..='9' | '-' | '.'))
}
