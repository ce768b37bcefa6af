//! One connection to the API server.

use std::io::Read;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use ureq::http::{Method, Request, StatusCode, Uri};
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig};

use super::kubeconfig::Credentials;

const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
const BUFFER_BYTES: usize = 16 * 1024;

pub struct Client {
    data_dirs: Vec<PathBuf>,
    /// For the whole of one request.
    patience: Duration,
    /// Dropped after a failure, since k3s renews the certificate when it restarts.
    session: Option<Session>,
}

struct Session {
    agent: ureq::Agent,
    server: String,
    token: Option<String>,
}

pub struct Response {
    pub status: StatusCode,
    pub body: Box<dyn Read>,
}

impl Client {
    pub fn new(data_dirs: &[PathBuf], patience: Duration) -> Self {
        Self { data_dirs: data_dirs.into(), patience, session: None }
    }

    /// Where this node reaches the API server, unless that is a name.
    pub fn server_address(&self) -> Option<IpAddr> {
        let server: Uri = self.session.as_ref()?.server.parse().ok()?;
        server.host()?.trim_matches(['[', ']']).parse().ok()
    }

    /// A body is JSON. That of a `PATCH` is applied on the server's side.
    pub fn send(&mut self, method: Method, path: &str, body: Option<&Value>) -> Result<Response> {
        let session = match self.session.take() {
            Some(session) => session,
            None => Session::open(&self.data_dirs, self.patience)?,
        };
        let kind = if method == Method::PATCH { "apply-patch+yaml" } else { "json" };
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", session.server))
            .header("Accept", "application/json");
        if let Some(token) = &session.token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        let response = match body {
            Some(body) => {
                let request = request.header("Content-Type", format!("application/{kind}"));
                session.agent.run(request.body(body.to_string())?)
            }
            None => session.agent.run(request.body(())?),
        };
        let response = response.with_context(|| format!("cannot reach {}", session.server))?;
        let status = response.status();
        self.session = (status != StatusCode::UNAUTHORIZED).then_some(session);
        Ok(Response { status, body: Box::new(response.into_body().into_reader()) })
    }
}

impl Response {
    /// Reads to the end, which lets the connection be used again.
    pub fn bytes(mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.body.read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

impl Session {
    fn open(data_dirs: &[PathBuf], patience: Duration) -> Result<Self> {
        let Credentials { server, authority, identity, token } = Credentials::find(data_dirs)?;
        let identity = identity.map(|(chain, key)| {
            Ok::<_, ureq::Error>(ClientCert::new_with_certs(
                &certificates(&chain),
                PrivateKey::from_pem(&key)?,
            ))
        });
        #[expect(deprecated, reason = "ring is much the smaller of the two, and svclb uses it too")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::new_with_certs(&certificates(&authority)))
            .client_cert(identity.transpose().context("cannot read kube-proxy's key")?);
        let config = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("svclb-node/", env!("CARGO_PKG_VERSION")))
            .input_buffer_size(BUFFER_BYTES)
            .output_buffer_size(BUFFER_BYTES)
            .max_idle_age(Duration::from_secs(60))
            .timeout_connect(Some(CONNECT_PATIENCE))
            .timeout_global(Some(patience));
        Ok(Self { agent: config.build().into(), server, token })
    }
}

fn certificates(pem: &[u8]) -> Vec<Certificate<'static>> {
    let certificate = |item| if let Ok(PemItem::Certificate(it)) = item { Some(it) } else { None };
    ureq::tls::parse_pem(pem).filter_map(certificate).collect()
}
