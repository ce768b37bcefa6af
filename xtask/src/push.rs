//! Publishes a module as the OCI artifact that policy-server and kwctl pull.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use docker_credential::{CredentialRetrievalError, DockerCredential};
use oci_client::client::{ClientConfig, ClientProtocol, Config, ImageLayer};
use oci_client::manifest::{OciImageManifest, WASM_CONFIG_MEDIA_TYPE, WASM_LAYER_MEDIA_TYPE};
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference};

use crate::VERSION;
use crate::annotate::embedded_metadata;

/// Gives the artifact's immutable reference.
pub fn push(module: Vec<u8>, repository: &str) -> Result<String> {
    let metadata = embedded_metadata(&module)?
        .context("policy-server refuses a module without metadata: push annotated-policy.wasm")?;
    let annotations = &metadata["annotations"];
    let version = &annotations["io.kubewarden.policy.version"];
    ensure!(
        version == VERSION,
        "the module says version {version}, and Cargo.toml {VERSION}: run make metadata"
    );
    let reference: Reference = format!("{repository}:v{VERSION}")
        .parse()
        .with_context(|| format!("{repository} is not a repository"))?;

    let described = [
        ("title", "title"),
        ("description", "description"),
        ("version", "version"),
        ("licenses", "license"),
    ];
    let described: BTreeMap<String, String> = (described.into_iter())
        .filter_map(|(oci, own)| {
            let value = annotations[format!("io.kubewarden.policy.{own}")].as_str()?;
            Some((format!("org.opencontainers.image.{oci}"), value.to_owned()))
        })
        .collect();
    let layers = [ImageLayer::new(module, WASM_LAYER_MEDIA_TYPE.into(), None)];
    let config = Config::new(b"{}".to_vec(), WASM_CONFIG_MEDIA_TYPE.into(), None);
    let manifest = OciImageManifest::build(&layers, &config, Some(described));

    let auth = credentials(reference.registry())?;
    let client = client(reference.registry())?;
    let digest =
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            client.push(&reference, &layers, config, &auth, Some(manifest)).await?;
            client.fetch_manifest_digest(&reference, &auth).await
        });
    Ok(format!("{reference}@{}", digest.with_context(|| format!("cannot push {reference}"))?))
}

fn client(registry: &str) -> Result<Client> {
    // It fails only if a provider is installed already.
    #[expect(
        deprecated,
        reason = "the other provider needs a long C build, for post-quantum key exchange"
    )]
    rustls::crypto::ring::default_provider().install_default().ok();
    // Like Docker: plain HTTP to loopback, and never to anything else.
    let host = registry.rsplit_once(':').map_or(registry, |(host, _)| host);
    let loopback =
        host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
    let protocol = if loopback { ClientProtocol::Http } else { ClientProtocol::Https };
    let connect_timeout = Some(Duration::from_secs(30));
    Ok(Client::try_from(ClientConfig { protocol, connect_timeout, ..ClientConfig::default() })?)
}

/// What `docker login` stored, if anything.
fn credentials(registry: &str) -> Result<RegistryAuth> {
    let server = if registry == "docker.io" { "https://index.docker.io/v1/" } else { registry };
    match docker_credential::get_credential(server) {
        Ok(DockerCredential::UsernamePassword(user, password)) => {
            Ok(RegistryAuth::Basic(user, password))
        }
        Ok(DockerCredential::IdentityToken(_)) => {
            bail!(
                "Docker holds an identity token for {registry}: log in with a password or an access token"
            )
        }
        Err(
            CredentialRetrievalError::ConfigNotFound
            | CredentialRetrievalError::NoCredentialConfigured,
        ) => Ok(RegistryAuth::Anonymous),
        // A missing config.json and a helper that knows no such registry also end here.
        Err(error) => {
            eprintln!("Pushing without credentials: {error}");
            Ok(RegistryAuth::Anonymous)
        }
    }
}
