//! Where the policy runs and where its module comes from, and the objects that this takes.

use super::request::{Install, Scope};
use super::{chart, module, server};
use crate::deploy::{POLICY, Part};
use crate::live::change::Found;
use crate::live::session::{Refusal, Result, Session};
use crate::live::site::default_server;
use crate::live::state::kubewarden::{self, Installation};
use crate::live::state::{Fixtures, Policies};

pub struct Hosting {
    /// The PolicyServer's name.
    pub server: String,
    /// The module's reference.
    pub module: String,
    /// Whether the installed policies are on another server, and so must be made anew.
    pub moves: bool,
    /// If Kubewarden is missing, what installs it.
    pub chart: Option<Fixtures>,
    /// What must be there while the policies change.
    pub during: Fixtures,
    /// What is to stay.
    pub after: Fixtures,
}

impl Hosting {
    /// Refuses unless a policy can come into force there.
    pub fn choose(
        session: &mut Session<'_>,
        install: &Install<'_>,
        scope: &Scope,
        Found { policies, fixtures, .. }: &Found,
    ) -> Result<Self> {
        let server = server_name(install.policy_server, scope, policies)?;
        let is_ours = scope.in_cluster.is_some();
        let chart = match kubewarden::is_missing(session)? {
            true if is_ours || server == default_server() => {
                Some(chart::fixtures(session, &server)?)
            }
            true => return Err(Refusal::NoPolicyServer { wanted: server, found: vec![] }.into()),
            false => {
                kubewarden::ensure_ready(session, &server, is_ours, policies).map(|()| None)?
            }
        };
        let (module, during, after) = match &scope.in_cluster {
            Some(bytes) => {
                let kubewarden = match chart {
                    Some(_) => chart::installation(),
                    None => Installation::read(session, server::NAME)?,
                };
                let served = module::serve(session, bytes, &kubewarden, policies, fixtures)?;
                let own = server::fixtures(&kubewarden)?;
                let with_server = |module| Fixtures::from_iter([module, own.clone()]);
                (served.reference, with_server(served.during), with_server(served.after))
            }
            None => {
                let stays = fixtures.only(|it| it.part == Part::Server && server == server::NAME);
                (in_registry(install.registry), stays.clone(), stays)
            }
        };
        let moves = policies.main().is_some_and(|it| it.spec.policy_server != server);
        Ok(Self { server, module, moves, chart, during, after })
    }
}

fn in_registry(registry: &str) -> String {
    let registry = registry.trim_start_matches("registry://").trim_end_matches('/');
    format!("registry://{registry}/{POLICY}:v{}", env!("CARGO_PKG_VERSION"))
}

/// The policy moves only to our own server, or away from it.
fn server_name(
    given: Option<&str>,
    scope: &Scope,
    installed: &Policies,
) -> Result<String, Refusal> {
    let installed = installed.main().map(|policy| policy.spec.policy_server.as_str());
    match (installed, given) {
        (_, None | Some(server::NAME)) if scope.in_cluster.is_some() => Ok(server::NAME.into()),
        (_, Some(given)) if scope.in_cluster.is_some() => Err(Refusal::NeedsRegistry(given.into())),
        (Some(installed), Some(given)) if ![given, server::NAME].contains(&installed) => {
            Err(Refusal::OtherPolicyServer { installed: installed.into(), wanted: given.into() })
        }
        _ => Ok(given.or(installed).map_or_else(default_server, String::from)),
    }
}
