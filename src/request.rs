//! The parts of an AdmissionRequest that the policy reads. The objects stay text until needed.

use std::borrow::Cow;

use crate::json::{Json, Malformed, Object, Shape};
use crate::names::DAEMON_SET_PREFIX;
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
/// policy-server writes the kind and the name ahead of the objects.
const HEAD: Shape = Shape::Object(&[(
    "request",
    Shape::Object(&[("kind", Shape::OBJECT), ("object", Shape::Stop)]),
)]);
const HEAD_BYTES: usize = 1024;

impl Kind {
    fn of(request: &Object<'_>) -> Option<Self> {
        let (kind, name) = (request.child("kind"), request.text("name").unwrap_or_default());
        match (&*kind.text("group").unwrap_or_default(), &*kind.text("kind")?) {
            ("apps", "DaemonSet") if name.is_empty() || name.starts_with(DAEMON_SET_PREFIX) => {
                Some(Self::DaemonSet)
            }
            ("", "Service") => Some(Self::Service),
            _ => None,
        }
    }
}

impl<'a> Request<'a> {
    /// `None` for any other request, which is seldom read past its first lines.
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        if let Ok(start) = str::from_utf8(payload.get(..HEAD_BYTES).unwrap_or(payload))
            && let Ok(head) = Object::parse(start, &HEAD)
            && head.child("request").get("kind").is_some()
        {
            Kind::of(head.child("request"))?;
        }
        let payload = Object::parse(str::from_utf8(payload).ok()?, &PAYLOAD).ok()?;
        let request = payload.child("request");
        let writes = request.is("operation", "CREATE") || request.is("operation", "UPDATE");
        Some(Self { kind: Kind::of(request).filter(|_| writes)?, payload })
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

    pub fn object(&self, shape: &Shape) -> Result<Object<'a>, Malformed> {
        Object::parse(raw(self.fields(), "object").unwrap_or("null"), shape)
    }

    pub fn old_object(&self, shape: &Shape) -> Option<Object<'a>> {
        Object::parse(raw(self.fields(), "oldObject")?, shape).ok()
    }

    pub fn settings(&self) -> Result<Settings, settings::Error> {
        Settings::parse(raw(&self.payload, "settings").unwrap_or("null"))
    }
}

fn raw<'a>(object: &Object<'a>, key: &str) -> Option<&'a str> {
    match object.get(key)? {
        Json::Raw(Cow::Borrowed(raw)) => Some(raw),
        _ => None,
    }
}
