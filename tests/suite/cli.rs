//! The `svclb` command, on files as people have them.

use rstest::rstest;
use serde_json::{Value, json};

use crate::support::command::run;
use crate::support::*;

const WEB: &str = "apiVersion: v1\nkind: Service\nmetadata:\n  name: web\nspec:\n  type: LoadBalancer\n  ports:\n    - port: 80\n";

fn web_json() -> Value {
    serde_saphyr::from_str(WEB).unwrap()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// A List large enough to be parsed on several threads, with `last` as its last item.
fn large_list(last: &str) -> String {
    let filler =
        format!("- kind: ConfigMap\n  data: &data\n    text: |\n      - {}\n", "x".repeat(4000))
            .repeat(300);
    format!(
        "apiVersion: v1\nitems:\n{filler}- {}\nkind: List\n",
        last.trim_end().replace('\n', "\n  ")
    )
}

#[rstest]
#[case::bom(format!("\u{feff}{WEB}").into_bytes())]
#[case::powershell(utf16(&format!("\u{feff}{}", WEB.replace('\n', "\r\n")), u16::to_le_bytes))]
#[case::utf16_without_a_mark(utf16(WEB, u16::to_be_bytes))]
#[case::helm(format!("---\n# Source: empty.yaml\n---\n# é\n{WEB}...\n---\n").into_bytes())]
#[case::anchors(
    "x: &p {port: 80}\nkind: Service\nmetadata: {name: web}\nspec: {type: LoadBalancer, ports: [{<<: *p}]}".into()
)]
#[case::repeated_key(WEB.replace("  type:", "  type: ClusterIP\n  type:").into_bytes())]
#[case::unknown_kinds(
    format!(
        "kind: Widget\nitems: 3\nspec: {{ports: .nan}}\n---\napiVersion: \
         serving.knative.dev/v1\nkind: Service\n---\n{WEB}future: 1\n"
    ).into_bytes()
)]
#[case::unset_helm_values(
    format!(
        "kind: Pod\nmetadata: {{generateName: hook-}}\n---\n{}      protocol: ''\n",
        WEB.replace("spec:", "  annotations:\n    note:\nspec:")
    ).into_bytes()
)]
#[case::json(format!("\u{feff}{:#}", web_json()).into_bytes())]
#[case::json_stream(format!("{}\n{}", json!({"kind": "Secret"}), web_json()).into_bytes())]
#[case::nested_lists(
    json!({"kind": "List", "items": [{"kind": "List", "items": [web_json()]}]}).to_string().into_bytes()
)]
#[case::typed_list(
    json!({
        "kind": "ServiceList",
        "items": [merged(web_json(), json!({"kind": null, "apiVersion": null}))]
    }).to_string().into_bytes()
)]
#[case::shouted_list(json!({"kind": "LIST", "items": [web_json()]}).to_string().into_bytes())]
#[case::whispered_list(json!({"kind": "list", "items": [web_json()]}).to_string().into_bytes())]
#[case::windows_1252([b"# caf\xe9\n", WEB.as_bytes()].concat())]
#[case::gbk([b"# \xd6\xd0\xce\xc4\n", WEB.as_bytes()].concat())]
#[case::shift_jis_with_a_backslash_byte(
    [WEB.replace("metadata:\n  name: web\n", "").as_bytes(), b"metadata: {name: web, labels: {a: \"\x95\x5c\"}}"].concat()
)]
#[case::large_list(large_list(WEB).into_bytes())]
#[case::large_list_with_a_far_anchor(
    large_list(&format!("{WEB}x: *far")).replacen("&data", "&far", 1).into_bytes()
)]
fn every_form_of_a_file_gives_the_same_plan(#[case] input: Vec<u8>) {
    let (clean, found) = (run("plan - -o json", WEB), run("plan - -o json", input));
    assert_mentions(&clean.out, &["default/web"]);
    assert_eq!((found.status, found.err, found.out), (0, String::new(), clean.out));
}

fn laughs() -> String {
    (1..12).fold("a0: &a0 [x, x, x, x, x, x, x, x]\n".into(), |text: String, it| {
        format!("{text}a{it}: &a{it} [{}]\n", format!("*a{},", it - 1).repeat(8))
    })
}

