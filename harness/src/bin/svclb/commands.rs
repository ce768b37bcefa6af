//! Each command: read, run the library, print.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;
use serde_json::{Value, json};
use svclb_harness::host::{Guest, Linked, Lookups, Module, NoAccess, Objects, Policy};
use svclb_harness::input::{self, Invalid, Source, Unread, read_objects};
use svclb_harness::plan::Report;
use svclb_harness::preview::{self, Preview};
use svclb_harness::scenario::Scenario;
use svclb_harness::snapshot::Snapshot;
use svclb_harness::traffic::Network;

use crate::arguments::{self, Arguments, Command, Input, ObjectFormat, PlanFormat};
use crate::verdict::{Verdict, verdict};
use crate::{live, network, output, push};

const POLICY: &str = "svclb-policy";

pub fn run(arguments: Arguments) -> Result<Verdict> {
    let guest: Arc<dyn Guest> = match &arguments.module {
        Some(path) => Arc::new(Module::load(path)?),
        None => Arc::new(Linked),
    };
    let given = arguments.settings.as_deref().map(Given::read).transpose()?;
    let policy = match given.as_ref().zip(arguments.settings.as_ref()) {
        Some((given, path)) => Policy::new(Arc::clone(&guest), given.settings.clone())
            .with_context(|| path.display().to_string())?,
        None => Policy::new(Arc::clone(&guest), json!({}))?,
    };
    match arguments.command {
        Command::Plan(options) => plan(options, &policy, given.is_some()),
        Command::Install(options) => {
            let server = given.as_ref().and_then(|it| it.policy_server.as_deref());
            live::install(options, &policy, given.is_some(), server, arguments.module.as_deref())
        }
        Command::Push(options) => push::run(&options, arguments.module.as_deref()),
        Command::Network(options) => network::run(&options, &policy, given.is_some()),
        Command::Status(options) => live::status(&options, &policy),
        Command::Verify(options) => live::verify(options, &policy),
        Command::Uninstall(options) => live::uninstall(&options),
        Command::Mutate { input, diff, output } => mutate(&admit(&input, &policy)?, diff, output),
        Command::Config { input } => config(&admit(&input, &policy)?),
        Command::Review { request, cluster } => review(&request, &cluster, &policy),
        Command::Simulate { scenario } => {
            let settings = arguments.settings.map(|_| policy.settings().clone());
            let transcript = Scenario::new(Source::read(&scenario)?)?.play(guest, settings)?;
            output::page(&transcript.page)?;
            Ok(verdict(transcript.failures.is_empty()))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "svclb", &mut script);
            output::text(&String::from_utf8(script)?.replace('\t', "    "))?;
            Ok(Verdict::Fine)
        }
    }
}

/// What `--settings` names.
struct Given {
    settings: Value,
    policy_server: Option<String>,
}

impl Given {
    fn read(path: &Path) -> Result<Self> {
        let document = Source::read(path)?.document()?;
        if document.is_null() {
            let path = path.display();
            output::complain("warning", format_args!("{path} is empty, so the defaults apply"));
        }
        let is_policy =
            |it: &&Value| it["kind"].as_str().is_some_and(|kind| kind.ends_with("AdmissionPolicy"));
        let policy =
            match document["items"].as_array() {
                Some(items) => {
                    let ours =
                        items.iter().find(|it| is_policy(it) && it["metadata"]["name"] == POLICY);
                    Some(ours.with_context(|| {
                        format!("{}: no policy is named {POLICY}", path.display())
                    })?)
                }
                None => Some(&document).filter(is_policy),
            };
        let Some(spec) = policy.map(|policy| &policy["spec"]) else {
            return Ok(Self { settings: document, policy_server: None });
        };
        // deploy/policy.yaml spells out the default, which must not move an installed policy.
        let server = spec["policyServer"].as_str().filter(|server| *server != "default");
        Ok(Self { settings: spec["settings"].clone(), policy_server: server.map(String::from) })
    }
}

