//! Installing Kubewarden where there is none, through the Helm controller of k3s and RKE2.

use k8s_openapi::api::core::v1::Pod;
use serde_json::json;

use crate::deploy::Part;
use crate::live::session::{Failure, Progress, Refusal, Result, Session, unless_gone};
use crate::live::site::{Kind, default_server};
use crate::live::state::kubewarden::{self, Installation};
use crate::live::state::{Fixtures, pods};

/// Of the HelmChart, the release and its namespace.
const NAME: &str = "kubewarden";
pub const CHART: &str = "admission-controller";
pub const VERSION: &str = "6.0.2";
/// What that version of the chart runs.
const POLICY_SERVER: &str = "ghcr.io/kubewarden/adm-controller/policy-server:v1.37.2";

/// Kubewarden as the chart will leave it.
pub fn installation() -> Installation {
    Installation { namespace: NAME.into(), image: POLICY_SERVER.into(), ..Installation::default() }
}

/// What the cluster lacks of it. A HelmChart that is there is only waited for, whoever made it.
pub fn fixtures(session: &mut Session<'_>, server: &str) -> Result<Fixtures> {
    let values = json!({
        "auditScanner": {"enable": false},
        "installOpenReportsCRDs": false,
        "policyServer": {"enabled": server == default_server()},
    });
    let chart = json!({
        "apiVersion": Kind::HelmChart.resource().0,
        "kind": "HelmChart",
        "metadata": Part::Kubewarden.metadata(Some("kube-system"), NAME),
        "spec": {
            "repo": "https://charts.kubewarden.io",
            "chart": CHART,
            "version": VERSION,
            "targetNamespace": NAME,
            // By default, a failed upgrade is answered by uninstalling the release.
            "failurePolicy": "abort",
            "valuesContent": serde_saphyr::to_string(&values).map_err(anyhow::Error::new)?,
        },
    });
    let metadata = Part::Kubewarden.metadata(None, NAME);
    let namespace = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata});

    let mut lacking = Vec::new();
    for (kind, within, manifest) in
        [(Kind::Namespace, "", namespace), (Kind::HelmChart, "kube-system", chart)]
    {
        let all = unless_gone(session.list_json(kind, within, ""))?.ok_or(Refusal::NoKubewarden)?;
        lacking.extend(all.iter().all(|it| it["metadata"]["name"] != NAME).then_some(manifest));
    }
    Fixtures::new(lacking)
}

/// Waits until the controller's webhooks take a policy.
pub fn await_running(session: &mut Session<'_>) -> Result<()> {
    session.wait(|session| {
        if kubewarden::has_controller(session)? {
            return Ok(Progress::Done(()));
        }
        let jobs = session
            .list::<Pod>("kube-system", &format!("helmcharts.helm.cattle.io/chart={NAME}"))?;
        let controllers = kubewarden::controller_pods(session)?;
        match jobs.iter().chain(&controllers).find(|pod| pods::has_given_up(pod)) {
            Some(pod) => Err(Failure::Pod(pods::describe(session, pod)).into()),
            None if controllers.is_empty() => Ok(Progress::Waiting("Helm has not run yet".into())),
            None => Ok(Progress::Waiting("Kubewarden's controller is starting".into())),
        }
    })
}
