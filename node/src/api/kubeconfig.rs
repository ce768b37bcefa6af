//! As much of a kubeconfig as k3s and RKE2 write: one cluster and one user.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use base64::prelude::*;
use serde::Deserialize;

const FILE: &str = "agent/kubeproxy.kubeconfig";

pub struct Credentials {
    pub server: String,
    /// PEM, like the next.
    pub authority: Vec<u8>,
    /// The certificate's chain, and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    pub token: Option<String>,
}

#[derive(Deserialize)]
struct Kubeconfig {
    clusters: Vec<NamedCluster>,
    users: Vec<NamedUser>,
}

#[derive(Deserialize)]
struct NamedCluster {
    cluster: Cluster,
}

#[derive(Deserialize)]
struct NamedUser {
    user: User,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Cluster {
    server: String,
    certificate_authority: Option<PathBuf>,
    certificate_authority_data: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct User {
    client_certificate: Option<PathBuf>,
    client_certificate_data: Option<String>,
    client_key: Option<PathBuf>,
    client_key_data: Option<String>,
    token: Option<String>,
}

impl Credentials {
    pub fn find(data_dirs: &[PathBuf]) -> Result<Self> {
        let paths = Vec::from_iter(data_dirs.iter().map(|dir| dir.join(FILE)));
        let path = paths.iter().find(|path| path.exists()).with_context(|| {
            format!("kube-proxy's kubeconfig is not at {paths:?}: is this a node of k3s or RKE2?")
        })?;
        Self::read(path).with_context(|| format!("cannot read {}", path.display()))
    }

    fn read(path: &Path) -> Result<Self> {
        let config: Kubeconfig = serde_saphyr::from_str(&fs::read_to_string(path)?)?;
        let cluster = config.clusters.into_iter().next().context("it has no cluster")?.cluster;
        let user = config.users.into_iter().next().context("it has no user")?.user;
        let content = |file: Option<PathBuf>, data: Option<String>| match (file, data) {
            (_, Some(data)) => Ok(Some(BASE64_STANDARD.decode(data)?)),
            (Some(file), None) => fs::read(path.with_file_name("").join(&file))
                .map(Some)
                .with_context(|| file.display().to_string()),
            (None, None) => Ok(None),
        };
        Ok(Self {
            server: cluster.server.trim_end_matches('/').into(),
            authority: content(cluster.certificate_authority, cluster.certificate_authority_data)?
                .context("it has no certificate authority")?,
            identity: content(user.client_certificate, user.client_certificate_data)?
                .zip(content(user.client_key, user.client_key_data)?),
            token: user.token,
        })
    }
}
