//! A change of the cluster as a whole: under the Lease, and either made or backed out.

use serde_json::Value;

use super::baseline::Baseline;
use super::prepull::{self, Images};
use super::unfinished::{self, Found, Unfinished};
use crate::live::session::{During, Error, Refusal, Result, Session};
use crate::plan::Plan;
use crate::text::Tone;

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

/// What the operator has agreed to.
pub struct Transaction<'a> {
    /// `installing` or `uninstalling`.
    pub doing: &'a str,
    /// What to say in the end.
    pub done: &'a str,
    pub found: &'a Found,
    /// Those that are installed or removed.
    pub settings: &'a Value,
    pub plan: &'a Plan,
    pub images: &'a Images,
    /// ServiceLB's.
    pub namespace: &'a str,
}

impl<'a> Transaction<'a> {
    /// Each step can be taken twice, so a second run finishes the first. `tidy` removes what only a
    /// back-out would have needed, and so is not backed out itself.
    pub fn run(
        &self,
        session: &mut Session<'_>,
        make: impl FnOnce(&mut Session<'_>) -> Result<()>,
        tidy: impl FnOnce(&mut Session<'_>) -> Result<()>,
    ) -> Result<Outcome> {
        under_the_lease(session, |session| self.make_or_back_out(session, make, tidy))
    }

    fn make_or_back_out(
        &self,
        session: &mut Session<'_>,
        make: impl FnOnce(&mut Session<'_>) -> Result<()>,
        tidy: impl FnOnce(&mut Session<'_>) -> Result<()>,
    ) -> Result<Outcome> {
        // The operator may have taken their time.
        if !Found::read(session)?.is_same_as(self.found) {
            return Err(Refusal::ChangedMeanwhile.into());
        }
        let (baseline, made) = match self.begin(session) {
            Ok(baseline) => (Some(baseline), make(session)),
            Err(error) => (None, Err(error)),
        };
        let cut_short = format!("{} is not finished: run it again", self.doing);
        let failure = match made {
            Ok(()) => {
                tidy(session).and_then(|()| Unfinished::clear(session)).during(cut_short)?;
                session.say(Tone::Good, self.done);
                return Ok(Outcome::Done);
            }
            Err(error) if error.ends_the_run() => return Err(error).during(cut_short),
            Err(error) => format!("{:#}", error.report()),
        };
        session.say(Tone::Bad, format_args!("Failed: {failure}"));
        prepull::clean_up(session)
            .and_then(|()| baseline.map_or(Ok(()), |baseline| baseline.restore(session)))
            .and_then(|()| Unfinished::put(session, self.found.unfinished.as_ref()))
            .during("backing out is not finished: run svclb verify, then install or uninstall")?;
        Ok(Outcome::BackedOut(failure))
    }

    /// All that comes before the first write that a Service would notice.
    fn begin(&self, session: &mut Session<'_>) -> Result<Baseline<'a>> {
        prepull::clean_up(session)?;
        self.images.pull(session, self.namespace)?;
        Unfinished::put(session, Some(&self.found.note(self.settings)))?;
        Baseline::take(session, self.found, self.plan, self.settings)
    }
}

pub fn under_the_lease(
    session: &mut Session<'_>,
    change: impl FnOnce(&mut Session<'_>) -> Result<Outcome>,
) -> Result<Outcome> {
    session.acquire_lease()?;
    let outcome = change(session);
    // A Lease that cannot be released expires.
    session.release_lease(unfinished::ANNOTATION).ok();
    outcome
}

/// To a caller, a refusal is an outcome and no error.
pub fn conclude(result: Result<Outcome>) -> anyhow::Result<Outcome> {
    match result {
        Err(Error::Refused(refusal)) => Ok(Outcome::Refused(refusal.to_string())),
        other => other.map_err(Error::report),
    }
}
