//! One field of an [`Object`]: JSON text, or a child that was opened with its parent.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

use super::Object;

/// Every review opens these. Left as text, they would be scanned again at each level.
const OPENED: [&str; 7] =
    ["annotations", "capabilities", "labels", "metadata", "securityContext", "spec", "template"];

#[derive(Clone)]
pub enum Field {
    Text(Box<RawValue>),
    Open(Object),
}

impl Field {
    pub fn of(value: &impl Serialize) -> Self {
        Self::Text(to_raw_value(value).expect("every key is a string"))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Text(raw) if raw.get() == "null")
    }

    pub fn json(&self) -> Cow<'_, str> {
        match self {
            Self::Text(raw) => raw.get().into(),
            Self::Open(child) => {
                serde_json::to_string(child).expect("every key is a string").into()
            }
        }
    }
}

impl Serialize for Field {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(raw) => raw.serialize(serializer),
            Self::Open(child) => child.serialize(serializer),
        }
    }
}

/// Opens an object. Anything else is kept, so that its reader can name it as malformed.
impl<'de> Deserialize<'de> for Field {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Opener)
    }
}

struct Opener;

impl<'de> Visitor<'de> for Opener {
    type Value = Field;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Field, A::Error> {
        let mut fields = BTreeMap::new();
        while let Some(key) = map.next_key::<String>()? {
            let field = match OPENED.contains(&key.as_str()) {
                true => map.next_value()?,
                false => Field::Text(map.next_value()?),
            };
            fields.insert(key, field);
        }
        Ok(Field::Open(Object { fields: Rc::new(fields), edited: false }))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Field, A::Error> {
        Ok(Field::of(&Vec::<Box<RawValue>>::deserialize(SeqAccessDeserializer::new(items))?))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Field, E> {
        Ok(Field::of(&Value::from(text)))
    }

    fn visit_bool<E: Error>(self, truth: bool) -> Result<Field, E> {
        Ok(Field::of(&Value::from(truth)))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Field, E> {
        Ok(Field::of(&Value::from(number)))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Field, E> {
        Ok(Field::of(&Value::from(number)))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Field, E> {
        Ok(Field::of(&Value::from(number)))
    }

    fn visit_unit<E: Error>(self) -> Result<Field, E> {
        Ok(Field::of(&Value::Null))
    }
}
