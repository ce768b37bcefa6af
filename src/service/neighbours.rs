//! The other Services and the svclb pods. Each list is looked up once, and only if somebody asks.

use std::cell::OnceCell;

use super::state::answers;
use super::stored::read;
use crate::admission::lookup::{self, Host, Listed, Pods};
use crate::admission::pod::ReadyPod;
use crate::model::listening::Listening;
use crate::model::names::Distribution;
use crate::model::service::Service;
use crate::settings::Settings;

pub struct Neighbours<'a> {
    host: Option<&'a dyn Host>,
    pub settings: &'a Settings,
    services: OnceCell<Option<Vec<Listed>>>,
    pods: OnceCell<Option<Vec<ReadyPod>>>,
}

impl<'a> Neighbours<'a> {
    pub fn new(host: &'a dyn Host, settings: &'a Settings) -> Self {
        Self { host: Some(host), settings, services: OnceCell::new(), pods: OnceCell::new() }
    }

    pub fn given(
        services: Option<Vec<Service>>,
        pods: Option<Vec<ReadyPod>>,
        settings: &'a Settings,
    ) -> Self {
        let services = services.map(|all| Vec::from_iter(all.into_iter().map(Listed::new)));
        Self { host: None, settings, services: services.into(), pods: pods.into() }
    }

    /// `None` if they cannot be listed.
    pub fn services(&self) -> Option<&[Listed]> {
        self.services.get_or_init(|| lookup::services(self.host?)).as_deref()
    }

    /// The first to ask chooses which, so whoever needs them all must ask first.
    pub fn pods(&self, which: Pods, distribution: Distribution) -> Option<&[ReadyPod]> {
        let list = || lookup::pods(self.host?, which, distribution, &self.settings.namespace);
        self.pods.get_or_init(list).as_deref()
    }

    /// ServiceLB's other Services.
    pub fn others(&self, own: &Service) -> impl Iterator<Item = &Service> {
        let all = self.services().into_iter().flatten().map(Listed::service);
        all.filter(|other| other.is_ours() && other.identity.key() != own.identity.key())
    }

    /// Whether a stored Service takes its ports on every address of the nodes.
    pub fn is_everywhere(&self, service: &Service) -> bool {
        let (namespace, name) = service.identity.key();
        service.is_for_servicelb
            && (self.settings.excludes(namespace, name)
                || answers(&read(service, self.settings)) == Listening::Everywhere)
    }
}
