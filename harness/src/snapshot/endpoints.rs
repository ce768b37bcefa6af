//! Where a Service's backends run, if no EndpointSlice says.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::Snapshot;
use crate::objects::{Endpoints, Key, Node, Pod, Service};
use crate::text::some_of;

/// The Ready pods, by namespace and each of their labels.
struct Backends<'a>(HashMap<(&'a str, &'a str, &'a str), Vec<&'a Pod>>);

impl<'a> Backends<'a> {
    fn new(pods: &'a [Pod]) -> Self {
        let mut by_label: HashMap<_, Vec<&Pod>> = HashMap::new();
        for pod in
            pods.iter().filter(|pod| pod.ready && pod.node.is_some() && pod.service().is_none())
        {
            for (key, value) in &pod.labels {
                by_label.entry((&*pod.key.namespace, &**key, &**value)).or_default().push(pod);
            }
        }
        Self(by_label)
    }

    fn of(&self, service: &Service) -> Vec<&'a Pod> {
        let (key, selector) = (service.key(), || service.spec().selector.iter().flatten());
        let first = selector().next();
        let candidates = first
            .and_then(|(label, value)| self.0.get(&(&*key.namespace, &**label, &**value)).cloned());
        let mut pods = candidates.unwrap_or_default();
        pods.retain(|pod| selector().all(|(label, value)| pod.labels.get(label) == Some(value)));
        pods
    }
}

impl Snapshot {
    pub(super) fn infer_endpoints(&mut self) {
        let backends = Backends::new(&self.pods);
        let mut guessed: BTreeMap<&str, Vec<(Key, Endpoints)>> = BTreeMap::new();
        let mut labels = BTreeMap::new();
        for service in self.balancers() {
            let (key, pods) = (service.key(), backends.of(service));
            labels.extend(pods.first().map(|pod| (key.clone(), pod.labels.clone())));
            if !self.endpoints.contains_key(&key)
                && let Some((place, endpoints)) = self.guess(service, &pods)
            {
                guessed.entry(place).or_default().push((key, endpoints));
            }
        }
        self.backend_labels = labels;
        for (place, services) in guessed {
            let names = some_of(services.iter().map(|(key, _)| key), 5);
            self.assumptions.push(format!(
                "A Service with no EndpointSlice in the input has endpoints {place}: {names}."
            ));
            self.endpoints.extend(services);
        }
    }

    /// From the pods that a Service selects, else from its status under Local, else on every node.
    fn guess(&self, service: &Service, pods: &[&Pod]) -> Option<(&'static str, Endpoints)> {
        let listed: BTreeSet<&str> = service.listed().filter(|_| service.is_local()).collect();
        let is_listed = |node: &&Node| {
            node.internal.iter().chain(&node.external).any(|it| listed.contains(&*it.to_string()))
        };
        let guesses = [
            ("where its pods run", Endpoints::on(pods.iter().filter_map(|pod| pod.node.as_ref()))),
            (
                "on the nodes in its status",
                Endpoints::on(self.nodes.iter().filter(is_listed).map(|node| &node.name)),
            ),
            ("on every node", Endpoints::on(self.nodes.iter().map(|node| &node.name))),
        ];
        guesses.into_iter().find(|(_, endpoints)| !endpoints.is_empty())
    }
}
