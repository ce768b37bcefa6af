//! What could not be read, and what to do about it.

use serde::Serialize;

use super::manifests::Subject;

/// What is wrong on one line of a file.
pub(super) struct Fault {
    pub subject: Subject,
    pub line: usize,
    pub cause: String,
}

/// What was passed over in folders.
#[derive(Clone, Default)]
pub struct Skipped {
    /// Files with nothing in them that matters.
    pub files: usize,
    /// What may be LoadBalancer Services.
    pub services: Vec<Unread>,
    /// What may be objects of another kind that matters.
    pub others: Vec<Unread>,
}

/// An object that could not be read.
#[derive(Clone, Serialize)]
pub struct Unread {
    /// Its file.
    pub file: String,
    /// The line of the fault.
    pub line: usize,
    /// What is wrong there.
    pub cause: String,
    /// What to do about it.
    pub remedy: &'static str,
}

impl Skipped {
    /// `text` is what surrounds the fault.
    pub(super) fn note(&mut self, file: &str, text: &str, fault: Fault) {
        let remedy = match (text.contains("{{"), text.contains("${")) {
            _ if matches!(fault.subject, Subject::Unrendered) => {
                "render it first, as in: helm template CHART --values FILE | svclb plan - \
                 (or run svclb plan against the cluster that has it)"
            }
            (true, _) => "render it first, as in: helm template CHART | svclb plan -",
            (_, true) => "fill in its variables first, as in: flux envsubst < FILE | svclb plan -",
            _ => {
                "mend it or, if it is a patch, render it first: kubectl kustomize FOLDER | svclb plan -"
            }
        };
        let unread = Unread { file: file.to_owned(), line: fault.line, cause: fault.cause, remedy };
        match fault.subject {
            Subject::Balancer | Subject::Unrendered => self.services.push(unread),
            Subject::Other => self.others.push(unread),
            Subject::Irrelevant => {}
        }
    }
}

/// Whether text still has a place for Helm, Jinja, Flux or envsubst to fill.
pub fn is_template(text: &str) -> bool {
    text.contains("{{") || text.contains("${")
}
