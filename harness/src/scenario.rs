//! `svclb simulate`: plays steps against the cluster, and checks what is expected.
//! `docs/scenarios.md` describes the format.

mod expect;
mod format;
mod player;

use std::sync::Arc;

use anyhow::Result;
use serde_json::Value;

use self::format::Document;
use self::player::Player;
pub use self::player::Transcript;
use crate::cluster::{Cluster, Pace};
use crate::host::{Guest, Policy};
use crate::input::{Invalid, Source};

/// A scenario file that has been read.
pub struct Scenario {
    source: Source,
    document: Document,
}

impl Scenario {
    /// Fails on anything that the format does not know.
    pub fn new(source: Source) -> Result<Self> {
        let document =
            Document::new(&source.document()?).map_err(|invalid| source.error(invalid))?;
        Ok(Self { source, document })
    }

    /// Plays it. `settings` replace those that the scenario starts with.
    pub fn play(&self, guest: Arc<dyn Guest>, settings: Option<Value>) -> Result<Transcript> {
        let at = |path: &str, error: anyhow::Error| {
            self.source.error(Invalid::new(path, format!("{error:#}")))
        };
        let document = &self.document;
        let policy = Policy::new(guest, settings.unwrap_or_else(|| document.settings.clone()))
            .map_err(|error| at("settings", error))?;
        let mut cluster = Cluster::new(document.cluster.flavor(policy.namespace()), Pace::Stepwise);
        document.cluster.nodes.iter().for_each(|node| cluster.put_node(node.to_node()));
        document.network.check(cluster.store()).map_err(|error| at("network", error))?;

        let mut player = Player::new(cluster, policy, document);
        for (index, step) in document.steps.iter().enumerate() {
            player.step(index + 1, step).map_err(|error| at(&format!("steps.{index}"), error))?;
        }
        Ok(player.finish())
    }
}
