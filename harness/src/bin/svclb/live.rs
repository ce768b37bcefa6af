//! The commands that talk to a live cluster.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use svclb_harness::host::Policy;
use svclb_harness::live::{self, Access, Client, Install, Operator, Outcome, Scope, Session};
use svclb_harness::plan::Report;
use svclb_harness::text::{Page, Tone};
use svclb_harness::traffic::Network;

use crate::arguments::{self, Change, ReportFormat};
use crate::verdict::{Verdict, verdict};
use crate::{built, output, push};

const NO_SOURCE: &str = "without --registry, the cluster serves the module to itself";

struct Terminal {
    yes: bool,
    print: fn(&Page) -> Result<()>,
}

impl Operator for Terminal {
    fn show(&mut self, page: &Page) {
        // A closed terminal must not stop a rollout halfway.
        (self.print)(page).ok();
    }

    fn agrees(&mut self, question: &str) -> Result<bool, String> {
        if self.yes {
            return Ok(true);
        }
        if !io::stdin().is_terminal() {
            return Err("there is no terminal to ask on: pass --yes".into());
        }
        eprint!("{question} [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer).map_err(|error| error.to_string())?;
        Ok(matches!(&*answer.trim().to_lowercase(), "y" | "yes"))
    }
}

/// For a command that only reads.
pub fn reading<T>(access: &Access, run: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
    let mut terminal = Terminal { yes: false, print: output::aside };
    run(&mut Session::new(&mut Client::new(access)?, &mut terminal, Duration::ZERO))
}

pub fn changing(
    change: &Change,
    run: impl FnOnce(&mut Session<'_>) -> Result<Outcome>,
) -> Result<Verdict> {
    let mut client = Client::new(&change.access)?.with_ssh(&change.ssh);
    let mut terminal = Terminal { yes: change.yes, print: output::page };
    let mut page = Page::default();
    page.line(Tone::Plain, format_args!("The cluster is {}", client.server()));
    terminal.show(&page);
    Ok(conclude(run(&mut Session::new(&mut client, &mut terminal, change.timeout))?))
}

fn conclude(outcome: Outcome) -> Verdict {
    match &outcome {
        Outcome::Done => {}
        Outcome::Refused(reason) => {
            output::complain("refused", format_args!("{reason}. Nothing was changed."))
        }
        Outcome::BackedOut(reason) => {
            output::complain("backed out", reason.lines().next().unwrap_or_default())
        }
    }
    verdict(outcome == Outcome::Done)
}

pub fn plan(
    access: &Access,
    policy: &Policy,
    has_settings: bool,
    network: &Network,
) -> Result<Report> {
    reading(access, |session| live::report(session, policy, has_settings, network))
}

pub fn install(
    options: arguments::Install,
    policy: &Policy,
    has_settings: bool,
    policy_server: Option<&str>,
    module: Option<&Path>,
) -> Result<Verdict> {
    let registry = registry(&options)?;
    let mut scope = Scope::default();
    scope.options = options.options;
    scope.in_cluster =
        registry.is_none().then(|| push::module(module)).transpose().context(NO_SOURCE)?;
    // An install from a registry that names neither flag is from before svclb touched nodes.
    scope.nodes = registry.is_none() || !options.pool.is_empty() || options.change.ssh.is_wanted();
    let with_pool = |session: &mut Session<'_>| {
        live::with_pool(session, policy, has_settings, &options.pool).context("--pool")
    };
    let pooled = (!options.pool.is_empty()).then(|| reading(&options.change.access, with_pool));
    let pooled = pooled.transpose()?;
    let install = Install {
        registry: registry.as_deref().unwrap_or_default(),
        policy: pooled.as_ref().unwrap_or(policy),
        has_settings: has_settings || pooled.is_some(),
        policy_server: options.policy_server.as_deref().or(policy_server),
        network: &options.network.into(),
        prepull: !options.no_prepull,
        allow_lost_paths: options.allow_lost_paths,
    };
    if !options.dry_run {
        return changing(&options.change, |session| install.run_in(session, &scope));
    }
    let (outcome, manifests) =
        reading(&options.change.access, |session| install.dry_run_in(session, &scope))?;
    output::text(&manifests)?;
    Ok(conclude(outcome))
}

/// `None` if the cluster is to serve the module to itself.
fn registry(options: &arguments::Install) -> Result<Option<String>> {
    if options.in_cluster || options.registry.is_some() {
        return Ok(options.registry.clone());
    }
    reading(&options.change.access, |session| match live::is_in_cluster(session)? {
        true => Ok(None),
        false => Ok(live::installed_registry(session)?.or(built::registry().map(String::from))),
    })
}

pub fn status(options: &arguments::Status, policy: &Policy) -> Result<Verdict> {
    let overview = reading(&options.access, |session| live::status(session, policy))?;
    match options.output {
        ReportFormat::Text => output::page(&overview.report())?,
        ReportFormat::Json => output::json(&overview)?,
    }
    Ok(Verdict::Fine)
}

pub fn verify(options: arguments::Verify, policy: &Policy) -> Result<Verdict> {
    let network = options.network.into();
    let verification = reading(&options.access, |session| live::verify(session, policy, &network))?;
    match options.output {
        ReportFormat::Text => output::page(&verification.report())?,
        ReportFormat::Json => output::json(&verification)?,
    }
    Ok(verdict(verification.broken == 0))
}

pub fn uninstall(uninstall: &arguments::Uninstall) -> Result<Verdict> {
    changing(&uninstall.change, |session| uninstall.options.run(session))
}
