//! A list that the policy shares with others: variables, volumes, mounts, ports or sysctls.

use std::ops::Deref;

use serde_json::Value;

/// A list of small objects that knows whether it was changed.
#[derive(Default)]
pub struct List {
    pub(super) items: Vec<Value>,
    pub(super) edited: bool,
}

/// Where [`List::replace`] puts items that have no predecessor in the list.
#[derive(Clone, Copy)]
pub enum Place {
    First,
    Last,
}

impl List {
    /// Replaces the items that are `ours` with `wanted`. They stay where ours were, since a new
    /// order among other people's items would roll the pods.
    pub fn replace(&mut self, ours: &dyn Fn(&Value) -> bool, wanted: Vec<Value>, place: Place) {
        if self.iter().filter(|item| ours(item)).eq(&wanted) {
            return;
        }
        let at = self.iter().position(ours).unwrap_or(match place {
            Place::First => 0,
            Place::Last => self.len(),
        });
        self.items.retain(|item| !ours(item));
        self.items.splice(at..at, wanted);
        self.edited = true;
    }
}

impl From<List> for Vec<Value> {
    fn from(list: List) -> Self {
        list.items
    }
}

impl Deref for List {
    type Target = [Value];

    fn deref(&self) -> &[Value] {
        &self.items
    }
}
