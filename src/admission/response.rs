//! The answer to a request.

use std::fmt::Display;

use serde::Serialize;

use super::object::Object;

/// Kubewarden's `ValidationResponse`. The SDK's type wants the whole object as a parsed tree;
/// this one takes the untouched parts as they came.
#[derive(Serialize)]
pub struct Response<'a> {
    accepted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mutated_object: Option<Object<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// The API server drops warnings past 4 KiB in all.
const MAX_WARNINGS: usize = 12;

impl<'a> Response<'a> {
    pub fn untouched() -> Self {
        Self {
            accepted: true,
            code: None,
            message: None,
            mutated_object: None,
            warnings: Vec::new(),
        }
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
        Self { accepted: false, code: Some(422), message: Some(message), ..Self::untouched() }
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
}
