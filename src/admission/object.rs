//! Editing a JSON object one level at a time.
//!
//! The host diffs our answer against the request, so whatever a typed round trip drops is deleted
//! from the cluster. Here a field stays text unless it is written.

mod field;
mod list;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::rc::Rc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

pub use self::field::Field;
pub use self::list::{List, Place};

/// A JSON object that knows whether it was changed.
///
/// As in Kubernetes, `null` is the same as absent, and absent the same as empty. Writing what is
/// there already is no edit, and a child that an edit leaves empty is removed.
#[derive(Clone, Default)]
pub struct Object<'a> {
    /// Shared among copies until one is written.
    fields: Rc<Fields<'a>>,
    edited: bool,
}

type Fields<'a> = BTreeMap<Cow<'a, str>, Field<'a>>;

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        BTreeMap::serialize(&self.fields, serializer)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Object<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Field::deserialize(deserializer)? {
            Field::Object(object) => Ok(object),
            _ => Err(D::Error::custom("expected an object")),
        }
    }
}

/// A field that has the wrong type.
pub struct Malformed {
    field: &'static str,
    expected: &'static str,
}

impl Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "expected {} in {}", self.expected, self.field)
    }
}

impl From<Malformed> for String {
    fn from(malformed: Malformed) -> Self {
        format!("it is malformed: {malformed}")
    }
}

/// The items of a list, or none.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    /// A copy of the object that a field holds. `field` names it in an error.
    pub fn in_field(found: Option<&Field<'a>>, field: &'static str) -> Result<Self, Malformed> {
        found.and_then(Field::object).ok_or(Malformed { field, expected: "an object" })
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    pub fn is_edited(&self) -> bool {
        self.edited
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.fields.keys().map(Cow::as_ref)
    }

    fn field(&self, key: &str) -> Option<&Field<'a>> {
        self.fields.get(key).filter(|field| !field.is_null())
    }

    pub fn has(&self, key: &str) -> bool {
        self.field(key).is_some()
    }

    /// `null` if there is no such field.
    pub fn value(&self, key: &str) -> Value {
        self.field(key).and_then(Field::value).unwrap_or_default()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        match self.value(key) {
            Value::String(text) => Some(text),
            _ => None,
        }
    }

    /// A string's text, or any other value's JSON.
    pub fn text_or_json(&self, key: &str) -> String {
        self.text(key).unwrap_or_else(|| self.field(key).map_or("null".into(), Field::json).into())
    }

    pub fn is(&self, key: &str, expected: &str) -> bool {
        self.text(key).is_some_and(|text| text == expected)
    }

    /// How long the keys and values would be at most, if all were strings. It reads none.
    pub fn most_bytes(&self) -> usize {
        let size = |field: &Field<'_>| match field {
            Field::Value(Value::String(text)) => text.len(),
            other => other.json().len(),
        };
        self.fields.iter().map(|(key, field)| key.len() + size(field)).sum()
    }

    /// A copy of a child, which [`Self::put_child`] takes back.
    pub fn child(&self, key: &'static str) -> Result<Self, Malformed> {
        self.field(key).map_or(Ok(Self::default()), |field| Self::in_field(Some(field), key))
    }

    /// The same for a list of objects that was opened with its parent.
    pub fn children(&self, key: &'static str) -> Result<Vec<Self>, Malformed> {
        match self.field(key) {
            None => Some(Vec::new()),
            Some(Field::Items(items)) => items.iter().map(Field::object).collect(),
            Some(_) => None,
        }
        .ok_or(not_a_list(key))
    }

    /// A list of small objects, read whole, which [`Self::put_list`] takes back.
    pub fn list(&self, key: &'static str) -> Result<List, Malformed> {
        match self.field(key).map(Field::value) {
            None => Ok(List::default()),
            Some(Some(Value::Array(items))) if items.iter().all(Value::is_object) => {
                Ok(List { items, edited: false })
            }
            Some(_) => Err(not_a_list(key)),
        }
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.put(key, Some(value.into()));
    }

    /// Sets a field, or removes it.
    pub fn put(&mut self, key: &str, value: Option<Value>) {
        match value {
            Some(value) if value == self.value(key) => {}
            Some(value) => self.store(key, Field::Value(value)),
            None if self.fields.contains_key(key) => drop(self.fields_mut().remove(key)),
            None => {}
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        if !self.fields.keys().all(|key| keep(key)) {
            self.fields_mut().retain(|key, _| keep(key));
        }
    }

    pub fn put_child(&mut self, key: &str, child: Self) {
        match (child.edited, child.is_empty()) {
            (false, _) => {}
            (true, true) => self.put(key, None),
            (true, false) => self.store(key, Field::Object(Self { edited: false, ..child })),
        }
    }

    pub fn put_children(&mut self, key: &str, children: Vec<Self>) {
        if children.iter().any(Self::is_edited) {
            self.store(key, Field::Items(children.into_iter().map(Field::Object).collect()));
        }
    }

    pub fn put_list(&mut self, key: &str, list: List) {
        match (list.edited, list.is_empty()) {
            (false, _) => {}
            (true, true) => self.put(key, None),
            (true, false) => self.store(key, Field::Value(list.items.into())),
        }
    }

    /// Edits a child, or a new one. The caller has checked that it is not malformed.
    pub fn edit(&mut self, key: &'static str, edit: impl FnOnce(&mut Self)) {
        let mut child = self.child(key).unwrap_or_default();
        edit(&mut child);
        self.put_child(key, child);
    }

    /// The same for a list.
    pub fn edit_list(&mut self, key: &'static str, edit: impl FnOnce(&mut List)) {
        let mut list = self.list(key).unwrap_or_default();
        edit(&mut list);
        self.put_list(key, list);
    }

    fn store(&mut self, key: &str, field: Field<'a>) {
        self.fields_mut().insert(key.to_owned().into(), field);
    }

    fn fields_mut(&mut self) -> &mut Fields<'a> {
        self.edited = true;
        Rc::make_mut(&mut self.fields)
    }
}

fn not_a_list(field: &'static str) -> Malformed {
    Malformed { field, expected: "a list of objects" }
}
