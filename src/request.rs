//! The parts of an AdmissionRequest that the policy reads. The objects stay text until needed.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::json::{Json, Object, Shape};
use crate::settings::{self, Settings};

/// The kinds that the policy has an opinion on.
#[derive(Clone, Copy)]
pub enum Kind {
    DaemonSet,
    Service,
}

/// A CREATE or UPDATE of a DaemonSet or a Service.
pub struct Request<'a> {
    pub kind: Kind,
    payload: Object<'a>,
}

const PAYLOAD: Shape = Shape::Object(&[(
    "request",
    Shape::Object(&[("kind", Shape::OBJECT), ("userInfo", Shape::OBJECT)]),
)]);

impl<'a> Request<'a> {
    /// `None` for any other request.
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let payload = Object::parse(str::from_utf8(payload).ok()?, &PAYLOAD).ok()?;
        let request = payload.child("request");
        let kind = request.child("kind");
        let kind = match (&*kind.text("group").unwrap_or_default(), &*kind.text("kind")?) {
            ("apps", "DaemonSet") => Kind::DaemonSet,
            ("", "Service") => Kind::Service,
            _ => return None,
        };
        let writes = request.is("operation", "CREATE") || request.is("operation", "UPDATE");
        writes.then_some(Self { kind, payload })
    }

    fn fields(&self) -> &Object<'a> {
        self.payload.child("request")
    }

    /// `name` or `namespace`: the object's own, else the request's.
    pub fn identity(&self, object: &Object<'_>, key: &str) -> String {
        let own = object.child("metadata").text(key).filter(|text| !text.is_empty());
        own.or_else(|| self.fields().text(key)).unwrap_or_default().into_owned()
    }

    pub fn sub_resource(&self) -> Cow<'_, str> {
        self.fields().text("subResource").unwrap_or_default()
    }

    pub fn username(&self) -> Cow<'_, str> {
        self.fields().child("userInfo").text("username").unwrap_or_default()
    }

    pub fn object(&self, shape: &Shape) -> serde_json::Result<Object<'a>> {
        Object::parse(raw(self.fields(), "object").unwrap_or(RawValue::NULL).get(), shape)
    }

    pub fn old_object(&self, shape: &Shape) -> Option<Object<'a>> {
        Object::parse(raw(self.fields(), "oldObject")?.get(), shape).ok()
    }

    pub fn settings(&self) -> Result<Settings, settings::Error> {
        Settings::parse(raw(&self.payload, "settings"))
    }
}

fn raw<'a>(object: &Object<'a>, key: &str) -> Option<&'a RawValue> {
    match object.get(key)? {
        Json::Raw(Cow::Borrowed(raw)) => Some(raw),
        _ => None,
    }
}