fn plan(options: arguments::Plan, policy: &Policy, has_settings: bool) -> Result<Verdict> {
    let network = Network::from(options.network);
    let spinner = output::spinner("Reading")?;
    let report = if options.files.is_empty() {
        live::plan(&options.access, policy, has_settings, &network)?
    } else {
        let (manifests, skipped) = input::read(&options.files)?;
        let snapshot = Snapshot::of(manifests, skipped, policy.namespace());
        let new = if has_settings { Report::new } else { Report::without_settings };
        new(&snapshot, policy, &network, &mut |stage, steps| {
            if steps % 1000 == 0 {
                spinner.set_message(format!("{stage}: {steps} steps"));
            }
        })?
    };
    spinner.finish_and_clear();
    let print = |most| output::page(&report.page(most)).and(output::page(report.advice()));
    let plan = &report.plan;
    match options.output {
        PlanFormat::Text => print(4)?,
        PlanFormat::Wide => print(usize::MAX)?,
        PlanFormat::Json => output::json(plan)?,
    }
    Ok(verdict(!report.has_a_loss() && (plan.is_complete() || !options.strict)))
}

/// Warnings and refusals go to standard error.
fn admit(input: &Input, policy: &Policy) -> Result<Vec<Preview>> {
    let (objects, skipped) = input::read(&input.files)?;
    for Unread { file, line, cause, remedy } in &skipped.services {
        output::complain("warning", format_args!("{file}, line {line}: {cause}: {remedy}"));
    }
    let previews = preview::admit(&Snapshot::new(objects, policy.namespace()), policy)?;
    for Preview { title, warnings, after, .. } in &previews {
        warnings
            .iter()
            .for_each(|warning| output::complain("warning", format_args!("{title}: {warning}")));
        after
            .as_ref()
            .err()
            .into_iter()
            .for_each(|refusal| output::complain("refused", format_args!("{title}: {refusal}")));
    }
    Ok(previews)
}

fn all_admitted(previews: &[Preview]) -> Verdict {
    verdict(previews.iter().all(|preview| preview.after.is_ok()))
}

fn mutate(previews: &[Preview], diff: bool, format: ObjectFormat) -> Result<Verdict> {
    if previews.is_empty() {
        output::complain("warning", "the input has no Service and no DaemonSet");
    }
    let mut admitted =
        previews.iter().filter_map(|preview| Some((preview, preview.after.as_ref().ok()?)));
    match format {
        _ if diff => admitted.try_for_each(|(preview, after)| {
            output::diff(&preview.title, &preview.before, after)
        })?,
        ObjectFormat::Yaml => admitted.try_for_each(|(_, after)| output::yaml_document(after))?,
        ObjectFormat::Json => {
            output::json(&json!({
                "apiVersion": "v1",
                "kind": "List",
                "items": admitted.map(|(_, after)| after).collect::<Vec<_>>()
            }))?;
        }
    }
    Ok(all_admitted(previews))
}

fn config(previews: &[Preview]) -> Result<Verdict> {
    let mut files = Vec::new();
    for preview in previews {
        let title = preview.title.replace('\n', " ");
        files.extend(
            preview.configs().into_iter().map(|it| {
                format!("# {title}, container {}: {}\n{}", it.container, it.path, it.text)
            }),
        );
    }
    if files.is_empty() {
        output::complain("warning", "no port runs a proxy, so there is no configuration");
    }
    output::text(&files.join("\n"))?;
    Ok(all_admitted(previews))
}

fn review(path: &Path, cluster: &[PathBuf], policy: &Policy) -> Result<Verdict> {
    let source = Source::read(path)?;
    let document = source.document()?;
    let request = document.get("request").unwrap_or(&document);
    ensure!(
        request["operation"].is_string(),
        source
            .error(Invalid::new("", "expected an AdmissionReview, or a request with an operation"))
    );
    let lookups: Arc<dyn Lookups> = if cluster.is_empty() {
        Arc::new(NoAccess)
    } else {
        Arc::new(Objects(read_objects(cluster)?))
    };
    output::text(&(serde_json::to_string(&policy.review(request, lookups))? + "\n"))?;
    // As with kwctl, a denial is an answer like any other.
    Ok(Verdict::Fine)
}
