//! What the policy says of a write: sentences for people, and codes for programs.

use serde::{Deserialize, Serialize};

/// A warning or a denial.
pub struct Warning {
    pub text: String,
    /// With the cause, where a program may have to act on it.
    code: Option<(Code, String)>,
}

impl Warning {
    pub fn coded(code: Code, cause: impl ToString, text: String) -> Self {
        Self { text, code: Some((code, cause.to_string())) }
    }

    pub fn reason(&self) -> Option<Reason> {
        let (code, cause) = self.code.clone()?;
        Some(Reason { code, cause, text: self.text.clone() })
    }
}

impl From<String> for Warning {
    fn from(text: String) -> Self {
        Self { text, code: None }
    }
}

/// A warning or a denial for programs, which must not depend on its wording.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reason {
    /// What is the matter.
    pub code: Code,
    /// Why, in words that can follow "because".
    pub cause: String,
    /// The whole warning or denial.
    pub text: String,
}

impl Reason {
    /// The audit annotation of a response that lists its reasons, as JSON.
    pub const ANNOTATION: &str = "reasons";
}

/// What is the matter with a Service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Code {
    /// It answers nowhere until it has been granted an address.
    Waits,
    /// It answers nowhere, since its TLS ports would be plain text.
    NoTls,
    /// Its status leaves out an address.
    NotListed,
    /// It keeps its addresses, although it asks for others.
    Stays,
    /// It has an address in only one of its families, since the pool has none free in the other.
    LacksFamily,
    /// A pod on every address of the nodes has one of its ports, or it has that pod.
    Shadowed,
    /// A code that only a later release knows.
    #[serde(other)]
    Other,
}
