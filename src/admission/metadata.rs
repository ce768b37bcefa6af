//! An object's `metadata`, with its labels and annotations opened.

use super::object::{Malformed, Object};

#[derive(Default)]
pub struct Metadata<'a> {
    /// The other fields.
    pub rest: Object<'a>,
    pub labels: Object<'a>,
    pub annotations: Object<'a>,
}

impl<'a> Metadata<'a> {
    pub fn open(parent: &Object<'a>) -> Result<Self, Malformed> {
        let rest = parent.child("metadata")?;
        Ok(Self { labels: rest.child("labels")?, annotations: rest.child("annotations")?, rest })
    }

    /// Writes the edits back.
    pub fn close(mut self, parent: &mut Object<'a>) {
        self.rest.put_child("labels", self.labels);
        self.rest.put_child("annotations", self.annotations);
        parent.put_child("metadata", self.rest);
    }
}
