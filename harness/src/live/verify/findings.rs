//! What `svclb verify` found. This is also its JSON output.

use serde::Serialize;

use crate::network::Concern;
use crate::objects::Key;
use crate::text::{Page, Tone, count};

/// All that was checked.
#[derive(Default, Serialize)]
pub struct Verification {
    /// How many findings are broken.
    pub broken: usize,
    /// The policy's first, then each Service's.
    pub findings: Vec<Finding>,
}

/// The result of one check.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// How it went.
    pub level: Level,
    /// `None` for the cluster as a whole.
    pub service: Option<Key>,
    /// `policy`, `lookups`, `network`, `pods`, `status`, `traffic` or `tls`.
    pub check: &'static str,
    /// The details.
    pub message: String,
}

/// How a check went.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Level {
    /// It is as it should be.
    Fine,
    /// It could not be told from here, or was not tried.
    Unknown,
    /// It is not.
    Broken,
}

impl Verification {
    pub(super) fn add(&mut self, service: Option<&Key>, check: &'static str, concern: Concern) {
        let (level, message) = match concern {
            Concern::Fine(what) => (Level::Fine, what),
            Concern::Unknown(what) => (Level::Unknown, what),
            Concern::Broken { what, remedy } if what.contains('\n') || remedy.contains('\n') => {
                (Level::Broken, format!("{what}\n    {remedy}"))
            }
            Concern::Broken { what, remedy } => (Level::Broken, format!("{what}: {remedy}")),
        };
        self.broken += usize::from(level == Level::Broken);
        let at = self.findings.partition_point(|it| it.service.as_ref() <= service);
        self.findings.insert(at, Finding { level, service: service.cloned(), check, message });
    }

    /// The report for people.
    pub fn report(&self) -> Page {
        let mut page = Page::default();
        let unknown = self.findings.iter().filter(|it| it.level == Level::Unknown).count();
        let verdict = match (self.broken, unknown) {
            (0, 0) => "All is as the policy wants it.".into(),
            (0, _) => format!("Nothing is broken. Not checked: {}.", count(unknown, "thing")),
            (broken, _) => format!("{} failed.", count(broken, "check")),
        };
        page.line(if self.broken == 0 { Tone::Good } else { Tone::Bad }, verdict);
        if self.findings.iter().any(|it| it.level == Level::Broken && it.check == "pods") {
            let hint = "If you have just changed a Service, its pods are being replaced: try again in a minute.";
            page.line(Tone::Plain, hint);
        }
        for findings in self.findings.chunk_by(|a, b| a.service == b.service) {
            page.section(findings[0].service.as_ref().map_or("The cluster".into(), Key::to_string));
            for Finding { level, check, message, .. } in findings {
                let (tone, word) = match level {
                    Level::Fine => (Tone::Plain, "fine"),
                    Level::Unknown => (Tone::Warning, "unknown"),
                    Level::Broken => (Tone::Bad, "BROKEN"),
                };
                let text = format!("  {word:9}{check}: {message}");
                text.split('\n').for_each(|line| page.line(tone, line));
            }
        }
        page
    }
}
