//! As much of an API server as the program uses: paged lists, watches, Leases and Events. Like k3s,
//! it wants a client certificate.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned};
use serde_json::{Value, json};
use svclb_node::Report;
use tempfile::TempDir;

use super::{eventually, objects, sh};

pub struct Api {
    shared: Arc<Shared>,
    folder: TempDir,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Every change. An object's version is its place in this.
    log: Vec<(&'static str, Value)>,
    leases: BTreeMap<String, Value>,
    events: Vec<Value>,
    is_away: bool,
    /// Whether `access.yaml` is missing.
    is_strict: bool,
}

impl Api {
    pub(super) fn start() -> Self {
        let api = Self { shared: Arc::default(), folder: tempfile::tempdir().unwrap() };
        let (config, shared) = (Arc::new(tls(api.folder.path())), Arc::clone(&api.shared));
        let listener = TcpListener::bind("192.0.2.1:6443").unwrap();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                stream.set_nodelay(true).unwrap();
                let stream =
                    StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), stream);
                let shared = Arc::clone(&shared);
                thread::spawn(move || shared.serve(BufReader::new(stream)));
            }
        });
        api.put(objects::policy(json!({"addressPool": objects::POOL})));
        api
    }

    /// k3s's data folder, with kube-proxy's kubeconfig.
    pub fn data_dir(&self) -> &Path {
        self.folder.path()
    }

    fn edit(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.shared.state.lock().unwrap());
        self.shared.changed.notify_all();
    }

    pub fn put(&self, object: Value) {
        self.edit(|state| state.log.push(("MODIFIED", object)));
    }

    pub fn put_all(&self, objects: impl IntoIterator<Item = Value>) {
        self.edit(|state| state.log.extend(objects.into_iter().map(|it| ("MODIFIED", it))));
    }

    pub fn delete(&self, object: Value) {
        self.edit(|state| state.log.push(("DELETED", object)));
    }

    pub fn set_away(&self, is_away: bool) {
        self.edit(|state| state.is_away = is_away);
    }

    pub fn set_strict(&self, is_strict: bool) {
        self.edit(|state| state.is_strict = is_strict);
    }

    pub fn report(&self, node: &str) -> Option<Report> {
        let state = self.shared.state.lock().unwrap();
        let text = state.leases.get(node)?["metadata"]["annotations"][Report::ANNOTATION].as_str();
        Some(serde_json::from_str(text.unwrap()).unwrap())
    }

    /// `web AddressMoved: …`, one on each line.
    pub fn events(&self) -> String {
        let line = |event: &Value| {
            let parts = [&event["involvedObject"]["name"], &event["reason"], &event["message"]];
            let [service, reason, message] = parts.map(|it| it.as_str().unwrap());
            format!("{service} {reason}: {message}\n")
        };
        self.shared.state.lock().unwrap().events.iter().map(line).collect()
    }

    #[track_caller]
    pub fn comes_to_tell(&self, words: &str) {
        eventually(&format!("an Event says {words:?}"), || self.events().contains(words));
    }
}

type Stream = BufReader<StreamOwned<ServerConnection, TcpStream>>;

impl Shared {
    fn serve(&self, mut stream: Stream) -> io::Result<()> {
        loop {
            let (method, target, body) = read_request(&mut stream)?;
            let (path, query) = target.split_once('?').unwrap_or((&target, ""));
            let query = BTreeMap::from_iter(query.split('&').filter_map(|it| it.split_once('=')));
            let last = path.rsplit('/').next().unwrap();
            let mut state = self.state.lock().unwrap();
            let is_kube_proxys = ["services", "endpointslices", "nodes", "events"].contains(&last);
            let (status, answer) = match &*method {
                _ if state.is_away => return Ok(()),
                _ if state.is_strict && !is_kube_proxys => (403, Value::Null),
                "GET" if query.contains_key("watch") => {
                    drop(state);
                    return self.watch(stream, last, &query);
                }
                "GET" => (200, state.page(last, &query)),
                "PATCH" => (200, state.leases.insert(last.into(), body).into()),
                "DELETE" => (200, state.leases.remove(last).into()),
                _ => {
                    state.events.push(body);
                    (201, Value::Null)
                }
            };
            drop(state);
            let answer = answer.to_string();
            let head = format!("HTTP/1.1 {status} -\r\nContent-Length: {}\r\n\r\n", answer.len());
            stream.get_mut().write_all((head + &answer).as_bytes())?;
        }
    }

