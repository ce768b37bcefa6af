//! Stored Services by number, and the policy's answers about them, each worked out once.

use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;

use k8s_openapi::api::core::v1::{LoadBalancerIngress, LoadBalancerStatus, ServiceStatus};

use super::owner::Spec;
use crate::admission::pod::ReadyPod;
use crate::model::address::Ingress;
use crate::model::keys::{self, ASSIGNED, HELD, PROPOSED};
use crate::model::keyword::Keyword;
use crate::model::listening::Listening;
use crate::model::names::{DISTRIBUTIONS, FINALIZER};
use crate::model::service::Service;
use crate::service::neighbours::Neighbours;
use crate::service::review::review;
use crate::service::status::Listing;
use crate::service::write::{Write, Writer};
use crate::settings::Settings;

pub const NAMES: [&str; 3] = ["a", "b", "c"];
pub const NODE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 11));

/// A stored Service.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Object {
    pub slot: usize,
    pub uid: u8,
    pub spec: Spec,
    /// `assigned`, `held` and `proposed`, as text.
    pub ledger: [Option<String>; 3],
    pub data_plane_label: Option<&'static str>,
    pub status_label: Option<&'static str>,
    pub has_finalizer: bool,
    pub status: Vec<IpAddr>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Id(u32);

/// What policy-server's watch shows.
pub type List = [Option<Id>; NAMES.len()];

/// What the lookups of one review find.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct View {
    pub list: List,
    pub has_a_ready_pod: bool,
}

/// As much of a DaemonSet's template as decides whether its pods roll, and where they listen.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Template {
    /// `None` is on every address.
    pub addresses: Option<Vec<IpAddr>>,
    pub has_pods: bool,
    rest: (String, &'static [u16], Option<&'static str>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum By {
    Owner,
    Finalizer,
    Status,
}

/// Changes what the policy is shown of a Service, to put an old fault back.
pub type Fault = fn(&mut Object);

/// What is written, what is stored, who writes, and the list that the policy is shown.
type Request = (Id, Option<Id>, By, Option<View>);

pub struct Policy {
    settings: Settings,
    fault: Fault,
    objects: Vec<(Rc<Object>, Service)>,
    ids: HashMap<Rc<Object>, Id>,
    reviews: HashMap<Request, Option<Id>>,
    templates: HashMap<Id, Rc<Template>>,
}

impl Policy {
    pub fn new(settings: Settings, fault: Fault) -> Self {
        let (objects, ids, reviews, templates) = Default::default();
        Self { settings, fault, objects, ids, reviews, templates }
    }

    pub fn get(&self, id: Id) -> Rc<Object> {
        self.objects[id.0 as usize].0.clone()
    }

    pub fn id(&mut self, object: Object) -> Id {
        if let Some(id) = self.ids.get(&object) {
            return *id;
        }
        let (id, mut shown) = (Id(self.objects.len() as u32), object.clone());
        (self.fault)(&mut shown);
        let object = Rc::new(object);
        self.objects.push((object.clone(), shown.to_service()));
        self.ids.insert(object, id);
        id
    }

    fn service(&self, id: Id) -> &Service {
        &self.objects[id.0 as usize].1
    }

    /// What is stored, unless the write is denied. Without a view, lookups fail.
    pub fn admit(
        &mut self,
        written: Id,
        stored: Option<Id>,
        by: By,
        view: Option<View>,
    ) -> Option<Id> {
        if let Some(known) = self.reviews.get(&(written, stored, by, view)) {
            return *known;
        }
        let admitted = self.review(written, stored, by, view).map(|object| self.id(object));
        self.reviews.insert((written, stored, by, view), admitted);
        admitted
    }

    fn review(
        &self,
        written: Id,
        stored: Option<Id>,
        by: By,
        view: Option<View>,
    ) -> Option<Object> {
        let listed =
            |view: View| view.list.into_iter().flatten().map(|id| self.service(id).clone());
        let pod = |view: View| view.has_a_ready_pod.then(|| ready_pod(self.service(written)));
        let (services, pods) =
            view.map(|it| (listed(it).collect(), Vec::from_iter(pod(it)))).unzip();
        let neighbours = Neighbours::given(services, pods, &self.settings);
        let writer = match by {
            By::Owner => Writer::Owner,
            By::Finalizer => Writer::Finalizer(DISTRIBUTIONS[0]),
            By::Status => Writer::Status(DISTRIBUTIONS[0]),
        };
        let stored = stored.map(|id| self.service(id));
        let outcome =
            review(&Write::new(self.service(written), stored, writer, &neighbours)).ok()?;

        let mut object = Object::clone(&self.get(written));
        object.ledger = outcome.ledger.annotations().map(|(_, value)| value);
        if let Some((choice, status_kind)) = outcome.labels {
            object.data_plane_label = Some(choice.data_plane.as_str());
            object.status_label = status_kind.map(Keyword::as_str);
        }
        object.has_finalizer &= !outcome.ledger.leaves_the_finalizer_out();
        match outcome.listing {
            Some(Listing::Only(entries, _)) => {
                object.status = entries.iter().filter_map(Ingress::address).collect()
            }
            Some(Listing::NodesWithout(withheld, _)) => {
                object.status.retain(|it| !withheld.contains(it))
            }
            None => {}
        }
        Some(object)
    }

    pub fn template(&mut self, id: Id) -> Rc<Template> {
        let (object, service) = &self.objects[id.0 as usize];
        let template = self.templates.entry(id).or_insert_with(|| {
            let placement = crate::service::placement(service, &self.settings);
            let listening = placement.listening;
            let is_direct = object.data_plane_label == Some("direct");
            Rc::new(Template {
                has_pods: listening == Listening::Everywhere
                    || (listening != Listening::Nowhere && !is_direct),
                addresses: (listening != Listening::Everywhere)
                    .then(|| listening.addresses().to_vec()),
                rest: (placement.awaited, object.spec.ports, object.spec.advertise),
            })
        });
        template.clone()
    }
}

impl Object {
    fn to_service(&self) -> Service {
        let mut service = self.spec.to_manifest(NAMES[self.slot]);
        let metadata = &mut service.metadata;
        let ledger = [ASSIGNED, HELD, PROPOSED].into_iter().zip(self.ledger.clone());
        let ledger = ledger.filter_map(|(key, value)| Some((key.to_owned(), value?)));
        metadata.annotations.get_or_insert_default().extend(ledger);
        let labels = [(keys::DATA_PLANE, self.data_plane_label), (keys::STATUS, self.status_label)];
        let labels =
            labels.into_iter().filter_map(|(key, value)| Some((key.into(), value?.into())));
        metadata.labels = Some(labels.collect());
        metadata.uid = Some(self.uid.to_string());
        metadata.finalizers = self.has_finalizer.then(|| vec![FINALIZER.into()]);
        let entry =
            |it: &IpAddr| LoadBalancerIngress { ip: Some(it.to_string()), ..Default::default() };
        let load_balancer =
            LoadBalancerStatus { ingress: Some(self.status.iter().map(entry).collect()) };
        service.status =
            Some(ServiceStatus { load_balancer: Some(load_balancer), conditions: None });
        crate::admission::service::read(service).unwrap()
    }
}

fn ready_pod(service: &Service) -> ReadyPod {
    ReadyPod {
        namespace: service.identity.namespace.clone(),
        name: service.identity.name.clone(),
        is_idle: false,
        holds: Vec::new(),
    }
}
