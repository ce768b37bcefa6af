//! `svclb install`, which is also the upgrade: check, ask, change one Service at a time, and back
//! out if a step fails.

mod change;
mod dry_run;
mod images;
mod pool;
mod prepare;

pub use self::pool::with_pool;
use self::prepare::Prepared;
pub use self::prepare::{Install, InstallOptions, installed_registry};
use super::change::{Found, Outcome, Transaction, conclude};
use super::session::{Refusal, Result, Session};

impl Install<'_> {
    /// Installs or upgrades the policy. An error means that the cluster could not be read, or that
    /// the run was cut short and should be repeated.
    pub fn run(&self, session: &mut Session<'_>) -> anyhow::Result<Outcome> {
        self.run_with(session, InstallOptions::default())
    }

    /// As [`Self::run`].
    pub fn run_with(
        &self,
        session: &mut Session<'_>,
        more: InstallOptions,
    ) -> anyhow::Result<Outcome> {
        conclude(self.try_run(session, more))
    }

    fn try_run(&self, session: &mut Session<'_>, more: InstallOptions) -> Result<Outcome> {
        let found = Found::announce(session)?;
        found.policies.ensure_unmanaged()?;
        let prepared = self.prepare(session, &found.policies)?;
        self.accept(&prepared, more)?;
        session.confirm("Go on?")?;
        let transaction = Transaction {
            doing: "installing",
            done: match prepared.has_servicelb {
                true => "The policy is installed. To check on it later: svclb verify",
                false => {
                    "The policy is installed. Leave ServiceLB off for now. Next, make the nodes \
                     answer with svclb network, and remove the other load balancer. Only then \
                     turn ServiceLB on, and run svclb verify. docs/metallb.md has the steps."
                }
            },
            found: &found,
            settings: prepared.policy.settings(),
            plan: &prepared.plan,
            images: &prepared.images,
            namespace: prepared.policy.namespace(),
        };
        transaction.run(session, |session| prepared.install(session))
    }

    /// Makes the same checks, and changes nothing. Gives the manifests and the remaining steps.
    pub fn dry_run(&self, session: &mut Session<'_>) -> anyhow::Result<(Outcome, String)> {
        self.dry_run_with(session, InstallOptions::default())
    }

    /// As [`Self::dry_run`].
    pub fn dry_run_with(
        &self,
        session: &mut Session<'_>,
        more: InstallOptions,
    ) -> anyhow::Result<(Outcome, String)> {
        let mut text = String::new();
        let outcome = Found::announce(session).and_then(|found| {
            let prepared = self.prepare(session, &found.policies)?;
            text = dry_run::text(session, &prepared)?;
            self.accept(&prepared, more)?;
            Ok(Outcome::Done)
        });
        Ok((conclude(outcome)?, text))
    }

    fn accept(&self, prepared: &Prepared, more: InstallOptions) -> Result<(), Refusal> {
        if !prepared.has_servicelb && !more.before_servicelb {
            return Err(Refusal::NoServiceLb);
        }
        let waits = prepared.plan.services.iter().any(|it| it.begins_to_wait_for().is_some());
        let is_harmless = prepared.plan.lost == 0 && !waits;
        (is_harmless || self.allow_lost_paths).then_some(()).ok_or(Refusal::LostPaths)
    }
}
