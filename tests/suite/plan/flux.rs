//! Flux's variables in a repository.

use std::fs;

use rstest::rstest;
use serde_json::Value;

use crate::support::command::run;

const FROM: &str = "substituteFrom: [{kind: ConfigMap, name: vars}, {kind: Secret, name: vars}]";
const MAP: &str = "kind: ConfigMap\nmetadata: {name: vars}\ndata: {PORT: '81'}";
const EMPTY: &str = "kind: Secret\nmetadata: {name: vars}";

#[rstest]
#[case::inline("${PORT}", "substitute: {PORT: '80'}", &[], Some(80))]
#[case::from_a_config_map("${PORT}", FROM, &[MAP], Some(81))]
#[case::the_later_source("${PORT}", FROM, &[MAP, "kind: Secret\nmetadata: {name: vars}\ndata: {PORT: ODI=}"], Some(82))]
#[case::inline_before_all("${PORT}", &format!("{FROM}, substitute: {{PORT: '80'}}"), &[MAP], Some(80))]
#[case::encrypted("${PORT}", FROM, &[MAP, "kind: Secret\nmetadata: {name: vars}\nstringData: {PORT: 'ENC[x]'}"], None)]
#[case::two_clusters("${PORT}", FROM, &[MAP, &MAP.replace("81", "83"), MAP], None)]
#[case::not_referred_to("${PORT}", "substitute: {OTHER: '80'}", &[MAP], None)]
#[case::a_default("${OTHER:=84}", FROM, &[MAP, EMPTY], Some(84))]
#[case::a_default_that_an_unseen_source_may_replace("${OTHER:=84}", FROM, &[MAP], None)]
#[case::escaped("$${PORT}", FROM, &[MAP], None)]
#[case::disabled("${PORT}\nmetadata:\n  name: web\n  labels:\n    kustomize.toolkit.fluxcd.io/substitute: disabled", FROM, &[MAP], None)]
fn a_variable_is_filled_in_only_where_the_input_settles_it(
    #[case] port: &str,
    #[case] post_build: &str,
    #[case] stores: &[&str],
    #[case] expected: Option<u16>,
) {
    let folder = tempfile::tempdir().unwrap();
    let service = format!(
        "kind: Service\nmetadata: {{name: web}}\nspec:\n  type: LoadBalancer\n  ports:\n  - port: {port}\n"
    );
    let build = format!(
        "kind: Kustomization\nmetadata: {{name: apps}}\nspec: {{postBuild: {{{post_build}}}}}\n"
    );
    for (name, text) in [("a.yaml", service), ("b.yaml", build), ("c.yaml", stores.join("\n---\n"))]
    {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let found = run(&format!("plan {} -o json", folder.path().display()), "");
    let plan: Value = serde_json::from_str(&found.out).unwrap();
    assert_eq!(plan["paths"][0]["port"], Value::from(expected));
    let remedy = plan["unread"][0]["remedy"].as_str();
    assert_eq!(remedy.is_some_and(|it| it.contains("flux envsubst")), expected.is_none());
}

#[test]
fn a_stored_service_is_read_as_it_is() {
    let service = "kind: Service\nmetadata: {name: web, uid: '1', annotations: {metallb.io/loadBalancerIPs: '${A}'}}\n\
                   spec: {type: LoadBalancer, ports: [{port: 80}]}\n";
    let [stored, manifest] =
        [service, &service.replace("uid: '1', ", "")].map(|it| run("plan --strict -", it));
    assert_eq!((stored.status, manifest.status), (0, 1));
}
