//! The policies that `kubectl apply -k deploy` makes. The model and `svclb install` both start
//! from these, so neither can differ from what users apply.

use anyhow::{Context, Result};
use serde_json::Value;

/// The policy that holds the settings.
pub const POLICY: &str = "svclb-policy";

fn file(name: &Value) -> Result<Value> {
    let found = svclb_policy::DEPLOY.iter().find(|(known, _)| name == known);
    Ok(serde_saphyr::from_str(found.with_context(|| format!("there is no file {name}"))?.1)?)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// `policy.yaml` by itself, which takes every write.
pub fn single() -> Value {
    file(&"policy.yaml".into()).expect("the tests read deploy/")
}

/// The policies, in the order to apply them. `spec` replaces fields of `policy.yaml`'s.
pub fn policies(spec: &Value) -> Vec<Value> {
    kustomize(spec).expect("the tests read deploy/")
}

/// As much of kustomize as `deploy/kustomization.yaml` uses.
fn kustomize(spec: &Value) -> Result<Vec<Value>> {
    let kustomization = file(&"kustomization.yaml".into())?;
    let mut objects: Vec<Value> =
        items(&kustomization["resources"]).map(file).collect::<Result<_>>()?;
    for (key, value) in spec.as_object().into_iter().flatten() {
        named(&mut objects, &POLICY.into())?["spec"][key] = value.clone();
    }
    for patch in items(&kustomization["patches"]) {
        let patch = file(&patch["path"])?;
        json_patch::merge(named(&mut objects, &patch["metadata"]["name"])?, &patch);
    }
    for replacement in items(&kustomization["replacements"]) {
        let source = &replacement["source"];
        let value = field(named(&mut objects, &source["name"])?, &source["fieldPath"])?.clone();
        for target in items(&replacement["targets"]) {
            for path in items(&target["fieldPaths"]) {
                *field(named(&mut objects, &target["select"]["name"])?, path)? = value.clone();
            }
        }
    }
    Ok(objects)
}

fn named<'a>(objects: &'a mut [Value], name: &Value) -> Result<&'a mut Value> {
    let found = objects.iter_mut().find(|object| object["metadata"]["name"] == *name);
    found.with_context(|| format!("there is no object {name}"))
}

fn field<'a>(object: &'a mut Value, path: &Value) -> Result<&'a mut Value> {
    let pointer = format!("/{}", path.as_str().unwrap_or_default().replace('.', "/"));
    object.pointer_mut(&pointer).with_context(|| format!("there is no field {path}"))
}