    fn watch(&self, mut stream: Stream, plural: &str, query: &Query<'_>) -> io::Result<()> {
        stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")?;
        let mut seen: usize = query["resourceVersion"].parse().unwrap();
        let seconds = std::time::Duration::from_secs(query["timeoutSeconds"].parse().unwrap());
        let end = std::time::Instant::now() + seconds;
        loop {
            let (state, left) = (self.state.lock().unwrap(), end - std::time::Instant::now());
            let is_quiet = |state: &mut State| !state.is_away && state.log.len() == seen;
            let (state, wait) = self.changed.wait_timeout_while(state, left, is_quiet).unwrap();
            if state.is_away {
                return Ok(());
            }
            let news = state.log.get(seen).cloned();
            drop(state);
            let Some((kind, mut object)) = news.filter(|_| !wait.timed_out()) else {
                stream.get_mut().write_all(b"0\r\n\r\n")?;
                return self.serve(stream);
            };
            seen += 1;
            if is_selected(&object, plural, query) {
                object["metadata"]["resourceVersion"] = seen.to_string().into();
                let line = json!({"type": kind, "object": object}).to_string() + "\n";
                stream.get_mut().write_all(format!("{:x}\r\n{line}\r\n", line.len()).as_bytes())?;
            }
        }
    }
}

type Query<'a> = BTreeMap<&'a str, &'a str>;

impl State {
    fn page(&self, plural: &str, query: &Query<'_>) -> Value {
        let (version, start) = query["continue"].split_once('-').unwrap_or_default();
        let (version, start) =
            (version.parse().unwrap_or(self.log.len()), start.parse().unwrap_or(0));
        let changes = self.log[..version].iter().filter(|(_, it)| is_selected(it, plural, query));
        let latest = BTreeMap::from_iter(changes.map(|it| (it.1["metadata"]["name"].as_str(), it)));
        let present = latest.into_values().filter(|(kind, _)| *kind != "DELETED");
        let mut items = Vec::from_iter(present.skip(start).map(|(_, object)| object));
        let limit: usize = query["limit"].parse().unwrap();
        let next =
            if items.len() > limit { format!("{version}-{}", start + limit) } else { "".into() };
        items.truncate(limit);
        json!({"metadata": {"resourceVersion": version.to_string(), "continue": next}, "items": items})
    }
}

fn is_selected(object: &Value, plural: &str, query: &Query<'_>) -> bool {
    let kind = object["kind"].as_str().unwrap().to_lowercase();
    let selector = query.get("fieldSelector").and_then(|it| it.split_once("%3D"));
    plural.starts_with(kind.trim_end_matches('y'))
        && selector.is_none_or(|(field, value)| {
            field.split('.').fold(object, |inner, key| &inner[key]) == value
        })
}

fn read_request(stream: &mut Stream) -> io::Result<(String, String, Value)> {
    let lines = stream.by_ref().lines().take_while(|it| !it.as_ref().is_ok_and(String::is_empty));
    let head = lines.collect::<io::Result<Vec<_>>>()?;
    let words = Vec::from_iter(head.first().ok_or(io::ErrorKind::UnexpectedEof)?.split(' '));
    let length = head.iter().find_map(|it| it.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    stream.read_exact(&mut body)?;
    Ok((words[0].into(), words[1].into(), serde_json::from_slice(&body).unwrap_or_default()))
}

/// Writes the keys and the kubeconfig in the forms that k3s does.
#[expect(deprecated, reason = "the workspace has one provider")]
fn tls(folder: &Path) -> ServerConfig {
    let agent = folder.join("agent");
    sh(&format!(
        "mkdir '{0}'; cd '{0}'
         for name in ca server client; do openssl ecparam -name prime256v1 -genkey -noout -out $name.key; done
         openssl req -x509 -key ca.key -subj /CN=ca -out ca.crt
         sign() {{ openssl req -x509 -key $1.key -CA ca.crt -CAkey ca.key -subj /CN=$2 -out $1.crt \
           -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:192.0.2.1; }}
         sign server k3s; sign client system:kube-proxy; cat ca.crt >>client.crt
         echo 'apiVersion: v1
clusters:
- cluster:
    server: https://192.0.2.1:6443
    certificate-authority: {0}/ca.crt
  name: local
kind: Config
preferences: {{}}
users:
- name: user
  user:
    client-certificate: {0}/client.crt
    client-key: {0}/client.key' >kubeproxy.kubeconfig",
        agent.display()
    ));
    let certificate = |name| CertificateDer::from_pem_file(agent.join(name)).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate("ca.crt")).unwrap();
    let key = PrivateKeyDer::from_pem_file(agent.join("server.key")).unwrap();
    ServerConfig::builder()
        .with_client_cert_verifier(WebPkiClientVerifier::builder(roots.into()).build().unwrap())
        .with_single_cert(vec![certificate("server.crt")], key)
        .unwrap()
}
