//! Opens JSON text along a [`Shape`], in one pass.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::{Json, List, Object};

/// The parts of a document to open. A part that has another type fails the parse, so code that
/// edits never meets a surprise halfway.
pub enum Shape {
    Raw,
    /// An object. Fields that are not named stay raw.
    Object(&'static [(&'static str, Shape)]),
    List(&'static Shape),
}

impl Shape {
    pub const OBJECT: Self = Self::Object(&[]);
    pub const OBJECTS: Self = Self::List(&Self::OBJECT);
    pub const LIST: Self = Self::List(&Self::Raw);
    pub const METADATA: Self =
        Self::Object(&[("labels", Self::OBJECT), ("annotations", Self::OBJECT)]);
}

impl<'a> Json<'a> {
    pub fn parse(text: &'a str, shape: &Shape) -> serde_json::Result<Self> {
        let mut deserializer = serde_json::Deserializer::from_str(text);
        let json = shape.deserialize(&mut deserializer)?;
        deserializer.end()?;
        Ok(json)
    }
}

impl<'a> Object<'a> {
    pub fn parse(text: &'a str, shape: &Shape) -> serde_json::Result<Self> {
        match Json::parse(text, shape)? {
            Json::Object(object) => Ok(object),
            _ => Err(de::Error::custom("expected an object")),
        }
    }
}

/// A key that borrows from the input unless it has escapes.
#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> DeserializeSeed<'de> for &Shape {
    type Value = Json<'de>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Json<'de>, D::Error> {
        match self {
            Shape::Raw => {
                <&RawValue>::deserialize(deserializer).map(|raw| Json::Raw(Cow::Borrowed(raw)))
            }
            _ => deserializer.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for &Shape {
    type Value = Json<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if matches!(self, Shape::List(_)) { "a list" } else { "an object" })
    }

    fn visit_unit<E>(self) -> Result<Json<'de>, E> {
        Ok(Json::NULL)
    }

    // The default would quote the whole string, however long.
    fn visit_str<E: de::Error>(self, _: &str) -> Result<Json<'de>, E> {
        Err(E::invalid_type(de::Unexpected::Other("string"), &self))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Json<'de>, A::Error> {
        let Shape::Object(opened) = self else {
            return Err(de::Error::invalid_type(de::Unexpected::Map, &self));
        };
        let mut fields = Vec::new();
        while let Some(Key(key)) = map.next_key()? {
            let shape = opened.iter().find(|(name, _)| *name == key);
            fields.push((key, map.next_value_seed(shape.map_or(&Shape::Raw, |(_, shape)| shape))?));
        }
        Ok(Json::from_fields(fields))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Json<'de>, A::Error> {
        let Shape::List(shape) = self else {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        };
        let mut items = Vec::new();
        while let Some(item) = seq.next_element_seed(*shape)? {
            items.push(item);
        }
        Ok(Json::List(List { items, edited: false }))
    }
}
