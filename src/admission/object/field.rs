//! One field of an [`Object`], and reading it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::Object;

/// Every review opens these. Left as text, they would be scanned again at each level.
const OPENED: [&str; 8] = [
    "annotations",
    "capabilities",
    "containers",
    "labels",
    "metadata",
    "securityContext",
    "spec",
    "template",
];

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Field<'a> {
    /// A part of the request, as it came.
    Text(&'a RawValue),
    Object(Object<'a>),
    Items(Vec<Self>),
    Value(Value),
}

impl<'a> Field<'a> {
    pub fn is_null(&self) -> bool {
        match self {
            Self::Text(raw) => raw.get() == "null",
            Self::Value(value) => value.is_null(),
            Self::Object(_) | Self::Items(_) => false,
        }
    }

    pub fn json(&self) -> Cow<'a, str> {
        match self {
            Self::Text(raw) => raw.get().into(),
            other => serde_json::to_string(other).expect("every key is a string").into(),
        }
    }

    /// `None` for JSON that is past serde_json's limits.
    pub fn value(&self) -> Option<Value> {
        match self {
            Self::Value(value) => Some(value.clone()),
            other => serde_json::from_str(&other.json()).ok(),
        }
    }

    pub fn object(&self) -> Option<Object<'a>> {
        match self {
            Self::Text(raw) => serde_json::from_str(raw.get()).ok(),
            Self::Object(object) => Some(object.clone()),
            Self::Value(Value::Object(map)) => {
                let mut object = Object::default();
                map.iter().for_each(|(key, it)| object.store(key, Self::Value(it.clone())));
                Some(Object { edited: false, ..object })
            }
            Self::Value(_) | Self::Items(_) => None,
        }
    }
}

/// Opens an object or a list. Anything else is kept, so that its reader can name it as malformed.
impl<'de: 'a, 'a> Deserialize<'de> for Field<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Opener)
    }
}

/// Copied only if it has escapes.
#[derive(Deserialize)]
#[serde(transparent)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

struct Opener;

impl<'de> Visitor<'de> for Opener {
    type Value = Field<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut fields = BTreeMap::new();
        while let Some(Key(key)) = map.next_key()? {
            let field = match OPENED.contains(&&*key) {
                true => map.next_value()?,
                false => Field::Text(map.next_value()?),
            };
            fields.insert(key, field);
        }
        Ok(Field::Object(Object { fields: fields.into(), edited: false }))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items)).map(Field::Items)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Field::Value(text.into()))
    }

    fn visit_bool<E: Error>(self, truth: bool) -> Result<Self::Value, E> {
        Ok(Field::Value(truth.into()))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Self::Value, E> {
        Ok(Field::Value(number.into()))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Self::Value, E> {
        Ok(Field::Value(number.into()))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Self::Value, E> {
        Ok(Field::Value(number.into()))
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(Field::Value(Value::Null))
    }
}
