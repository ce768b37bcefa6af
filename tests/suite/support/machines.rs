//! The nodes as machines to log in to. The program itself is tested in `node/tests`.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use svclb_harness::live::{NodeError, Simulated, Task};

#[derive(Clone, Default)]
pub struct Machines {
    pub within_reach: Vec<&'static str>,
    /// The digest of each node's files, or `keepalived`.
    pub installed: BTreeMap<String, String>,
    /// Added to what each check prints.
    pub finds: Value,
    /// A node and the task that fails there.
    pub fails: Option<(&'static str, &'static str)>,
    /// Whether a firewall drops the gossip.
    pub are_deaf: bool,
    /// What has been done, such as `check node1`.
    pub log: Vec<String>,
}

impl Machines {
    pub fn run(
        &mut self,
        site: &mut Simulated,
        node: &str,
        task: Task<'_>,
    ) -> Result<String, NodeError> {
        let word = match task {
            _ if !self.within_reach.contains(&node) => return Err(NodeError::OutOfReach),
            Task::Check(_) => "check",
            Task::Install(_) => "install",
            Task::Update(_) => "update",
            Task::Remove => "remove",
            _ => "reach",
        };
        self.log.push(format!("{word} {node}"));
        if self.fails == Some((node, word)) {
            return Err(NodeError::Failed("sudo: a password is required".into()));
        }
        match task {
            Task::Check(setup) => return Ok(self.check(node, &setup.nodes[0].digest)),
            Task::Install(setup) | Task::Update(setup) => {
                self.installed.insert(node.into(), setup.nodes[0].digest.clone());
            }
            Task::Remove => drop(self.installed.remove(node)),
            _ => {}
        }
        site.fixtures.retain(|it| it["kind"] != "Lease");
        let running = self.installed.iter().filter(|(_, files)| *files != "keepalived");
        site.fixtures.extend(running.map(|(node, _)| self.lease(node)));
        Ok(String::new())
    }

    fn check(&self, node: &str, digest: &str) -> String {
        let installed = match self.installed.get(node).map(String::as_str) {
            None => "nothing",
            Some("keepalived") => "keepalived",
            Some(files) if files == digest => "same",
            Some(_) => "other",
        };
        let mut check = json!({"installed": installed, "apiServers": [], "answered": {}});
        if self.finds.is_object() {
            json_patch::merge(&mut check, &self.finds);
        }
        format!("Welcome to {node}\n{check}\n")
    }

    fn lease(&self, node: &str) -> Value {
        let is_unheard = |other: &&str| self.are_deaf || !self.installed.contains_key(*other);
        let unheard = ["node1", "node2"].into_iter().filter(|it| *it != node).filter(is_unheard);
        let report =
            json!({"version": env!("CARGO_PKG_VERSION"), "unheard": Vec::from_iter(unheard)});
        json!({
            "kind": "Lease",
            "metadata": {"namespace": "svclb-node", "name": node, "annotations": {"svclb-policy/report": report.to_string()}},
            "spec": {"renewTime": format!("{:.6}", Timestamp::now()), "leaseDurationSeconds": 3600},
        })
    }
}
