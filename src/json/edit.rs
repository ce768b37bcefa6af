//! Edits of an [`Object`]. Writing what is already there is no edit, and what an edit leaves empty
//! is removed, as the API server would.

use std::borrow::Cow;

use super::{Json, List, Object};

/// Where [`Object::replace_items`] puts items that have no predecessor in the list.
#[derive(Clone, Copy)]
pub enum Place {
    First,
    Last,
}

impl<'a> Object<'a> {
    pub fn set(&mut self, key: impl Into<Cow<'a, str>>, value: impl Into<Json<'a>>) {
        self.put(key.into(), Some(value.into()));
    }

    pub fn remove(&mut self, key: &'a str) {
        self.put(key.into(), None);
    }

    /// Sets a field, or removes it.
    pub fn put(&mut self, key: Cow<'a, str>, value: Option<Json<'a>>) {
        match (self.position(&key), value) {
            (Ok(at), Some(value)) if value.same_as(&self.fields[at].1) => return,
            (Ok(at), Some(value)) => self.fields[at].1 = value,
            (Ok(at), None) => drop(self.fields.remove(at)),
            (Err(at), Some(value)) => self.fields.insert(at, (key, value)),
            (Err(_), None) => return,
        }
        self.edited = true;
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&str) -> bool) {
        let before = self.fields.len();
        self.fields.retain(|(key, _)| keep(key));
        self.edited |= self.fields.len() != before;
    }

    /// Edits a child that the [`Shape`] opened, or a new one.
    pub fn edit<T>(&mut self, key: &'a str, edit: impl FnOnce(&mut Object<'a>) -> T) -> T {
        let mut child = match self.slot(key) {
            Some(Json::Object(child)) => std::mem::take(child),
            _ => Object::default(),
        };
        let result = edit(&mut child);
        self.put_back(key, child.edited, child.fields.is_empty(), Json::Object(child));
        result
    }

    /// Edits `metadata.labels` or `metadata.annotations`.
    pub fn edit_metadata(&mut self, key: &'a str, edit: impl FnOnce(&mut Object<'a>)) {
        self.edit("metadata", |metadata| metadata.edit(key, edit));
    }

    pub fn children_mut(&mut self, key: &str) -> impl Iterator<Item = &mut Object<'a>> {
        let items = match self.slot(key) {
            Some(Json::List(list)) => list.items.as_mut_slice(),
            _ => &mut [],
        };
        items.iter_mut().filter_map(|item| match item {
            Json::Object(object) => Some(object),
            _ => None,
        })
    }

    /// In a list of named objects, replaces those whose name is `ours` with `items`. They stay
    /// where ours were, since a new order among other people's items would roll the pods.
    pub fn replace_items(
        &mut self,
        key: &'a str,
        ours: &dyn Fn(&str) -> bool,
        items: Vec<Json<'a>>,
        place: Place,
    ) {
        let is_ours = |item: &Json<'_>| match item {
            Json::Object(object) => object.text("name").is_some_and(|name| ours(&name)),
            _ => false,
        };
        let mut list = match self.slot(key) {
            Some(Json::List(list)) => std::mem::take(list),
            _ => List::default(),
        };
        let mut old = list.items.iter().filter(|item| is_ours(item));
        let same = items.iter().all(|item| old.next().is_some_and(|old| item.same_as(old)));
        if !same || old.next().is_some() {
            let at = list.items.iter().position(is_ours).unwrap_or(match place {
                Place::First => 0,
                Place::Last => list.items.len(),
            });
            list.items.retain(|item| !is_ours(item));
            list.items.splice(at..at, items);
            list.edited = true;
        }
        self.put_back(key, list.edited, list.items.is_empty(), Json::List(list));
    }

    fn slot(&mut self, key: &str) -> Option<&mut Json<'a>> {
        let at = self.position(key).ok()?;
        Some(&mut self.fields[at].1)
    }

    fn put_back(&mut self, key: &'a str, edited: bool, empty: bool, value: Json<'a>) {
        match (self.slot(key), empty) {
            (Some(slot), false) => *slot = value,
            (None, false) => self.set(key, value),
            (_, true) if edited => self.remove(key),
            (_, true) => {}
        }
    }
}
