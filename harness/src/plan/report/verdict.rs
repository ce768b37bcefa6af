//! The first lines of a plan's report: what it comes to, and what it could not see.

use super::entry::Entry;
use crate::input::Unread;
use crate::plan::remarks::Remarks;
use crate::plan::types::{Cause, Change, Path, Plan};
use crate::snapshot::{NO_VERDICT, NOT_SEEN};
use crate::text::{Page, Tone, count, megabytes, some_of};

pub fn write(
    page: &mut Page,
    plan: &Plan,
    remarks: &Remarks,
    entries: &[Entry<'_>],
    is_quiet: bool,
) {
    let doubts = |start| remarks.assumed.iter().filter(move |it| it.starts_with(start));
    doubts(NO_VERDICT).for_each(|doubt| page.line(Tone::Warning, doubt));
    if let Some(why) = &remarks.servicelb_is_off {
        let line = format!("ServiceLB is off, because {why}. This plan is for when it is on.");
        page.line(Tone::Warning, line);
    }
    let is_whole = plan.unread.is_empty() && doubts(NOT_SEEN).next().is_none();
    remarks.overlap.iter().for_each(|overlap| page.line(Tone::Bad, overlap));
    if plan.lost > 0 || remarks.overlap.is_some() {
        losses(page, entries);
    } else if doubts(NO_VERDICT).next().is_none() {
        let (tone, line) = match (entries.is_empty(), is_whole) {
            (true, true) => {
                (Tone::Warning, "The input has no LoadBalancer Service that is ServiceLB's.")
            }
            (true, false) => {
                (Tone::Warning, "No Service of ServiceLB's was found, so there is no verdict.")
            }
            (false, false) => {
                (Tone::Warning, "No traffic is lost in the Services that could be read.")
            }
            (false, true) if is_quiet && remarks.has_another_policy => {
                (Tone::Good, "No Service changes. The policy does, so policy-server restarts.")
            }
            (false, true) if is_quiet && remarks.has_other_changes => {
                (Tone::Good, "No Service changes.")
            }
            (false, true) if is_quiet => (Tone::Good, "Nothing changes."),
            (false, true) => (Tone::Good, "No Service loses traffic."),
        };
        page.line(tone, line);
    }
    name(page, Tone::Bad, entries, "would wait for a port that is in use", |entry| {
        entry.plan.begins_to_wait_for().is_some()
    });
    name(page, Tone::Warning, entries, "would answer nowhere, as today", |entry| {
        !entry.will_answer() && !entry.answers_today() && !entry.has(Change::Lost)
    });
    if !is_quiet {
        changes(page, plan, entries);
    }
    unread(page, &plan.unread);
    doubts(NOT_SEEN).for_each(|doubt| page.line(Tone::Warning, doubt));
    if plan.skipped_files > 0 {
        let files = count(plan.skipped_files, "file");
        page.line(Tone::Plain, format_args!("Skipped {files} with no object that matters here."));
    }
}

/// `2 Services would …: a, b.`, unless there is none.
fn name(
    page: &mut Page,
    tone: Tone,
    entries: &[Entry<'_>],
    what: &str,
    holds: impl Fn(&Entry<'_>) -> bool,
) {
    let keys = Vec::from_iter(entries.iter().filter(|it| holds(it)).map(|it| &it.plan.service));
    if !keys.is_empty() {
        let services = count(keys.len(), "Service");
        page.line(tone, format_args!("{services} {what}: {}.", some_of(keys, 3)));
    }
}

fn losses(page: &mut Page, entries: &[Entry<'_>]) {
    let stops = |path: &&Path| {
        let is_opened = |cause: &Cause| matches!(cause, Cause::Opened | Cause::PlainText);
        path.change == Change::Lost
            && (path.causes.is_empty() || !path.causes.iter().all(is_opened))
    };
    let loses_traffic = |entry: &Entry<'_>| entry.paths.iter().any(stops);
    name(page, Tone::Bad, entries, "would lose traffic", |it| {
        loses_traffic(it) && it.will_answer()
    });
    name(page, Tone::Bad, entries, "would answer nowhere", |it| {
        loses_traffic(it) && !it.will_answer()
    });
    name(page, Tone::Bad, entries, "would be opened on every address of the nodes", |it| {
        it.is_lost_to(Cause::Opened)
    });
    name(page, Tone::Bad, entries, "would lose TLS", |it| it.is_lost_to(Cause::PlainText));
}

fn changes(page: &mut Page, plan: &Plan, entries: &[Entry<'_>]) {
    name(page, Tone::Warning, entries, "would be served differently", |it| it.has(Change::Altered));
    name(
        page,
        Tone::Warning,
        entries,
        "would keep some old pods, as the rollout stops early",
        |it| it.plan.pods_left > 0,
    );
    let rolling = || plan.services.iter().filter(|it| it.rolls_out);
    let freed = rolling().filter(|it| {
        it.pods_left == 0
            && it.before.privileges.contains("NET_ADMIN")
            && !it.after.privileges.contains("NET_ADMIN")
    });
    let without_pods = rolling().filter(|it| it.after.nodes.is_empty()).count();
    let listed = entries.iter().filter(|it| !it.plan.after.ingress.is_empty());
    let direct = listed.filter(|it| it.will_be_served_by() == "direct" && it.changes());
    let privileged = rolling().filter(|it| {
        !it.before.privileges.contains("NET_ADMIN") && it.after.privileges.contains("NET_ADMIN")
    });
    for (number, before, after) in [
        (direct.count(), "No pod is needed for", ""),
        (rolling().count() - without_pods, "New pods start for", ", on one node at a time"),
        (without_pods, "The pods of", " are removed"),
        (freed.count(), "The NET_ADMIN privilege is removed from", ""),
        (privileged.count(), "The NET_ADMIN privilege is given to", ""),
    ] {
        if number > 0 {
            page.line(Tone::Plain, format_args!("{before} {}{after}.", count(number, "Service")));
        }
    }
    if plan.idle_memory_bytes > 0 {
        let memory = megabytes(plan.idle_memory_bytes);
        page.line(Tone::Plain, format_args!("Idle, the pods take about {memory} on each node."));
    }
    if let Some(fewest) = plan.services.iter().filter_map(|it| it.after.limited_connections).min() {
        let connections = format!("{fewest} TCP connections at once on a node");
        page.line(
            Tone::Warning,
            format_args!("Under the memory limit, a port takes as few as {connections}."),
        );
    }
}

fn unread(page: &mut Page, services: &[Unread]) {
    if !services.is_empty() {
        let services = count(services.len(), "Service");
        page.line(Tone::Bad, format_args!("Not in this plan: {services} that could not be read."));
    }
    for Unread { file, line, cause, remedy } in services {
        page.line(Tone::Bad, format_args!("  {file}, line {line}: {cause}"));
        page.line(Tone::Plain, format_args!("    {remedy}"));
    }
}
