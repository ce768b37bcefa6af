//! A DaemonSet, opened down to its containers.

use crate::admission::{List, Malformed, Metadata, Object};
use crate::model::names::{DATA_PLANE_LABEL, MAX_ANNOTATION_BYTES};

pub struct DaemonSet<'a> {
    root: Object<'a>,
    pub metadata: Metadata<'a>,
    pub spec: Object<'a>,
    template: Object<'a>,
    pub pod_metadata: Metadata<'a>,
    /// The pod spec.
    pub pod: Object<'a>,
    pub containers: Vec<Object<'a>>,
    pub volumes: List,
}

impl<'a> DaemonSet<'a> {
    pub fn open(root: Object<'a>, metadata: Metadata<'a>) -> Result<Self, Malformed> {
        let spec = root.child("spec")?;
        let template = spec.child("template")?;
        let pod = template.child("spec")?;
        let volumes = pod.list("volumes")?;
        let (pod_metadata, containers) = (Metadata::open(&template)?, pod.children("containers")?);
        Ok(Self { root, metadata, spec, template, pod_metadata, pod, containers, volumes })
    }

    /// The object with its edits.
    pub fn close(mut self) -> Object<'a> {
        self.pod.put_children("containers", self.containers);
        self.pod.put_list("volumes", self.volumes);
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
            let size = |key: &str| key.len() + all.text_or_json(key).len();
            // Unescaping only shortens, so it is seldom needed.
            all.most_bytes() <= MAX_ANNOTATION_BYTES
                || all.keys().map(size).sum::<usize>() <= MAX_ANNOTATION_BYTES
        })
    }
}