#[rstest]
#[case(
    format!("---\n---\nkind: Secret\n---\n{}", WEB.replace("80", "eighty")).into_bytes(),
    &["standard input, line 12", "Service web", "spec.ports[0].port", "eighty"]
)]
#[case(large_list(&WEB.replace("80", "0")).into_bytes(), &["line 1210", "1 to 65535"])]
#[case(WEB.replace("LoadBalancer", "loadbalancer").into_bytes(), &["line 6", "LoadBalancer"])]
#[case(WEB.replace("  ports:", "\tports:").into_bytes(), &["line 7"])]
#[case(WEB.replace("  type", "\u{a0} type").into_bytes(), &["line 6", "no-break space"])]
#[case(WEB.replace("apiVersion: ", "apiVersion:\u{a0}").into_bytes(), &["line 1", "no-break space"])]
#[case(format!("```yaml\n{WEB}```\n").into_bytes(), &["line 1", "Markdown fence"])]
#[case(WEB.replace("80", "'80'").into_bytes(), &["line 8", "without quotes"])]
#[case(WEB.replace("kind: Service\n", "").into_bytes(), &["line 1", "no kind"])]
#[case(WEB.replace("Service", "service").into_bytes(), &["line 2", "such as Service"])]
#[case(WEB.replace("Service", "Service.").into_bytes(), &["line 2", "such as Service"])]
#[case(WEB.replace("name: web", "nome: web").into_bytes(), &["line 3", "metadata.name"])]
#[case(WEB.replace("name: web", r#"name: "a\e[2J\u009bb""#).into_bytes(), &["line 4", "metadata.name"])]
#[case(b"{\n\"kind\": \"List\",\n\"items\": [{".to_vec(), &["line 3", "EOF"])]
#[case(b"apiVersion: v1\nitems:\n- kind: Secret\n".to_vec(), &["cut short"])]
#[case(b"NAME  TYPE\nweb   LoadBalancer\n".to_vec(), &["plain text"])]
#[case(Vec::new(), &["no Kubernetes object"])]
#[case("[".repeat(100_000).into_bytes(), &["128 levels"])]
#[case(format!("a: {}", "[".repeat(200) + &"]".repeat(200)).into_bytes(), &["128 levels"])]
#[case(laughs().into_bytes(), &["alias"])]
#[case(large_list(&laughs()).into_bytes(), &["alias"])]
#[case(large_list(&format!("{}a", "- ".repeat(100_000))).into_bytes(), &["128 levels"])]
#[case(format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(100_000)).into_bytes(), &["alias"])]
fn a_broken_file_gets_its_name_line_and_cause(#[case] input: Vec<u8>, #[case] parts: &[&str]) {
    let found = run("plan -", input);
    assert_eq!((found.status, found.out.as_str()), (2, ""));
    assert_mentions(found.err, parts);
}

#[test]
fn a_file_past_the_size_limit_is_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len((1 << 30) + 1).unwrap();
    assert_mentions(run(&format!("plan {}", file.path().display()), "").err, &["limit of 1 GiB"]);
}

#[rstest]
fn control_characters_stay_data(
    #[values(
        "plan -",
        "plan - -o json",
        "mutate -",
        "mutate - -o json",
        "mutate - --diff",
        "config -"
    )]
    command: &str,
) {
    let hostile = "a\u{1b}[2J\u{9b}\u{7f}\r\t\nb";
    let annotations =
        json!({"note": hostile, "tabs": "a\tb\nc\n", "svclb-policy/ip-mode": hostile});
    let service =
        merged(web_json(), json!({"metadata": {"uid": "12345678", "annotations": annotations}}));
    let found =
        run(command, json!([service, {"kind": "Node", "metadata": {"name": hostile}}]).to_string());
    assert_eq!(found.status, 0, "{}", found.err);
    if command == "mutate -" {
        let objects: Vec<Value> = serde_saphyr::from_multiple(&found.out).unwrap();
        assert_same(&annotations, &objects[0]["metadata"]["annotations"]);
    }
}

