//! `--dry-run`: the manifests, and as comments what else installing would do.

use serde_json::Value;

use super::prepare::Prepared;
use crate::deploy::Part;
use crate::live::session::{Result, Session};
use crate::live::site::Kind;
use crate::objects::Key;
use crate::text::some_of;

const TOUCH: &str = "--type merge -p '{}'";

pub fn text(session: &mut Session<'_>, prepared: &Prepared) -> Result<String> {
    let mut text = String::new();
    let mut comment = |line: &str| text += &format!("# {}\n", line.replace('\n', " "));
    comment("1. Pull these on the nodes, as deploy/prepull.yaml does:");
    for image in prepared.images.all() {
        let nodes = prepared.images.by_node.iter().filter(|(_, images)| images.contains(image));
        comment(&format!("     {image} on {}", some_of(nodes.map(|(node, _)| node), 5)));
    }
    comment("2. Apply the manifests below, and wait until policy-server has restarted with them.");
    comment("3. Convert one Service at a time:");
    for (Key { namespace, name }, balancer) in prepared.steps(session)? {
        comment(&format!("     kubectl -n {namespace} patch service {name} {TOUCH}"));
        if let Some(Key { namespace, name }) = balancer.map(|it| it.key()) {
            comment(&format!("     kubectl -n {namespace} patch daemonset {name} {TOUCH}"));
            comment(&format!("     kubectl -n {namespace} rollout status daemonset {name}"));
        }
    }
    if prepared.machines.is_some() {
        comment("   Then run svclb network --ssh, which also makes the nodes' key.");
    }
    comment("4. Run svclb verify.");
    for manifest in manifests(prepared) {
        text += "---\n";
        text += &serde_saphyr::to_string(&manifest).map_err(anyhow::Error::new)?;
    }
    Ok(text)
}

/// The latch comes first, and what needs Kubewarden's CRDs last. A Secret does not belong in Git.
fn manifests(prepared: &Prepared) -> Vec<Value> {
    let all = &prepared.furnishing.after;
    let is_apart = |kind| matches!(kind, Kind::Secret | Kind::PolicyServer);
    let others = all.only(|it| it.part != Part::Latch && !is_apart(it.kind));
    let server = all.only(|it| it.kind == Kind::PolicyServer);
    let latch = all.part(Part::Latch);
    [latch.manifests(), others.manifests(), prepared.policies.manifests(), server.manifests()]
        .concat()
}
