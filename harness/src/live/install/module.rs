//! `--in-cluster`: the cluster serves the module to itself.
//!
//! To pull an artifact, a client only fetches its manifest and its blobs by their digests. So files
//! under busybox's httpd are registry enough. They come from ConfigMaps, compressed and in pieces.

use std::io::Write;

use base64::prelude::*;
use flate2::Compression;
use flate2::write::GzEncoder;
use k8s_openapi::api::core::v1::Node;
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use crate::deploy::{MODULE as NAME, MODULE_PORT as PORT, POLICY, Part};
use crate::live::session::{Result, Session};
use crate::live::site::Kind;
use crate::live::state::kubewarden::Installation;
use crate::live::state::{Fixtures, Policies, pods};

const BUSYBOX: &str = "rancher/mirrored-library-busybox:";
/// k3s's air-gap bundle has it.
const BUSYBOX_TAG: &str = "1.37.0";
/// `kubectl apply` repeats an object in an annotation, which may have 256 KiB.
const PIECE: usize = 150_000;
const CONFIG: &[u8] = b"{}";

/// Each file is in pieces named `DIGEST.00`, `DIGEST.01` and so on.
const SCRIPT: &str = r#"set -e
mkdir -p /srv/v2/svclb-policy/blobs
cd /srv/v2/svclb-policy
ln -sfn blobs manifests
echo '{}' >../index.html
for first in /pieces/*.00; do
  digest=$(basename "$first" .00)
  cat "/pieces/$digest".* | gunzip >"blobs/sha256:$digest"
done
exec httpd -f -p "$1" -h /srv
"#;

/// One module, and what serves it.
pub struct Served {
    /// For the policies' `module`.
    pub reference: String,
    /// Also serves the installed module, which a back-out needs.
    pub during: Fixtures,
    pub after: Fixtures,
}

pub fn host(namespace: &str) -> String {
    format!("{NAME}.{namespace}.svc:{PORT}")
}

pub fn serve(
    session: &mut Session<'_>,
    module: &[u8],
    kubewarden: &Installation,
    installed: &Policies,
    found: &Fixtures,
) -> Result<Served> {
    let (namespace, manifest) = (&kubewarden.namespace, manifest(module));
    let own_digest = sha256(&manifest);
    let new = config_maps(namespace, &own_digest, [&manifest, CONFIG, module]);
    let new = Fixtures::new(new.map_err(anyhow::Error::new)?)?;
    let old = installed.in_cluster_digest().filter(|it| *it != own_digest).map(stem);
    let old = found.only(|it| old.as_ref().is_some_and(|stem| it.key().name.starts_with(stem)));

    let image = image(session, found)?;
    let with_server = |pieces: Fixtures| -> Result<Fixtures> {
        let server = Fixtures::new([service(namespace), deployment(kubewarden, &image, &pieces)])?;
        Ok([pieces, server].into_iter().collect())
    };
    Ok(Served {
        reference: format!("registry://{}/{POLICY}@sha256:{own_digest}", host(namespace)),
        during: with_server([old, new.clone()].into_iter().collect())?,
        after: with_server(new)?,
    })
}

fn sha256(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn manifest(module: &[u8]) -> Vec<u8> {
    let blob = |kind: &str, bytes: &[u8]| json!({"mediaType": kind, "digest": format!("sha256:{}", sha256(bytes)), "size": bytes.len()});
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": blob("application/vnd.wasm.config.v1+json", CONFIG),
        "layers": [blob("application/vnd.wasm.content.layer.v1+wasm", module)],
    });
    manifest.to_string().into()
}

/// What the names of an artifact's ConfigMaps start with.
fn stem(digest: &str) -> String {
    format!("{NAME}-{digest:.12}-")
}

/// The first has the first piece of every file, and so on.
fn config_maps(namespace: &str, digest: &str, files: [&[u8]; 3]) -> std::io::Result<Vec<Value>> {
    let mut all = Vec::new();
    for file in files {
        let mut packed = GzEncoder::new(Vec::new(), Compression::best());
        packed.write_all(file)?;
        for (number, piece) in packed.finish()?.chunks(PIECE).enumerate() {
            if number == all.len() {
                let name = format!("{}{number}", stem(digest));
                let metadata = Part::Module.metadata(Some(namespace), &name);
                all.push(json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata}));
            }
            let key = format!("{}.{number:02}", sha256(file));
            all[number]["binaryData"][key] = BASE64_STANDARD.encode(piece).into();
        }
    }
    Ok(all)
}

/// The installed one, or else one that a node has, so that an air gap needs no other.
fn image(session: &mut Session<'_>, found: &Fixtures) -> Result<String> {
    let nodes = session.list::<Node>("", "")?;
    let installed = found
        .iter()
        .filter(|it| it.kind == Kind::Deployment)
        .find_map(|it| it.manifest.pointer("/spec/template/spec/containers/0/image")?.as_str());
    let listed = nodes.iter().flat_map(|node| node.status.iter().flat_map(|it| &it.images));
    let names = listed.flatten().flat_map(|image| image.names.iter().flatten());
    let on_a_node = names.map(String::as_str).filter(|name| name.contains(BUSYBOX)).max();
    Ok(installed.or(on_a_node).map_or(format!("{BUSYBOX}{BUSYBOX_TAG}"), String::from))
}

fn service(namespace: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": Part::Module.metadata(Some(namespace), NAME),
        "spec": {"selector": Part::Module.labels(), "ports": [{"port": PORT}]},
    })
}

fn deployment(kubewarden: &Installation, image: &str, pieces: &Fixtures) -> Value {
    let labels = Part::Module.labels();
    let sources: Value =
        pieces.iter().map(|it| json!({"configMap": {"name": it.key().name}})).collect();
    // Where the last pod ran, the image is there without a network.
    let beside_the_last =
        json!({"labelSelector": {"matchLabels": labels}, "topologyKey": "kubernetes.io/hostname"});
    let mut pod = pods::harmless([image]);
    json_patch::merge(
        &mut pod,
        &json!({
            "priorityClassName": "system-cluster-critical",
            "terminationGracePeriodSeconds": 1,
            "nodeSelector": {"kubernetes.io/os": "linux"},
            "tolerations": kubewarden.tolerations,
            "imagePullSecrets": kubewarden.pull_secrets,
            "affinity": {"podAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "podAffinityTerm": beside_the_last}]}},
            "volumes": [{"name": "pieces", "projected": {"sources": sources}}, {"name": "files", "emptyDir": {}}],
        }),
    );
    json_patch::merge(
        &mut pod["containers"][0],
        &json!({
            "name": "httpd",
            "command": ["sh", "-c", SCRIPT, "sh", PORT.to_string()],
            "resources": {"requests": {"cpu": "1m", "memory": "4Mi"}},
            "readinessProbe": {"tcpSocket": {"port": PORT}, "periodSeconds": 2},
            "volumeMounts": [{"name": "pieces", "mountPath": "/pieces"}, {"name": "files", "mountPath": "/srv"}],
        }),
    );
    json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": Part::Module.metadata(Some(&kubewarden.namespace), NAME),
        "spec": {
            "replicas": 1,
            // By then kube-proxy leads to it.
            "minReadySeconds": 2,
            "revisionHistoryLimit": 0,
            "selector": {"matchLabels": labels},
            "template": {"metadata": {"labels": labels}, "spec": pod},
        },
    })
}
