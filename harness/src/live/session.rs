//! One run against a cluster: typed requests that outlast a hiccup, and the operator.

mod error;
pub mod lease;
mod refusal;
mod wait;

use std::fmt::Display;
use std::time::Duration;

use anyhow::Context;
use serde_json::Value;

pub use self::error::{During, Error, Failure, Result};
pub use self::refusal::Refusal;
pub use self::wait::Progress;
use super::site::{ApiError, Kind, Resource, Site, Write};
use crate::objects::{Key, Typed};
use crate::text::{Page, Tone};

/// For how many seconds a request is repeated, once the cluster has answered one.
const PATIENCE: u64 = 20;

/// Whoever runs the command.
pub trait Operator {
    /// Shows progress.
    fn show(&mut self, page: &Page);

    /// Asks a question of yes or no. The error says why it cannot be asked.
    fn agrees(&mut self, question: &str) -> Result<bool, String>;
}

/// A cluster and an operator.
pub struct Session<'a> {
    pub(super) site: &'a mut dyn Site,
    pub(super) operator: &'a mut dyn Operator,
    /// For each wait.
    pub(super) timeout: Duration,
    /// This run's name on the Lease, while it may change the cluster.
    holder: Option<String>,
    has_answered: bool,
}

impl<'a> Session<'a> {
    /// `timeout` is how long each wait may go without progress.
    pub fn new(site: &'a mut dyn Site, operator: &'a mut dyn Operator, timeout: Duration) -> Self {
        Self { site, operator, timeout, holder: None, has_answered: false }
    }

    pub(super) fn say(&mut self, tone: Tone, text: impl Display) {
        let mut page = Page::default();
        text.to_string().split('\n').for_each(|line| page.line(tone, line));
        self.operator.show(&page);
    }

    pub(super) fn warn(&mut self, text: impl Display) {
        self.say(Tone::Warning, text);
    }

    pub(super) fn confirm(&mut self, question: &str) -> Result<(), Refusal> {
        let agrees = self.operator.agrees(question).map_err(Refusal::CannotAsk)?;
        agrees.then_some(()).ok_or(Refusal::Declined)
    }

    /// `action` completes "cannot …".
    pub(super) fn request<T>(
        &mut self,
        action: impl Display,
        mut send: impl FnMut(&mut dyn Site) -> Result<T, ApiError>,
    ) -> Result<T> {
        let mut answer = send(self.site);
        for _ in 0..PATIENCE {
            let may_pass =
                matches!(answer, Err(ApiError::Unreachable(_) | ApiError::Unavailable(_)));
            if !(may_pass && self.has_answered) {
                break;
            }
            self.sleep()?;
            answer = send(self.site);
        }
        self.has_answered = true;
        answer.map_err(|source| Error::Request { action: action.to_string(), source })
    }

    /// Lets a second pass.
    pub(super) fn sleep(&mut self) -> Result<()> {
        self.site.pause().map_err(|source| match source {
            ApiError::Interrupted => Error::Interrupted,
            source => Error::Request { action: "wait".into(), source },
        })
    }

    /// An empty `namespace` is all of them.
    pub(super) fn list<T: Resource>(
        &mut self,
        namespace: &str,
        selector: &str,
    ) -> Result<Vec<Typed<T>>> {
        self.list_json(T::KIND, namespace, selector)?.into_iter().map(read).collect()
    }

    pub(super) fn list_json(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
    ) -> Result<Vec<Value>> {
        self.request(format_args!("list {}", kind.resource().1), |site| {
            let mut all = Vec::new();
            site.list(kind, namespace, selector, &mut |object| all.push(object)).map(|()| all)
        })
    }

    /// Without the check that this run still holds the Lease.
    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value> {
        self.request(format_args!("write {kind} {}", key.name), |site| site.write(kind, key, write))
    }
}

pub(super) fn read<T: Resource>(object: Value) -> Result<Typed<T>> {
    Ok(Typed::new(object).with_context(|| format!("cannot read a {}", T::KIND))?)
}

/// `None` if there is no such object, or no such kind.
pub(super) fn unless_gone<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.api() == Some(&ApiError::NotFound) => Ok(None),
        other => other.map(Some),
    }
}
