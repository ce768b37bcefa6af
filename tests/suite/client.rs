//! The live client, against an API server on loopback.

use std::io::{BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{Access, Client, Greeting, Reply, Site};
use tempfile::NamedTempFile;

use crate::support::command::{Run, run};
use crate::support::plans::{balancer, node};
use crate::support::pod::{Container, POD_IP, isolated};
use crate::support::sockets::{self, read_head};
use crate::support::*;

/// A status and a body for a request's target. `None` never answers.
type Answers = fn(&str) -> Option<(u16, Value)>;

struct Server {
    kubeconfig: NamedTempFile,
    /// The head of each request.
    requests: Arc<Mutex<Vec<String>>>,
}

impl Server {
    fn start(answers: Answers) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let context =
            |name: &str| json!({"name": name, "context": {"cluster": "test", "user": name}});
        let user = |name: &str| json!({"name": name, "user": {"token": name}});
        let config = json!({
            "current-context": "first",
            "clusters": [{"name": "test", "cluster": {"server": format!("http://{}", listener.local_addr().unwrap())}}],
            "contexts": [context("first"), context("second")],
            "users": [user("first"), user("second")],
        });
        let server = Self { kubeconfig: NamedTempFile::new().unwrap(), requests: Arc::default() };
        std::fs::write(&server.kubeconfig, config.to_string()).unwrap();
        let requests = server.requests.clone();
        thread::spawn(move || {
            let mut unanswered = Vec::new();
            for mut stream in listener.incoming().map_while(Result::ok) {
                let head = read_head(&mut BufReader::new(&stream)).unwrap();
                requests.lock().unwrap().push(head.clone());
                match answers(head.split(' ').nth(1).unwrap()) {
                    Some((status, body)) => {
                        write!(stream, "HTTP/1.1 {status} X\r\nconnection: close\r\n\r\n{body}")
                            .unwrap()
                    }
                    None => unanswered.push(stream),
                }
            }
        });
        server
    }

    fn client(&self) -> Client {
        let kubeconfig = Some(self.kubeconfig.path().to_owned());
        Client::new(&Access { kubeconfig, context: None, request_timeout: Duration::from_secs(1) })
            .unwrap()
    }

    fn run(&self, command: &str) -> Run {
        let found =
            run(&format!("{command} --kubeconfig {}", self.kubeconfig.path().display()), "");
        assert!(self.requests.lock().unwrap().iter().all(|head| head.starts_with("GET ")));
        found
    }
}

fn page(items: Value, next: &str) -> Option<(u16, Value)> {
    Some((200, json!({"metadata": {"continue": next}, "items": items})))
}

fn failure(code: u16) -> Option<(u16, Value)> {
    Some((
        code,
        json!({"kind": "Status", "status": "Failure", "code": code, "message": format!("status {code}")}),
    ))
}

/// Its Services come in two pages.
fn cluster(target: &str) -> Option<(u16, Value)> {
    match target.split_once('?').unwrap() {
        (_, query) if !query.contains("limit=500") => failure(400),
        ("/api/v1/services", query) if query.contains("continue=next") => {
            page(json!([balancer("db", json!({"ports": [{"port": 5432}]}))]), "")
        }
        ("/api/v1/services", _) => page(json!([balancer("web", json!({}))]), "next"),
        ("/api/v1/nodes", _) => page(json!([node(1, false)]), ""),
        ("/api/v1/serviceaccounts", _) => {
            page(json!([{"metadata": {"name": "svclb", "namespace": "kube-system"}}]), "")
        }
        ("/apis/policies.kubewarden.io/v1/policyservers", _) => {
            page(json!([{"metadata": {"name": "default"}}]), "")
        }
        ("/api/v1/pods", query) if query.contains("controller") => {
            page(json!([{"status": {"conditions": [{"type": "Ready", "status": "True"}]}}]), "")
        }
        _ => page(json!([]), ""),
    }
}

/// It has neither Kubewarden nor a Helm controller.
fn bare(target: &str) -> Option<(u16, Value)> {
    match target {
        it if it.contains("kubewarden.io") || it.contains("helm.cattle.io") => failure(404),
        it if it.contains("controller") => page(json!([]), ""),
        it => cluster(it),
    }
}

fn except(target: &str, plural: &str, answer: Option<(u16, Value)>) -> Option<(u16, Value)> {
    if target.contains(&format!("/{plural}?")) { answer } else { cluster(target) }
}

#[test]
fn a_plan_reads_every_page_as_the_chosen_context() {
    let server = Server::start(cluster);
    let found = server.run("plan --context second");
    assert_mentions(
        found.out + &found.err,
        &["default/db", "default/web", "192.0.2.11", "not installed"],
    );
    assert!(server.requests.lock().unwrap().iter().all(|head| head.contains("Bearer second")));
}

