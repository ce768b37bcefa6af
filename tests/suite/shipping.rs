//! What is shipped: the module, its metadata, the manifests and the manual agree with the code.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::sync::Arc;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::host::{Guest, NoAccess};

use crate::support::*;

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn yaml(file: &str) -> Value {
    serde_saphyr::from_str(&read(file)).unwrap()
}

fn all_features() -> Value {
    service(
        json!({"spec": {"ports": [{"port": 80}, {"port": 53, "protocol": "UDP"}, {"port": 443}]}}),
    )
}

#[test]
fn the_module_speaks_wapc_and_nothing_else() {
    let imports = module().imports();
    assert!(
        !imports.is_empty() && imports.iter().all(|name| name.starts_with("wapc.")),
        "{imports:?}"
    );
    assert_eq!(module().call("protocol_version", b"", Arc::new(NoAccess)).unwrap(), br#""v1""#);
}

/// Without LTO the module is several times as large, so this also shows that it applies.
#[test]
fn the_annotated_module_is_small() {
    assert!(path("annotated-policy.wasm").metadata().unwrap().len() <= 1_200_000);
}

#[test]
fn the_metadata_and_the_manifest_agree() {
    let (metadata, spec) = (yaml("policy-metadata.yml"), &yaml("deploy/single.yaml")["spec"]);
    assert_same(&metadata["rules"], &spec["rules"]);
    for policy in yaml("deploy/policy.yaml")["items"].as_array().unwrap() {
        for key in ["mutating", "backgroundAudit", "contextAwareResources"] {
            assert_eq!([&policy["spec"][key], &spec[key]], [&metadata[key]; 2]);
        }
        assert_eq!(policy["spec"]["settings"], spec["settings"]);
        assert_eq!(policy["spec"]["policyServer"], "default");
    }
    assert_eq!(
        metadata["annotations"]["io.kubewarden.policy.version"], VERSION,
        "run make metadata"
    );
    assert_eq!(spec["failurePolicy"], "Fail");
    assert_same(
        &created(&json!({}), &all_features()),
        &created(&spec["settings"], &all_features()),
    );
}

#[test]
fn the_questions_are_the_settings_with_their_defaults() {
    let (mut keys, mut defaults) = (BTreeSet::new(), json!({}));
    for question in yaml("questions-ui.yml")["questions"].as_array().unwrap() {
        let variable = question["variable"].as_str().unwrap();
        let setting = |value: &Value| {
            let setting =
                variable.rsplit('.').fold(value.clone(), |inner, key| json!({key: inner}));
            // The form sends each field of a pool along with the others.
            merged(json!({"pools": {"reserved": {"addresses": []}}}), setting)
        };
        keys.insert(variable.split('.').next().unwrap().to_owned());
        question["options"]
            .as_array()
            .into_iter()
            .flatten()
            .for_each(|option| drop(policy(&setting(option))));
        policy(&setting(&question["default"]));
        defaults = merged(defaults, setting(&question["default"]));
    }
    assert_eq!(keys, svclb_policy::SETTINGS_KEYS.iter().map(|key| key.to_string()).collect());

    let grant = json!({"routeNamespaces": ["*"]});
    let routed = annotated(all_features(), &[("http-ports", "80"), ("routes", "*")]);
    let local = merged(
        all_features(),
        json!({"spec": {"externalTrafficPolicy": "Local", "healthCheckNodePort": 32000}}),
    );
    for service in [routed, local, annotated(all_features(), &[("data-plane", "reserve")])] {
        assert_same(
            &created(&grant, &service),
            &created(&merged(defaults.clone(), grant.clone()), &service),
        );
    }
}

#[test]
fn the_pre_pull_and_the_manual_name_the_default_images() {
    let [proxy, reserve] =
        ["proxy", "reserve"].map(|it| created(&json!({"dataPlane": it}), &all_features()));
    assert_eq!(images(&yaml("deploy/prepull.yaml")), images(&proxy));
    assert_mentions(read("docs/settings.md"), &[images(&proxy), images(&reserve)].concat());
    for key in svclb_policy::SETTINGS_KEYS {
        assert_mentions(read("docs/settings.md"), &[&format!("| `{key}")]);
    }
}

#[rstest]
#[case(&[], "--timeout 10m --yes")]
#[case(&[("PREPULL", "no"), ("TIMEOUT", "20m"), ("SETTLE_SECONDS", "0")], "--timeout 20m --yes --no-prepull")]
fn the_install_script_passes_on_its_variables(
    #[case] variables: &[(&str, &str)],
    #[case] flags: &str,
) {
    let mut script = Command::new("deploy/install");
    script.current_dir(path("")).arg("r.example/policies").env("SVCLB", "echo");
    let output = script.envs(variables.iter().copied()).output().unwrap();
    assert_eq!(
        String::from_utf8(output.stdout).unwrap(),
        format!("install --registry r.example/policies --settings deploy/policy.yaml {flags}\n")
    );
}

/// The fenced blocks of a page, as their first line and the rest.
fn blocks(page: &str) -> Vec<(&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect()
}

/// In a `console` block, each `$` line is run, and what follows must be in its output, in order.
/// A `yaml` block is run as what its second word says it is. Blocks for a cluster are `sh`.
#[rstest]
fn the_examples_in_the_manual_work(
    #[files("README.md")]
    #[files("CONTRIBUTING.md")]
    #[files("docs/*.md")]
    file: std::path::PathBuf,
) {
    let shell = |command: &str, input: &str| {
        let search =
            format!("{}:{}", svclb().parent().unwrap().display(), std::env::var("PATH").unwrap());
        let script = format!("printf %s \"$INPUT\" | {{ {command}; }} 2>&1");
        let output = Command::new("sh")
            .args(["-c", &script])
            .envs([("PATH", &*search), ("INPUT", input)])
            .current_dir(path(""))
            .output()
            .unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    let page = fs::read_to_string(&file).unwrap();
    for (kind, body) in blocks(&page) {
        let command = match kind {
            "console" => {
                for example in format!("\n{body}").split("\n$ ").skip(1) {
                    let (command, shown) = example.split_once('\n').unwrap_or((example, ""));
                    let (status, output) = shell(command, "");
                    let mut lines = output.lines();
                    assert!(status < 2, "{command}\n{output}");
                    for line in shown.lines().filter(|line| line.trim() != "...") {
                        assert!(
                            lines.any(|found| found == line),
                            "{command} does not print:\n{line}\n\n{output}"
                        );
                    }
                }
                continue;
            }
            "yaml settings" => "svclb plan examples/web.yaml --settings -",
            "yaml manifest" if file.ends_with("addresses.md") => {
                "svclb mutate - --settings examples/settings/addresses.yaml"
            }
            "yaml manifest" if file.ends_with("pools.md") => {
                "svclb mutate - --settings examples/settings/pools.yaml"
            }
            "yaml manifest" if file.ends_with("tls.md") => {
                "svclb mutate - --settings examples/settings/tls.yaml"
            }
            "yaml manifest" => "svclb mutate - --settings examples/settings/routing.yaml",
            "yaml scenario" => "svclb simulate -",
            other => {
                assert!(
                    ["sh", "json", "text", "mermaid", "yaml other"].contains(&other),
                    "{other:?} blocks are not run"
                );
                continue;
            }
        };
        let (status, output) = shell(command, body);
        assert_eq!(status, 0, "{body}\n{output}");
    }
    for target in page
        .split("](")
        .skip(1)
        .filter_map(|rest| rest.split([')', '#']).next())
        .filter(|it| !it.is_empty() && !it.contains("://"))
    {
        assert!(file.with_file_name(target).exists(), "{target} does not exist");
    }
}
