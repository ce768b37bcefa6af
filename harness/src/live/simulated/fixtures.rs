//! The objects that go with the policies, and the controllers that act on them: the API server on
//! the latch, the kubelet on the module's pod, and Helm on Kubewarden's chart.

use serde_json::{Value, json};

use super::{Simulated, key_of, render, text};
use crate::live::site::{ApiError, Kind};
use crate::objects::Key;

/// The kinds that come with Kubewarden's chart.
const CUSTOM: [Kind; 2] = [Kind::ClusterAdmissionPolicy, Kind::PolicyServer];

impl Simulated {
    pub(super) fn lacks(&self, kind: Kind) -> bool {
        self.missing_kinds.contains(&kind)
    }

    /// Makes it a cluster that has never had Kubewarden.
    pub fn without_kubewarden(&mut self) {
        self.uninstall_kubewarden();
        self.missing_kinds.extend(CUSTOM);
    }

    pub(super) fn fixtures(&self, kind: Kind) -> impl Iterator<Item = &Value> {
        self.fixtures.iter().filter(move |it| it["kind"] == kind.to_string())
    }

    pub(super) fn is_a_fixture(&self, kind: Kind, key: &Key) -> bool {
        self.fixtures(kind).any(|it| key_of(it) == *key)
    }

    /// Stores or deletes one.
    pub(super) fn put_fixture(
        &mut self,
        kind: Kind,
        key: &Key,
        mut object: Option<Value>,
    ) -> Result<(), ApiError> {
        self.fixtures.retain(|it| it["kind"] != kind.to_string() || key_of(it) != *key);
        // The controller has yet to see it.
        object.iter_mut().for_each(|it| json_patch::merge(it, &json!({"status": null})));
        match (kind, &object) {
            (Kind::PolicyServer, None) => self.kubewarden.remove_server(&key.name),
            (Kind::PolicyServer, Some(_)) => self.kubewarden.ensure_server(&key.name),
            (Kind::HelmChart, None) => self.uninstall_kubewarden(),
            _ => {}
        }
        self.fixtures.extend(object);
        if !matches!(kind, Kind::ValidatingAdmissionPolicy | Kind::ValidatingAdmissionPolicyBinding)
        {
            return Ok(());
        }
        self.cluster.set_latch(&self.fixtures).map_err(|error| ApiError::Refused(error.to_string()))
    }

    /// One second of it.
    pub(super) fn run_fixtures(&mut self) {
        let starts = Vec::from_iter(self.fixtures.iter().map(|it| self.starts(it)));
        for (object, starts) in self.fixtures.iter_mut().zip(starts) {
            if object["kind"] == "Deployment" {
                let available = u8::from(starts);
                object["status"] =
                    json!({"replicas": 1, "updatedReplicas": 1, "availableReplicas": available});
            }
        }
        let chart = self.fixtures(Kind::HelmChart).next().map(|it| &it["spec"]["valuesContent"]);
        let values = chart.and_then(|it| serde_saphyr::from_str::<Value>(text(it)).ok());
        if let Some(values) = values.filter(|_| !self.kubewarden.is_installed && !self.helm_fails) {
            self.missing_kinds.retain(|kind| !CUSTOM.contains(kind));
            (self.kubewarden.is_installed, self.controller_is_down) = (true, false);
            if values["policyServer"]["enabled"] != false {
                self.kubewarden.ensure_server("default");
            }
        }
    }

    /// Whether a Deployment's pod has its image and its ConfigMaps.
    fn starts(&self, deployment: &Value) -> bool {
        let exists = |name| self.fixtures(Kind::ConfigMap).any(|it| it["metadata"]["name"] == name);
        self.cluster.can_pull(image_of(deployment)) && mounted(deployment).all(exists)
    }

    /// The digests that a running pod has the first piece of.
    pub(super) fn served_digests(&self) -> Vec<String> {
        let running =
            self.fixtures(Kind::Deployment).filter(|it| it["status"]["availableReplicas"] == 1);
        let names = Vec::from_iter(running.flat_map(mounted));
        let maps = self
            .fixtures(Kind::ConfigMap)
            .filter(|it| names.contains(&text(&it["metadata"]["name"])));
        let keys = maps.filter_map(|it| it["binaryData"].as_object()).flat_map(|it| it.keys());
        keys.filter_map(|key| key.strip_suffix(".00")).map(String::from).collect()
    }

    /// Only those that fail, since nothing looks at the others.
    pub(super) fn fixtures_pods(&self) -> Vec<Value> {
        let pod = |namespace: &Value, labels: &Value, reason: &str| {
            let mut container = render::waiting("main", reason, "");
            container["restartCount"] = 3.into();
            let metadata = json!({"namespace": namespace, "name": "failing", "labels": labels});
            json!({"metadata": metadata, "status": {"containerStatuses": [container]}})
        };
        let unpulled =
            self.fixtures(Kind::Deployment).filter(|it| !self.cluster.can_pull(image_of(it)));
        let unpulled = unpulled.map(|it| &it["metadata"]);
        let jobs = self.fixtures(Kind::HelmChart).filter(|_| self.helm_fails).map(|chart| {
            let labels = json!({"helmcharts.helm.cattle.io/chart": chart["metadata"]["name"]});
            pod(&chart["metadata"]["namespace"], &labels, "CrashLoopBackOff")
        });
        unpulled
            .map(|it| pod(&it["namespace"], &it["labels"], "ImagePullBackOff"))
            .chain(jobs)
            .collect()
    }
}

fn image_of(deployment: &Value) -> &str {
    text(&deployment["spec"]["template"]["spec"]["containers"][0]["image"])
}

/// The names of a Deployment's ConfigMaps.
fn mounted(deployment: &Value) -> impl Iterator<Item = &str> {
    let sources = &deployment["spec"]["template"]["spec"]["volumes"][0]["projected"]["sources"];
    sources.as_array().into_iter().flatten().map(|it| text(&it["configMap"]["name"]))
}
