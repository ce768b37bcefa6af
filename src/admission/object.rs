//! Editing a JSON object one level at a time.
//!
//! The host diffs our answer against the request, so whatever a typed round trip drops is deleted
//! from the cluster. Here a field stays a [`RawValue`] unless it is written.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

/// A JSON object that knows whether it was changed.
///
/// As in Kubernetes, `null` is the same as absent, and absent the same as empty. Writing what is
/// there already is no edit, and a child that an edit leaves empty is removed.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Object {
    fields: BTreeMap<String, Box<RawValue>>,
    #[serde(skip)]
    edited: bool,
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

/// Where [`Object::replace_items`] puts items that have no predecessor in the list.
#[derive(Clone, Copy)]
pub enum Place {
    First,
    Last,
}

/// The items of a list, or none.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

impl Object {
    /// `field` names the text in an error.
    pub fn parse(text: &str, field: &'static str) -> Result<Self, Malformed> {
        serde_json::from_str(text).map_err(|_| Malformed { field, expected: "an object" })
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    pub fn is_edited(&self) -> bool {
        self.edited
    }

    /// Each key, with its value as JSON text.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(key, raw)| (key.as_str(), raw.get()))
    }

    fn raw(&self, key: &str) -> Option<&str> {
        self.fields.get(key).map(|raw| raw.get()).filter(|raw| *raw != "null")
    }

    pub fn has(&self, key: &str) -> bool {
        self.raw(key).is_some()
    }

    /// `null` if there is no such field.
    pub fn value(&self, key: &str) -> Value {
        self.raw(key).and_then(|raw| serde_json::from_str(raw).ok()).unwrap_or_default()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        serde_json::from_str(self.raw(key)?).ok()
    }

    pub fn is(&self, key: &str, expected: &str) -> bool {
        self.text(key).is_some_and(|text| text == expected)
    }

    /// A copy of a child, which [`Self::put_child`] takes back.
    pub fn child(&self, key: &'static str) -> Result<Self, Malformed> {
        self.raw(key).map_or(Ok(Self::default()), |raw| Self::parse(raw, key))
    }

    /// The same for a list of objects.
    pub fn children(&self, key: &'static str) -> Result<Vec<Self>, Malformed> {
        serde_json::from_str(self.raw(key).unwrap_or("[]")).map_err(|_| not_a_list(key))
    }

    /// A list of small objects, read whole.
    pub fn list(&self, key: &'static str) -> Result<Vec<Value>, Malformed> {
        match self.raw(key).map(serde_json::from_str) {
            None => Ok(Vec::new()),
            Some(Ok(Value::Array(items))) if items.iter().all(Value::is_object) => Ok(items),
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
            Some(value) => self.store(key, &value),
            None => self.edited |= self.fields.remove(key).is_some(),
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        let before = self.fields.len();
        self.fields.retain(|key, _| keep(key));
        self.edited |= self.fields.len() != before;
    }

    pub fn put_child(&mut self, key: &str, child: Self) {
        match (child.edited, child.is_empty()) {
            (false, _) => {}
            (true, true) => self.put(key, None),
            (true, false) => self.store(key, &child),
        }
    }

    pub fn put_children(&mut self, key: &str, children: Vec<Self>) {
        if children.iter().any(Self::is_edited) {
            self.store(key, &children);
        }
    }

    /// Edits a child, or a new one. The caller has checked that it is not malformed.
    pub fn edit(&mut self, key: &'static str, edit: impl FnOnce(&mut Self)) {
        let mut child = self.child(key).unwrap_or_default();
        edit(&mut child);
        self.put_child(key, child);
    }

    /// In a list of objects, replaces those that are `ours` with `wanted`. They stay where ours
    /// were, since a new order among other people's items would roll the pods.
    pub fn replace_items(
        &mut self,
        key: &'static str,
        ours: &dyn Fn(&Value) -> bool,
        wanted: Vec<Value>,
        place: Place,
    ) {
        let mut list = self.list(key).unwrap_or_default();
        if list.iter().filter(|item| ours(item)).eq(&wanted) {
            return;
        }
        let at = list.iter().position(ours).unwrap_or(match place {
            Place::First => 0,
            Place::Last => list.len(),
        });
        list.retain(|item| !ours(item));
        list.splice(at..at, wanted);
        if list.is_empty() { self.put(key, None) } else { self.store(key, &Value::Array(list)) }
    }

    fn store(&mut self, key: &str, value: &impl Serialize) {
        let raw = to_raw_value(value).expect("every key is a string");
        self.fields.insert(key.to_owned(), raw);
        self.edited = true;
    }
}

fn not_a_list(field: &'static str) -> Malformed {
    Malformed { field, expected: "a list of objects" }
}
