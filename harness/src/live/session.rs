//! One run against a cluster: requests that outlast a hiccup, bounded waits, and the operator.

use std::fmt::Display;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::site::{ApiError, Kind, Site, Write};
use crate::objects::Key;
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
    timeout: Duration,
    has_answered: bool,
}

/// How far something has got.
pub(super) enum Progress<T> {
    Done(T),
    /// With what is still missing.
    Waiting(String),
}

/// The key of an object. Unlike [`Key::of`], it leaves a missing namespace empty.
pub(super) fn key_of(object: &Value) -> Key {
    Key::new(text(&object["metadata"]["namespace"]), text(&object["metadata"]["name"]))
}

pub(super) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(super) fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// Whether an object's status has this condition, and it holds.
pub(super) fn holds(object: &Value, condition: &str) -> bool {
    items(&object["status"]["conditions"])
        .iter()
        .any(|it| it["type"] == condition && it["status"] == "True")
}

impl<'a> Session<'a> {
    /// `timeout` is how long each wait may go without progress.
    pub fn new(site: &'a mut dyn Site, operator: &'a mut dyn Operator, timeout: Duration) -> Self {
        Self { site, operator, timeout, has_answered: false }
    }

    pub(super) fn say(&mut self, tone: Tone, text: impl Display) {
        let mut page = Page::default();
        text.to_string().split('\n').for_each(|line| page.line(tone, line));
        self.operator.show(&page);
    }

    pub(super) fn request<T>(
        &mut self,
        mut send: impl FnMut(&mut dyn Site) -> Result<T, ApiError>,
    ) -> Result<T, ApiError> {
        for _ in 0..PATIENCE {
            match send(self.site) {
                Err(ApiError::Unreachable(_) | ApiError::Unavailable(_)) if self.has_answered => {
                    self.site.pause()?
                }
                answer => {
                    self.has_answered = true;
                    return answer;
                }
            }
        }
        send(self.site)
    }

    pub(super) fn list(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
    ) -> Result<Vec<Value>> {
        let listed = self.request(|site| {
            let mut all = Vec::new();
            site.list(kind, namespace, selector, &mut |object| all.push(object)).map(|()| all)
        });
        listed.with_context(|| format!("cannot list {}", kind.resource().1))
    }

    /// `None` if the object is gone.
    pub(super) fn write(
        &mut self,
        kind: Kind,
        key: &Key,
        write: Write<'_>,
    ) -> Result<Option<Value>> {
        match self.request(|site| site.write(kind, key, write)) {
            Err(ApiError::NotFound) if matches!(write, Write::Patch(_) | Write::Delete) => Ok(None),
            written => {
                written.map(Some).with_context(|| format!("cannot write {kind} {}", key.name))
            }
        }
    }

    /// Looks once a second, and gives up when nothing has moved for the whole timeout.
    pub(super) fn wait<T>(
        &mut self,
        look: impl FnMut(&mut Self) -> Result<Progress<T>>,
    ) -> Result<T> {
        self.wait_at_most(self.timeout, look)
    }

    pub(super) fn wait_at_most<T>(
        &mut self,
        timeout: Duration,
        mut look: impl FnMut(&mut Self) -> Result<Progress<T>>,
    ) -> Result<T> {
        let timeout = timeout.min(self.timeout);
        // A state that comes round again is no progress.
        let (mut seen, mut seconds) = (Vec::new(), 0);
        loop {
            let missing = match look(self)? {
                Progress::Done(result) => return Ok(result),
                Progress::Waiting(missing) => missing,
            };
            if !seen.contains(&missing) {
                self.say(Tone::Plain, format_args!("  {missing}"));
                seen.push(missing);
                seconds = 0;
            } else if seconds >= timeout.as_secs() {
                bail!("after {}, {missing}", humantime::format_duration(timeout));
            }
            self.site.pause()?;
            seconds += 1;
        }
    }
}

/// How a command that changes a cluster ended.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    /// It did all that it was asked to.
    Done,
    /// It changed nothing, for this reason.
    Refused(String),
    /// A step failed for this reason, and what had been changed was put back.
    BackedOut(String),
}

impl Session<'_> {
    pub(super) fn done(&mut self, text: impl Display) -> Outcome {
        self.say(Tone::Good, text);
        Outcome::Done
    }

    /// `None` if the operator agrees.
    pub(super) fn refusal_of(&mut self, question: &str) -> Option<Outcome> {
        match self.operator.agrees(question) {
            Ok(true) => None,
            Ok(false) => Some(Outcome::Refused("the answer was no".into())),
            Err(reason) => Some(Outcome::Refused(reason)),
        }
    }
}
