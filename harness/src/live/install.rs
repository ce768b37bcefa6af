//! `svclb install`, which is also the upgrade: check, ask, change one Service at a time, and back
//! out if a step fails.

mod change;
mod dry_run;
mod prepare;

use anyhow::{Context, Result};

use self::change::Change;
pub use self::prepare::Install;
use self::prepare::Prepared;
use super::session::{Outcome, Session};
use super::site::ApiError;
use crate::text::{Tone, count};

impl Install<'_> {
    /// Installs or upgrades the policy. An error means that the cluster could not be read, or that
    /// the run was cut short and should be repeated.
    pub fn run(&self, session: &mut Session<'_>) -> Result<Outcome> {
        let prepared = match self.prepare(session)? {
            Ok(prepared) => prepared,
            Err(reason) => return Ok(Outcome::Refused(reason)),
        };
        let refusal = self.refusal_of_losses(&prepared);
        if let Some(refusal) = refusal.or_else(|| session.refusal_of("Go on?")) {
            return Ok(refusal);
        }
        let mut change = Change::new(&prepared);
        let failure = match change.make(session, self.prepull) {
            Ok(()) => {
                return Ok(
                    session.done("The policy is installed. To check on it later: svclb verify")
                );
            }
            Err(error) if ApiError::ends_the_run(&error) => {
                return Err(error.context("installing is not finished: run it again"));
            }
            Err(error) => format!("{error:#}"),
        };
        session.say(Tone::Bad, format_args!("Failed: {failure}"));
        change.back_out(session).context(
            "backing out is not finished: run svclb verify, and then install or uninstall",
        )?;
        Ok(Outcome::BackedOut(failure))
    }

    /// Makes the same checks, and changes nothing. Gives the manifests and the remaining steps.
    pub fn dry_run(&self, session: &mut Session<'_>) -> Result<(Outcome, String)> {
        Ok(match self.prepare(session)? {
            Ok(prepared) => (
                self.refusal_of_losses(&prepared).unwrap_or(Outcome::Done),
                dry_run::text(&prepared)?,
            ),
            Err(reason) => (Outcome::Refused(reason), String::new()),
        })
    }

    fn refusal_of_losses(&self, prepared: &Prepared) -> Option<Outcome> {
        let lost = count(prepared.plan.lost, "rightful path");
        (prepared.plan.lost > 0 && !self.allow_lost_paths).then(|| {
            Outcome::Refused(format!(
                "{lost} would be lost: see the remedies, or pass --allow-lost-paths"
            ))
        })
    }
}
