//! `svclb install`, which is also the upgrade: check, ask, change one Service at a time, and back
//! out if a step fails.

mod change;
mod chart;
mod dry_run;
mod furnishing;
mod hosting;
mod images;
mod machines;
mod module;
mod pool;
mod prepare;
mod request;
mod server;

pub use self::pool::with_pool;
use self::prepare::{Prepared, Purpose};
pub use self::prepare::{installed_registry, is_in_cluster};
pub use self::request::{Install, InstallOptions, Scope};
use super::change::{Found, Outcome, Transaction, conclude};
use super::session::{Refusal, Result, Session};

impl Install<'_> {
    /// Installs or upgrades the policy. An error means that the cluster could not be read, or that
    /// the run was cut short and should be repeated.
    pub fn run(&self, session: &mut Session<'_>) -> anyhow::Result<Outcome> {
        self.run_in(session, &Scope::default())
    }

    /// As [`Self::run`].
    pub fn run_with(
        &self,
        session: &mut Session<'_>,
        more: InstallOptions,
    ) -> anyhow::Result<Outcome> {
        self.run_in(session, &Scope { options: more, ..Scope::default() })
    }

    /// As [`Self::run`].
    pub fn run_in(&self, session: &mut Session<'_>, scope: &Scope) -> anyhow::Result<Outcome> {
        conclude(self.try_run(session, scope))
    }

    fn try_run(&self, session: &mut Session<'_>, scope: &Scope) -> Result<Outcome> {
        let found = Found::announce(session)?;
        found.policies.ensure_unmanaged()?;
        let prepared = self.prepare(session, scope, &found, Purpose::Install)?;
        prepared.furnishing.ensure_unmanaged(&found.fixtures)?;
        self.accept(&prepared, scope.options)?;
        session.confirm("Go on?")?;
        let transaction = Transaction {
            doing: "installing",
            done: match prepared.has_servicelb {
                true => "The policy is installed. To check on it later: svclb verify",
                false => {
                    "The policy is installed. Leave ServiceLB off for now. First stop the part of the \
                     other load balancer that gives out addresses. Only then turn ServiceLB on, and \
                     run svclb verify. docs/metallb.md has the steps."
                }
            },
            found: &found,
            settings: prepared.policy.settings(),
            plan: &prepared.plan,
            images: &prepared.images,
            namespace: prepared.policy.namespace(),
        };
        let outcome =
            transaction.run(session, |it| prepared.install(it), |it| prepared.tidy(it))?;
        if let (Outcome::Done, Some(machines)) = (&outcome, &prepared.machines) {
            machines.report(session)?;
        }
        Ok(outcome)
    }

    /// Makes the same checks of the cluster, and changes nothing. Gives the manifests and the
    /// remaining steps.
    pub fn dry_run(&self, session: &mut Session<'_>) -> anyhow::Result<(Outcome, String)> {
        self.dry_run_in(session, &Scope::default())
    }

    /// As [`Self::dry_run`].
    pub fn dry_run_with(
        &self,
        session: &mut Session<'_>,
        more: InstallOptions,
    ) -> anyhow::Result<(Outcome, String)> {
        self.dry_run_in(session, &Scope { options: more, ..Scope::default() })
    }

    /// As [`Self::dry_run`].
    pub fn dry_run_in(
        &self,
        session: &mut Session<'_>,
        scope: &Scope,
    ) -> anyhow::Result<(Outcome, String)> {
        let mut text = String::new();
        let outcome = Found::announce(session).and_then(|found| {
            let prepared = self.prepare(session, scope, &found, Purpose::Print)?;
            text = dry_run::text(session, &prepared)?;
            self.accept(&prepared, scope.options)?;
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
