//! Typed views of JSON.

use std::ops::Deref;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::input::{Invalid, typed};

/// An object's JSON, and a typed view of it.
#[derive(Clone, Debug)]
pub struct Typed<T> {
    /// Every field, known or not.
    pub json: Value,
    view: T,
}

impl<T: DeserializeOwned> Typed<T> {
    /// Fails on a field of the wrong type.
    pub fn new(json: Value) -> Result<Self, Invalid> {
        Ok(Self { view: typed(&json)?, json })
    }
}

impl<T> Deref for Typed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.view
    }
}

/// Parses the text at `path`.
pub(crate) fn parse<T: FromStr>(text: &str, path: &str, expected: &str) -> Result<T, Invalid> {
    text.trim()
        .parse()
        .map_err(|_| Invalid::new(path, format!("found {text:?}, expected {expected}")))
}
