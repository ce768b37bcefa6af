//! All that an install changes beside the policies and the Services, and its lines in the plan.

use super::chart;
use super::hosting::Hosting;
use crate::deploy::{self, Part};
use crate::host::Policy;
use crate::live::change::machines::Machines;
use crate::live::session::{Refusal, Result, Session, unless_gone};
use crate::live::site::Kind;
use crate::live::state::Fixtures;

pub struct Furnishing {
    /// If Kubewarden is missing, what installs it.
    pub chart: Option<Fixtures>,
    /// What must be there while the policies change. The latch is last, so that it holds k3s back
    /// for no longer than it must.
    pub during: Fixtures,
    /// All that is to stay.
    pub after: Fixtures,
}

impl Furnishing {
    pub fn new(
        session: &mut Session<'_>,
        hosting: Hosting,
        policy: &Policy,
        machines: Option<&Machines>,
        found: &Fixtures,
    ) -> Result<Self> {
        let Hosting { moves, chart, during, after, .. } = hosting;
        let stays = deploy::needs_latch(policy.settings());
        // On its way to another server, the policy is absent for a while.
        let latch = if stays || moves { latch(session, policy)? } else { Fixtures::default() };
        let access = machines.map_or(Ok(found.part(Part::Node)), Machines::access)?;
        let kubewarden = [found.part(Part::Kubewarden), chart.clone().unwrap_or_default()];
        let after = kubewarden.into_iter().chain([access.clone(), after, latch.only(|_| stays)]);
        Ok(Self {
            chart,
            during: Fixtures::from_iter([access, during, latch]),
            after: after.collect(),
        })
    }

    pub fn ensure_unmanaged(&self, found: &Fixtures) -> Result<(), Refusal> {
        found.ensure_unmanaged(&self.during.unmet_by(found))?;
        found.ensure_unmanaged(&found.without(&self.after))
    }

    pub fn restarts_the_server(&self, found: &Fixtures) -> bool {
        self.during.unmet_by(found).iter().any(|it| it.kind == Kind::PolicyServer)
    }

    /// A sentence for each part that changes.
    pub fn describe(&self, found: &Fixtures) -> Vec<String> {
        let (written, removed) = (self.after.unmet_by(found), found.without(&self.after));
        let mut lines = Vec::from_iter(self.chart.as_ref().map(|_| {
            format!(
                "Kubewarden is missing, so k3s installs its chart {} {}, without the audit scanner.",
                chart::CHART,
                chart::VERSION
            )
        }));
        for (part, name) in [
            (Part::Module, "a small pod that serves the policy's module"),
            (Part::Server, "a PolicyServer for this policy alone"),
            (Part::Latch, "the latch, which holds k3s back whenever the policy is not in force"),
            (Part::Node, "a key for the nodes, and their right to read the pools"),
        ] {
            let verb = match [found, &self.after, &written, &removed]
                .map(|it| !it.part(part).is_empty())
            {
                [_, _, false, false] => continue,
                [false, ..] => "Adds",
                [_, false, ..] => "Removes",
                _ => "Updates",
            };
            lines.push(format!("{verb} {name}."));
        }
        lines
    }
}

fn latch(session: &mut Session<'_>, policy: &Policy) -> Result<Fixtures> {
    let selector = Part::Latch.selector();
    if unless_gone(session.list_json(Kind::ValidatingAdmissionPolicy, "", &selector))?.is_none() {
        session
            .warn("The latch needs Kubernetes 1.30, so nothing holds k3s back without the policy.");
        return Ok(Fixtures::default());
    }
    Fixtures::new(deploy::latch(policy.settings()))
}
