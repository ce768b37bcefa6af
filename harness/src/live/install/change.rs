//! The steps of an install that change the cluster.

use svclb_policy::keys;

use super::chart;
use super::prepare::Prepared;
use crate::deploy::Part;
use crate::live::change::step;
use crate::live::session::{During, Failure, Result, Session};
use crate::live::site::{Kind, Resource};
use crate::live::state::probe::{self, Answer, Heard};
use crate::live::state::{Balancer, kubewarden, services};
use crate::objects::Key;
use crate::text::Tone;

impl Prepared {
    pub fn install(&self, session: &mut Session<'_>) -> Result<()> {
        if let Some(chart) = &self.furnishing.chart {
            session.say(Tone::Heading, "Installing Kubewarden");
            let installed = chart.ensure(session).and_then(|()| chart::await_running(session));
            installed.during("installing Kubewarden")?;
        }
        session.say(Tone::Heading, "Applying the policy");
        self.apply_policies(session).during("applying the policy")?;

        let steps = self.steps(session)?;
        for (number, (service, balancer)) in (1..).zip(&steps) {
            let (balancer, total) = (balancer.as_ref(), steps.len());
            session.say(Tone::Heading, format_args!("Converting {service} ({number} of {total})"));
            let convert = |session: &mut Session<'_>| match balancer {
                Some(it) => self.ensure_converted(service, it.touch(session)?.as_deref()),
                None => {
                    self.ensure_converted(service, services::touch(session, service)?.as_deref())
                }
            };
            let converted = step::take(session, service, balancer, &self.plan, convert);
            converted.during(format_args!("converting {service}"))?;
        }
        // The rollouts took a while, and policy-server must still be well.
        kubewarden::await_in_force(session)?;
        // Last, since a node that had an earlier release does not go back to it.
        self.machines.as_ref().map_or(Ok(()), |machines| machines.set_up(session))
    }

    pub fn tidy(&self, session: &mut Session<'_>) -> Result<()> {
        self.furnishing.after.part(Part::Module).ensure(session)?;
        self.furnishing.after.remove_others(session)
    }

    /// Each DaemonSet with its Service, and then the Services that have none.
    pub fn steps(&self, session: &mut Session<'_>) -> Result<Vec<(Key, Option<Balancer>)>> {
        let balancers = Balancer::all(session, self.policy.namespace())?;
        let mut others = services::read(session, "")?;
        let with_service = |balancer: Balancer| {
            others.remove(&balancer.service);
            (balancer.service.clone(), Some(balancer))
        };
        let mut steps = Vec::from_iter(balancers.into_iter().map(with_service));
        steps.extend(others.into_keys().map(|service| (service, None)));
        Ok(steps)
    }

    fn apply_policies(&self, session: &mut Session<'_>) -> Result<()> {
        let during = &self.furnishing.during;
        during.only(|it| it.kind != Kind::PolicyServer).ensure(session)?;
        self.policies.apply(session)?;
        // A new server that finds both policies starts one pod, and not three in turn.
        during.only(|it| it.kind == Kind::PolicyServer).ensure(session)?;
        kubewarden::await_in_force(session)?;

        let wanted = Answer::of(&self.policy).map_or("0.1".into(), |answer| answer.version);
        let found = match probe::await_answer(session, &self.policy)? {
            Heard::FirstRelease => "0.1".into(),
            Heard::Answer(answer) if answer.version != wanted => answer.version,
            Heard::Answer(answer) if !answer.lookups => return Err(Failure::Lookups.into()),
            _ => return Ok(()),
        };
        Err(Failure::OtherRelease { found, wanted }.into())
    }

    /// What was stored shows whether the policy is at work, even where it cannot be asked.
    fn ensure_converted(&self, service: &Key, stored: Option<&impl Resource>) -> Result<()> {
        // The Service of an orphaned DaemonSet is not in the plan, and cannot be looked up.
        match self.plan.services.iter().find(|it| it.service == *service).zip(stored) {
            Some((_, stored)) if stored.label(keys::LOOKUP).is_some() => {
                Err(Failure::Lookups.into())
            }
            Some((plan, stored)) if plan.data_plane.is_some() && !stored.is_marked() => {
                Err(Failure::NotConverted.into())
            }
            _ => Ok(()),
        }
    }
}
