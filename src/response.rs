//! The answer to a request.

use std::fmt::{self, Display};

use crate::json::{Json, Object, list};

/// Kubewarden's `ValidationResponse`. The SDK's type wants the whole object as a parsed tree;
/// this one writes the untouched parts straight from the request.
#[derive(Default)]
pub struct Response<'a> {
    denial: Option<String>,
    mutated_object: Option<Object<'a>>,
    warnings: Vec<String>,
}

/// The API server drops warnings past 4 KiB in all.
const MAX_WARNINGS: usize = 12;

impl<'a> Response<'a> {
    pub fn untouched() -> Self {
        Self::default()
    }

    /// Accepts an object that looked like ours, and says why it was left alone.
    pub fn skipped(reason: impl Display) -> Self {
        Self::untouched().with_warnings(vec![format!("left untouched: {reason}")])
    }

    /// Accepts the object, and mutates it only if an edit changed it.
    pub fn edited(object: Object<'a>) -> Self {
        Self { mutated_object: object.is_edited().then_some(object), ..Self::untouched() }
    }

    pub fn denied(message: String) -> Self {
        Self { denial: Some(message), ..Self::untouched() }
    }

    pub fn with_warnings(mut self, mut warnings: Vec<String>) -> Self {
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.len() - (MAX_WARNINGS - 1);
            warnings.truncate(MAX_WARNINGS - 1);
            warnings.push(format!("{more} more warnings"));
        }
        self.warnings = warnings.iter().map(|warning| format!("svclb-policy: {warning}")).collect();
        self
    }

    /// `object_size` is a guess at the size of a mutated object.
    pub fn into_bytes(self, object_size: usize) -> Vec<u8> {
        let capacity = if self.mutated_object.is_some() { object_size } else { 0 };
        Json::from_present([
            ("accepted", Some(self.denial.is_none().into())),
            ("code", self.denial.as_ref().map(|_| 422.into())),
            ("message", self.denial.map(Json::from)),
            ("mutated_object", self.mutated_object.map(Json::Object)),
            ("warnings", (!self.warnings.is_empty()).then(|| list(self.warnings))),
        ])
        .to_text(capacity)
        .into_bytes()
    }
}

/// Somebody's text inside a message: quoted, cut short, and without control characters.
pub struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut characters = self.0.chars();
        f.write_str("\"")?;
        for character in characters.by_ref().take(100) {
            character.escape_default().fmt(f)?;
        }
        f.write_str(if characters.next().is_some() { "\"..." } else { "\"" })
    }
}
