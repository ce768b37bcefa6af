//! A DaemonSet, opened down to its containers.

use crate::admission::{Malformed, Metadata, Object};
use crate::model::names::{DATA_PLANE_LABEL, MAX_ANNOTATION_BYTES};

pub struct DaemonSet {
    root: Object,
    pub metadata: Metadata,
    pub spec: Object,
    template: Object,
    pub pod_metadata: Metadata,
    /// The pod spec.
    pub pod: Object,
    pub containers: Vec<Object>,
}

impl DaemonSet {
    pub fn open(root: Object, metadata: Metadata) -> Result<Self, Malformed> {
        let spec = root.child("spec")?;
        let template = spec.child("template")?;
        let pod = template.child("spec")?;
        // Read as `replace_items` will read it, or that would drop what it cannot.
        pod.list("volumes")?;
        let (pod_metadata, containers) = (Metadata::open(&template)?, pod.children("containers")?);
        Ok(Self { root, metadata, spec, template, pod_metadata, pod, containers })
    }

    /// The object with its edits.
    pub fn close(mut self) -> Object {
        self.pod.put_children("containers", self.containers);
        self.template.put_child("spec", self.pod);
        self.pod_metadata.close(&mut self.template);
        self.spec.put_child("template", self.template);
        self.root.put_child("spec", self.spec);
        self.metadata.close(&mut self.root);
        self.root
    }

    /// Whether the policy has been at this template.
    pub fn is_marked(&self) -> bool {
        self.pod_metadata.labels.has(DATA_PLANE_LABEL)
    }

    pub fn annotations_fit(&self) -> bool {
        [&self.metadata.annotations, &self.pod_metadata.annotations].into_iter().all(|all| {
            let fit = |size: &dyn Fn(&str, &str) -> usize| {
                let bytes: usize = all.iter().map(|(key, json)| key.len() + size(key, &json)).sum();
                bytes <= MAX_ANNOTATION_BYTES
            };
            // Unescaping only shortens, so it is seldom needed.
            fit(&|_, json| json.len())
                || fit(&|key, json| all.text(key).map_or(json.len(), |text| text.len()))
        })
    }
}
