//! Editing a JSON object one level at a time.
//!
//! The host diffs our answer against the request, so whatever a typed round trip drops is deleted
//! from the cluster. Here a field stays text unless it is written.

mod field;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::rc::Rc;

use serde::{Serialize, Serializer};
use serde_json::Value;

pub use self::field::Field;

/// A JSON object that knows whether it was changed.
///
/// As in Kubernetes, `null` is the same as absent, and absent the same as empty. Writing what is
/// there already is no edit, and a child that an edit leaves empty is removed.
#[derive(Clone, Default)]
pub struct Object {
    /// Shared among copies until one is written.
    fields: Rc<BTreeMap<String, Field>>,
    edited: bool,
}

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        BTreeMap::serialize(&self.fields, serializer)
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
        Self::in_field(serde_json::from_str(text).ok().as_ref(), field)
    }

    /// A copy of the object that a field holds.
    pub fn in_field(found: Option<&Field>, field: &'static str) -> Result<Self, Malformed> {
        match found {
            Some(Field::Open(object)) => Ok(object.clone()),
            Some(Field::Text(raw)) if raw.get().starts_with('{') => Self::parse(raw.get(), field),
            _ => Err(Malformed { field, expected: "an object" }),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    pub fn is_edited(&self) -> bool {
        self.edited
    }

    /// Each key, with its value as JSON text.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
        self.fields.iter().map(|(key, field)| (key.as_str(), field.json()))
    }

    fn field(&self, key: &str) -> Option<&Field> {
        self.fields.get(key).filter(|field| !field.is_null())
    }

    fn raw(&self, key: &str) -> Option<Cow<'_, str>> {
        self.field(key).map(Field::json)
    }

    pub fn has(&self, key: &str) -> bool {
        self.field(key).is_some()
    }

    /// `null` if there is no such field.
    pub fn value(&self, key: &str) -> Value {
        self.raw(key).and_then(|raw| serde_json::from_str(&raw).ok()).unwrap_or_default()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        serde_json::from_str(&self.raw(key)?).ok()
    }

    pub fn is(&self, key: &str, expected: &str) -> bool {
        self.text(key).is_some_and(|text| text == expected)
    }

    /// A copy of a child, which [`Self::put_child`] takes back.
    pub fn child(&self, key: &'static str) -> Result<Self, Malformed> {
        self.field(key).map_or(Ok(Self::default()), |field| Self::in_field(Some(field), key))
    }

    /// The same for a list of objects.
    pub fn children(&self, key: &'static str) -> Result<Vec<Self>, Malformed> {
        let items: Vec<Field> = serde_json::from_str(self.raw(key).as_deref().unwrap_or("[]"))
            .map_err(|_| not_a_list(key))?;
        let open = |item: Field| match item {
            Field::Open(object) => Ok(object),
            Field::Text(_) => Err(not_a_list(key)),
        };
        items.into_iter().map(open).collect()
    }

    /// A list of small objects, read whole.
    pub fn list(&self, key: &'static str) -> Result<Vec<Value>, Malformed> {
        match self.raw(key).as_deref().map(serde_json::from_str) {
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
            Some(value) => self.store(key, Field::of(&value)),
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
            (true, false) => self.store(key, Field::Open(Self { edited: false, ..child })),
        }
    }

    pub fn put_children(&mut self, key: &str, children: Vec<Self>) {
        if children.iter().any(Self::is_edited) {
            self.store(key, Field::of(&children));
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
        if list.is_empty() {
            self.put(key, None)
        } else {
            self.store(key, Field::of(&Value::Array(list)))
        }
    }

    fn store(&mut self, key: &str, field: Field) {
        self.fields_mut().insert(key.to_owned(), field);
    }

    fn fields_mut(&mut self) -> &mut BTreeMap<String, Field> {
        self.edited = true;
        Rc::make_mut(&mut self.fields)
    }
}

fn not_a_list(field: &'static str) -> Malformed {
    Malformed { field, expected: "a list of objects" }
}