#[rstest]
#[case(
    "plan examples/cluster.yaml --settings examples/settings/reserve.yaml",
    "",
    1,
    "3 Services would answer nowhere"
)]
#[case(
    "plan examples/cluster.yaml --settings deploy/policy.yaml",
    "",
    0,
    "No Service loses traffic."
)]
#[case("plan examples/cluster.yaml --settings -", "harden: yes please", 2, "harden")]
#[case("plan examples/cluster.yaml --settings -", "stats: true\nstats: false", 2, "line 2")]
#[case(
    "plan examples/cluster.yaml --extra-address node9=192.0.2.1",
    "",
    2,
    "the nodes are node1, node2"
)]
#[case("plan examples/cluster.yaml --nat 203.0.113.1=192.0.2.99", "", 2, "no node's InternalIP")]
#[case("plan examples/cluster.yaml --nat 203.0.113.1", "", 2, "two IP addresses")]
#[case("plan examples/cluster.yaml --module examples/web.yaml", "", 2, "not a WebAssembly module")]
#[case("plan examples/web.yaml --settings -", "", 0, "is empty, so the defaults apply")]
#[case("plan missing.yaml", "", 2, "cannot read missing.yaml")]
#[case("plan examples/settings examples/web.yaml", "", 0, "default/web")]
#[case("mutate examples/routing.yaml", "", 1, "routeNamespaces")]
#[case(
    "config examples/web.yaml --settings examples/settings/reserve.yaml",
    "",
    0,
    "no port runs a proxy"
)]
#[case("review examples/web.yaml", "", 2, "expected an AdmissionReview")]
#[case(
    "simulate examples/scenarios/nat.yaml --settings examples/settings/reserve.yaml",
    "",
    1,
    r#"expected "served", found "refused""#
)]
#[case("simulate -", "version: 2", 2, "reads scenarios of version 1")]
#[case(
    "simulate -",
    "version: 1\ncluster: {nodes: []}\nsteps:\n  - restartK3s\n  - reboot",
    2,
    "line 5"
)]
#[case(
    "simulate -",
    "version: 1\ncluster: {nodes: []}\nsteps:\n  - delete: {service: web}",
    1,
    "no expectation says"
)]
#[case(
    "simulate -",
    "version: 1\ncluster: {nodes: []}\nsteps:\n  - endpoints: {service: a, nodes: [b]}",
    2,
    "there is no node b"
)]
#[case("plan --kubeconfig missing.yaml", "", 2, "cannot read missing.yaml")]
#[case("install --registry https://r.example", "", 2, "expected a registry and a path")]
#[case("--version", "", 0, env!("CARGO_PKG_VERSION"))]
#[case("completions bash", "", 0, "--kube-proxy")]
fn the_exit_status_and_the_message_say_what_happened(
    #[case] arguments: &str,
    #[case] input: &str,
    #[case] status: i32,
    #[case] message: &str,
) {
    let found = run(arguments, input);
    assert_mentions(found.out + &found.err, &[message]);
    assert_eq!(found.status, status);
}

#[test]
fn the_json_plan_has_its_documented_fields() {
    let plan: Value = serde_json::from_str(
        &run("plan examples/cluster.yaml -o json --module annotated-policy.wasm", "").out,
    )
    .unwrap();
    assert_eq!(plan["services"][2]["service"], "shop/postgres");
    assert_eq!(
        plan["services"][2]["after"]["ingress"],
        json!([{"ip": "203.0.113.11", "ipMode": "VIP"}])
    );
    let closed = json!({
        "service": "shop/postgres", "node": "node2", "from": "node", "via": "localhost", "address": "127.0.0.1", "port": 5432, "protocol": "TCP",
        "before": {
            "outcome": "served",
            "throughPod": true,
            "backendSees": "pod"
        }, "after": {"outcome": "refused", "throughPod": true}, "change": "closed",
    });
    assert_same(&closed, plan["paths"].as_array().unwrap().last().unwrap());
}

#[test]
fn review_answers_lookups_from_the_cluster_file() {
    let reserved = annotated(web_json(), &[("data-plane", "reserve")]).to_string();
    for (flags, expected) in [("", "proxy"), (" --cluster -", "reserve")] {
        let answer = run(
            &format!("review tests/data/reviews/daemonset-create-cluster.json{flags}"),
            &reserved,
        )
        .out;
        let response: svclb_harness::host::AdmissionResponse =
            serde_json::from_str(&answer).unwrap();
        assert_eq!(
            data_plane(
                &response.patched(recorded("daemonset-create-cluster")["object"].take()).unwrap()
            ),
            expected
        );
    }
}

#[test]
fn mutate_leaves_its_own_output_as_it_is() {
    let once = run("mutate examples/cluster.yaml", "").out;
    assert_eq!(once.matches("kind: DaemonSet").count(), 3);
    assert_eq!(run("mutate - --diff", once).out.matches("is unchanged").count(), 6);
}