#[rstest]
#[case::no_pods("plan", |it: &str| except(it, "pods", failure(403)), 0, "You may not list pods")]
#[case::no_policies("plan", |it: &str| except(it, "clusteradmissionpolicies", failure(403)), 0, "the settings are the defaults")]
#[case::no_services("plan", |it: &str| except(it, "services", failure(403)), 2, "cannot list services: status 403")]
#[case::a_bad_token("plan", |_: &str| failure(401), 2, "does not accept the credentials")]
#[case::silence("plan --request-timeout 1s", |_: &str| None, 2, "no answer in 1s")]
#[case::no_kubewarden("install --yes --registry r.example", bare, 1, "no Kubewarden")]
#[case::no_crds("install --yes --registry r.example", |it: &str| if it.contains("kubewarden.io") { failure(404) } else { cluster(it) }, 1, "not its CRDs")]
#[case::another_server(
    "install --yes --registry r.example --policy-server edge",
    cluster,
    1,
    "no PolicyServer edge"
)]
#[case::no_servicelb("install --yes --registry r.example", |it: &str| except(it, "serviceaccounts", page(json!([]), "")), 1, "ServiceLB does not run here")]
#[case::no_module("install --yes", cluster, 2, "pass --module")]
#[case::no_terminal("install --registry r.example", cluster, 1, "pass --yes")]
#[case::dry_run(
    "install --dry-run --registry r.example",
    cluster,
    0,
    "module: registry://r.example/svclb-policy:v"
)]
#[case::not_installed("verify -o json", cluster, 1, r#""level": "broken""#)]
fn what_stands_in_the_way_is_said(
    #[case] command: &str,
    #[case] answers: Answers,
    #[case] status: i32,
    #[case] message: &str,
) {
    let found = Server::start(answers).run(command);
    assert_mentions(found.out + &found.err, &[message]);
    assert_eq!(found.status, status);
}

#[test]
fn dialling_sends_nothing_and_tells_an_answer_from_a_refusal() {
    let mut client = Server::start(cluster).client();
    let [waits, closes] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    // Bound, so that the port stays this test's, but not listening.
    let shut = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    shut.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let targets = [
        waits.local_addr().unwrap(),
        closes.local_addr().unwrap(),
        shut.local_addr().unwrap().as_socket().unwrap(),
    ];

    let (sender, received) = mpsc::channel();
    thread::spawn(move || sender.send(waits.accept().unwrap().0.read(&mut [0]).unwrap()));
    thread::spawn(move || closes.accept().map(drop));
    let replies: Vec<Reply> = client.dial(&targets).iter().map(|it| it.reply).collect();
    assert_eq!(replies, [Reply::Answered, Reply::Refused, Reply::Refused]);
    assert_eq!(received.recv().unwrap(), 0);
}

#[rstest]
#[case::waits_for_the_client("10.43.0.80", Reply::Answered)]
#[case::unreachable("10.44.0.80", Reply::Refused)]
#[case::silent("10.45.0.80", Reply::Refused)]
fn a_greeting_tells_a_backend_from_a_proxy_that_cannot_reach_one(
    #[case] cluster_ip: &str,
    #[case] reply: Reply,
) {
    isolated(|| {
        // Routed, but nobody's address.
        pod::run("ip", "route add 10.45.0.80 dev lo");
        let spec = json!({"clusterIPs": [cluster_ip], "ports": [{"port": 80}, {"port": 81}]});
        let service = annotated(service(json!({"spec": spec})), &[("http-ports", "81")]);
        let _pod = Container::start_all(&created(&json!({}), &service));
        let reads = |mut stream| std::io::copy(&mut stream, &mut std::io::sink()).map(drop);
        let _backends =
            [sockets::serve("10.43.0.80:80", reads), sockets::http("10.43.0.80:81", "web")];

        let targets = [(80, Greeting::EmptyLine), (81, Greeting::Http)]
            .map(|(port, greeting)| (format!("{POD_IP}:{port}").parse().unwrap(), greeting));
        let dialled = Server::start(cluster).client().greet(&targets);
        assert_eq!([dialled[0].reply, dialled[1].reply], [reply; 2]);
    });
}

#[rstest]
#[case::one_is_missing(true, 0, "default/web")]
#[case::all_are(false, 2, "none of its files exists")]
fn a_missing_file_in_kubeconfig_is_skipped(
    #[case] has_one: bool,
    #[case] status: i32,
    #[case] words: &str,
) {
    let server = Server::start(cluster);
    let other = if has_one { server.kubeconfig.path().to_str().unwrap() } else { "/missing/too" };
    let mut command = std::process::Command::new(svclb());
    let output =
        command.arg("plan").env("KUBECONFIG", format!("/missing/file:{other}")).output().unwrap();
    assert_mentions(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()), &[words]);
    assert_eq!(output.status.code(), Some(status));
}

#[test]
fn a_handshake_reads_the_certificate_and_a_greeting_goes_through_it() {
    isolated(|| {
        let spec = json!({"ports": [{"port": 80}, {"port": 81}]});
        let service = annotated(
            service(json!({"spec": spec})),
            &[("tls-ports", "80, 81"), ("http-ports", "81")],
        );
        let _pod =
            Container::start_all(&created(&json!({"certificates": {"*/*": "any"}}), &service));
        let _backends = [sockets::echo("10.43.0.80:80"), sockets::http("10.43.0.80:81", "web")];
        let targets = [(80, Greeting::Tls), (81, Greeting::Https)]
            .map(|(port, greeting)| (format!("{POD_IP}:{port}").parse().unwrap(), greeting));
        let mut client = Server::start(cluster).client();
        assert!(client.greet(&targets).iter().all(|it| it.reply == Reply::Refused));

        tls::Secret::of("web.example").mount();
        pod::eventually("it serves", || client.certificate(targets[0].0).is_some());
        let certificate = client.certificate(targets[1].0).unwrap();
        assert_eq!(
            certificate.to_string(),
            "the certificate is for web.example, and has 29 days left"
        );
        assert!(client.greet(&targets).iter().all(|it| it.reply == Reply::Answered));
    });
}
