//! JSON that is edited in place.
//!
//! The host diffs our answer against the request, so whatever a typed round trip drops is deleted
//! from the cluster. Here a [`Shape`] names the few parts to open. Everything else stays a slice
//! of the request and is written back byte for byte.

mod edit;
mod parse;
mod write;

use std::borrow::Cow;

pub use self::edit::Place;
pub use self::parse::{Malformed, Shape};

/// A JSON value, opened no further than it was needed.
#[derive(Clone, Debug)]
pub enum Json<'a> {
    /// JSON text.
    Raw(Cow<'a, str>),
    Text(Cow<'a, str>),
    Number(u32),
    Bool(bool),
    Object(Object<'a>),
    List(List<'a>),
}

/// An opened object, which knows whether it was changed.
#[derive(Clone, Debug, Default)]
pub struct Object<'a> {
    /// Sorted by key.
    fields: Vec<(Cow<'a, str>, Json<'a>)>,
    edited: bool,
}

/// An opened array, which knows whether it was changed.
#[derive(Clone, Debug, Default)]
pub struct List<'a> {
    items: Vec<Json<'a>>,
    edited: bool,
}

/// Builds an object.
pub fn object<'a, const N: usize>(fields: [(&'a str, Json<'a>); N]) -> Json<'a> {
    Json::from_fields(fields.into_iter().map(|(key, value)| (key.into(), value)).collect())
}

/// Builds an array.
pub fn list<'a>(items: impl IntoIterator<Item = impl Into<Json<'a>>>) -> Json<'a> {
    Json::List(List { items: items.into_iter().map(Into::into).collect(), edited: false })
}

impl<'a> Json<'a> {
    pub const NULL: Self = Self::Raw(Cow::Borrowed("null"));

    pub fn from_fields(mut fields: Vec<(Cow<'a, str>, Json<'a>)>) -> Self {
        fields.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        Self::Object(Object { fields, edited: false })
    }

    /// An object of the fields that have a value.
    pub fn from_present(fields: impl IntoIterator<Item = (&'a str, Option<Json<'a>>)>) -> Self {
        Self::from_fields(
            fields.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect(),
        )
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Raw(raw) if raw == "null")
    }

    pub fn as_str(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Text(text) => Some(Cow::Borrowed(text)),
            Self::Raw(raw) => parse::unquote(raw),
            _ => None,
        }
    }

    /// A string's text, or any other value's JSON.
    pub fn spelling(&self) -> Cow<'_, str> {
        self.as_str().unwrap_or_else(|| self.to_text(0).into())
    }

    /// At least the length of a string's text, without unescaping it.
    pub fn escaped_len(&self) -> usize {
        match self {
            Self::Raw(raw) => raw.len(),
            other => other.spelling().len(),
        }
    }

    pub fn as_number(&self) -> Option<u32> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Raw(raw) => raw.parse().ok(),
            _ => None,
        }
    }

    pub fn as_bool(&self) -> Option<bool> {
        match self {
            Self::Bool(value) => Some(*value),
            Self::Raw(raw) => raw.parse().ok(),
            _ => None,
        }
    }

    /// This object, opened one level if it was raw.
    pub fn as_object(&self) -> Option<Cow<'_, Object<'_>>> {
        match self {
            Self::Object(object) => Some(Cow::Borrowed(object)),
            Self::Raw(raw) => Object::parse(raw, &Shape::OBJECT).ok().map(Cow::Owned),
            _ => None,
        }
    }

    /// This array's items, opened one level if it was raw.
    pub fn as_list(&self) -> Option<Cow<'_, [Json<'_>]>> {
        match self {
            Self::List(list) => Some(Cow::Borrowed(&list.items)),
            Self::Raw(raw) => match Json::parse(raw, &Shape::LIST) {
                Ok(Json::List(list)) => Some(Cow::Owned(list.items)),
                _ => None,
            },
            _ => None,
        }
    }

    fn is_edited(&self) -> bool {
        match self {
            Self::Object(object) => object.is_edited(),
            Self::List(list) => list.edited || list.items.iter().any(Self::is_edited),
            _ => false,
        }
    }

    /// Whether `other` means the same. It is opened as deep as `self` is, and no deeper.
    fn same_as(&self, other: &Json<'_>) -> bool {
        match self {
            Self::Raw(raw) => matches!(other, Json::Raw(other) if raw == other),
            Self::Text(text) => other.as_str().is_some_and(|other| *text == other),
            Self::Number(number) => other.as_number() == Some(*number),
            Self::Bool(value) => other.as_bool() == Some(*value),
            Self::Object(object) => other.as_object().is_some_and(|other| {
                object.fields.len() == other.fields.len()
                    && (object.fields.iter().zip(&other.fields))
                        .all(|((key, value), other)| *key == other.0 && value.same_as(&other.1))
            }),
            Self::List(list) => other.as_list().is_some_and(|other| {
                list.items.len() == other.len()
                    && list.items.iter().zip(other.iter()).all(|(a, b)| a.same_as(b))
            }),
        }
    }
}

static EMPTY: Object<'static> = Object { fields: Vec::new(), edited: false };

/// To Kubernetes, `null` is the same as absent, and absent the same as empty.
impl<'a> Object<'a> {
    fn position(&self, key: &str) -> Result<usize, usize> {
        self.fields.binary_search_by(|(other, _)| other.as_ref().cmp(key))
    }

    pub fn get(&self, key: &str) -> Option<&Json<'a>> {
        // In a small object, comparing lengths beats comparing text.
        let at = match self.fields.len() {
            ..=16 => self.fields.iter().position(|(other, _)| other == key),
            _ => self.position(key).ok(),
        };
        Some(&self.fields[at?].1).filter(|value| !value.is_null())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Json<'a>)> {
        self.fields.iter().map(|(key, value)| (key.as_ref(), value))
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    pub fn text(&self, key: &str) -> Option<Cow<'_, str>> {
        self.get(key)?.as_str()
    }

    pub fn is(&self, key: &str, expected: &str) -> bool {
        self.text(key).is_some_and(|text| text == expected)
    }

    /// A child that the [`Shape`] opened.
    pub fn child(&self, key: &str) -> &Object<'a> {
        match self.get(key) {
            Some(Json::Object(object)) => object,
            _ => &EMPTY,
        }
    }

    /// The objects in a list that the [`Shape`] opened.
    pub fn children(&self, key: &str) -> impl Iterator<Item = &Object<'a>> {
        let items = match self.get(key) {
            Some(Json::List(list)) => list.items.as_slice(),
            _ => &[],
        };
        items.iter().filter_map(|item| match item {
            Json::Object(object) => Some(object),
            _ => None,
        })
    }

    /// The strings in a list.
    pub fn texts(&self, key: &str) -> Vec<String> {
        let items = self.get(key).and_then(Json::as_list).unwrap_or_default();
        items.iter().filter_map(Json::as_str).map(Cow::into_owned).collect()
    }

    pub fn is_edited(&self) -> bool {
        self.edited || self.fields.iter().any(|(_, value)| value.is_edited())
    }
}

impl<'a> From<&'a str> for Json<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Json<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<u32> for Json<'_> {
    fn from(number: u32) -> Self {
        Self::Number(number)
    }
}

impl From<bool> for Json<'_> {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}
