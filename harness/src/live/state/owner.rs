//! Whether another tool manages an object, and would undo a change.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

/// Labels and annotations by which a tool claims an object. Flux's come before those of the Helm
/// that it drives.
const OWNERS: [(&str, &str); 6] = [
    ("kustomize.toolkit.fluxcd.io/name", "Flux"),
    ("helm.toolkit.fluxcd.io/name", "Flux"),
    ("argocd.argoproj.io/tracking-id", "Argo CD"),
    ("argocd.argoproj.io/instance", "Argo CD"),
    ("meta.helm.sh/release-name", "Helm"),
    ("objectset.rio.cattle.io/owner-name", "k3s's manifests folder"),
];

pub fn of(metadata: &ObjectMeta) -> Option<&'static str> {
    let marks = [&metadata.labels, &metadata.annotations];
    let claims = |key: &str| marks.iter().copied().flatten().any(|it| it.contains_key(key));
    // Before 3.0, Argo CD marks its objects with a label that anyone may use.
    let mut writers = metadata.managed_fields.iter().flatten();
    let argo = writers.any(|entry| entry.manager.as_deref() == Some("argocd-controller"));
    let owner = OWNERS.into_iter().find(|(key, _)| claims(key)).map(|(_, owner)| owner);
    owner.or(argo.then_some("Argo CD"))
}
