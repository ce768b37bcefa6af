//! A plan for people: the verdict, a line for each Service, and details only where there is news.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::api::core::v1::LoadBalancerIngress;

use super::{Change, Held, Path, Plan, ServicePlan};
use crate::objects::{Key, Port};
use crate::text::{Page, Tone, count, some_of};
use crate::traffic::Via;

impl Plan {
    /// The report. `most` is how many nodes or addresses a line names.
    pub fn report(&self, most: usize) -> Page {
        let mut paths: BTreeMap<&Key, Vec<&Path>> = BTreeMap::new();
        self.paths.iter().for_each(|path| paths.entry(&path.service).or_default().push(path));
        let paths_of =
            |service: &ServicePlan| paths.get(&service.service).map_or(&[][..], Vec::as_slice);
        let loses = |service: &&ServicePlan| {
            paths_of(service).iter().any(|path| path.change == Change::Lost)
        };

        let mut page = Page::default();
        let (losing, others): (Vec<_>, Vec<_>) = self.services.iter().partition(loses);
        self.verdict(&mut page, &losing);
        table(
            &mut page,
            losing.iter().chain(&others).map(|service| row(service, paths_of(service))).collect(),
        );
        for service in losing.iter().chain(&others) {
            let lines = details(service, paths_of(service), most);
            if !lines.is_empty() {
                page.section(&service.service);
                lines
                    .into_iter()
                    .for_each(|(tone, line)| page.line(tone, format_args!("  {line}")));
            }
        }
        for (heading, lines) in [
            ("Images to pull", Vec::from_iter(&self.images_to_pull)),
            ("Assumed", Vec::from_iter(&self.assumptions)),
        ] {
            if !lines.is_empty() {
                page.section(heading);
                lines.into_iter().for_each(|line| page.line(Tone::Plain, format_args!("  {line}")));
            }
        }
        page
    }

    fn verdict(&self, page: &mut Page, losing: &[&ServicePlan]) {
        if self.services.is_empty() {
            return page.line(
                Tone::Warning,
                "The input has no LoadBalancer Service that ServiceLB answers, so nothing changes.",
            );
        }
        match self.lost {
            0 => page.line(Tone::Good, "No rightful path is lost."),
            lost => {
                let services = some_of(losing.iter().map(|it| &it.service), 3);
                page.line(
                    Tone::Bad,
                    format_args!("{} lost, in {services}.", count(lost, "rightful path")),
                );
            }
        }
        let freed = self
            .services
            .iter()
            .filter(|it| removed(it).any(|privilege| privilege == "NET_ADMIN"))
            .count();
        let rolling = self.services.iter().filter(|it| it.rolls_out).count();
        let all = count(self.services.len(), "Service");
        page.line(
            Tone::Plain,
            format_args!(
                "{all}: NET_ADMIN is removed from {freed}, and the pods of {rolling} are \
                 replaced. kube-proxy: {}.",
                self.kube_proxy
            ),
        );
        let stuck: Vec<_> = self.services.iter().filter(|it| it.pods_left > 0).collect();
        if !stuck.is_empty() {
            let services = some_of(stuck.iter().map(|it| &it.service), 3);
            let line =
                format!("The rollout stops early for {services}: some pods stay as they are.");
            page.line(Tone::Warning, line);
        }
    }
}

fn removed(service: &ServicePlan) -> impl Iterator<Item = &String> {
    service.before.privileges.difference(&service.after.privileges)
}

fn status(ingress: &[LoadBalancerIngress], most: usize) -> String {
    let mode =
        ingress.first().and_then(|entry| entry.ip_mode.as_ref()).map(|mode| format!(" ({mode})"));
    some_of(ingress.iter().filter_map(|entry| entry.ip.as_ref()), most) + &mode.unwrap_or_default()
}

fn word(change: Change) -> (Tone, &'static str) {
    match change {
        Change::Lost => (Tone::Bad, "lost"),
        Change::Closed => (Tone::Plain, "closed"),
        Change::Gained => (Tone::Good, "gained"),
        Change::Kept => (Tone::Plain, "kept"),
        Change::Unserved => (Tone::Plain, "unserved"),
    }
}

fn row(service: &ServicePlan, paths: &[&Path]) -> (Tone, [String; 5]) {
    let mut counts: BTreeMap<Change, usize> = BTreeMap::new();
    paths
        .iter()
        .filter(|path| path.change != Change::Unserved)
        .for_each(|path| *counts.entry(path.change).or_default() += 1);
    let cells = [
        service.service.to_string(),
        service.data_plane.clone().unwrap_or_else(|| "untouched".into()),
        some_of(removed(service), usize::MAX),
        some_of(
            counts.iter().map(|(change, number)| format!("{number} {}", word(*change).1)),
            usize::MAX,
        ),
        if service.before.ingress == service.after.ingress {
            format!("stays {}", status(&service.after.ingress, 1))
        } else {
            "changes".into()
        },
    ];
    (if counts.contains_key(&Change::Lost) { Tone::Bad } else { Tone::Plain }, cells)
}

fn table(page: &mut Page, mut rows: Vec<(Tone, [String; 5])>) {
    if rows.is_empty() {
        return;
    }
    rows.insert(
        0,
        (
            Tone::Heading,
            ["SERVICE", "DATA PLANE", "PRIVILEGES REMOVED", "PATHS", "STATUS"].map(String::from),
        ),
    );
    let widths: [usize; 5] = std::array::from_fn(|column| {
        rows.iter().map(|(_, cells)| cells[column].len()).max().unwrap_or(0)
    });
    page.line(Tone::Plain, "");
    for (tone, cells) in rows {
        page.line(
            tone,
            cells
                .iter()
                .zip(widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect::<String>(),
        );
    }
}

fn details(service: &ServicePlan, paths: &[&Path], most: usize) -> Vec<(Tone, String)> {
    let mut lines = changed_paths(paths, most);
    let mut add =
        |tone: Tone, label: &str, text: String| lines.push((tone, format!("{label:9}{text}")));
    for (holder, ports, nodes) in by_holder(&service.handovers, most) {
        add(
            Tone::Bad,
            "handover",
            format!("the rollout frees {ports} on {nodes}, and {holder} is waiting to take it"),
        );
        add(
            Tone::Bad,
            "remedy",
            format!(
                "first remove {holder} or give it another port or lbpool, or add {} to exclude",
                service.service
            ),
        );
    }
    if service.data_plane.as_deref() == Some("reserve")
        && service.handovers.is_empty()
        && paths.iter().any(|it| it.change == Change::Lost)
    {
        add(Tone::Bad, "remedy", "these need a pod that forwards: use the proxy data plane".into());
    }
    for (holder, ports, nodes) in by_holder(&service.after.pending, most) {
        add(Tone::Warning, "pending", format!("on {nodes}: {holder} holds {ports}"));
    }
    if service.before.ingress != service.after.ingress {
        add(
            Tone::Plain,
            "status",
            format!(
                "{} -> {}",
                status(&service.before.ingress, most),
                status(&service.after.ingress, most)
            ),
        );
    }
    for route in &service.routes {
        add(
            Tone::Plain,
            "route",
            format!(
                "{} -> {}",
                route.prefix,
                route
                    .target
                    .as_deref()
                    .unwrap_or("every Service of the namespace, at /name[:port]")
            ),
        );
    }
    service.warnings.iter().for_each(|warning| add(Tone::Warning, "warning", warning.clone()));
    lines
}

/// A line for each kind of change, way in and set of ports.
fn changed_paths(paths: &[&Path], most: usize) -> Vec<(Tone, String)> {
    let mut ports: BTreeMap<(Change, Via, &str, IpAddr), Vec<Port>> = BTreeMap::new();
    for path in paths.iter().filter(|path| path.change < Change::Kept) {
        ports.entry((path.change, path.via, &path.node, path.address)).or_default().push(path.port);
    }
    let mut places: BTreeMap<(Change, Via, Vec<Port>), Vec<String>> = BTreeMap::new();
    for ((change, via, node, address), ports) in ports {
        places.entry((change, via, ports)).or_default().push(format!("{address} on {node}"));
    }
    let line = |((change, via, ports), places): ((Change, Via, Vec<Port>), Vec<String>)| {
        let (tone, word) = word(change);
        let why = if change == Change::Closed { " (policy Local, no endpoint there)" } else { "" };
        (tone, format!("{word:9}{} by {via}: {}{why}", some_of(ports, most), some_of(places, most)))
    };
    places.into_iter().map(line).collect()
}

/// Each holder, with its ports and nodes in words.
fn by_holder(held: &[Held], most: usize) -> impl Iterator<Item = (&str, String, String)> {
    let mut groups: BTreeMap<&str, (BTreeSet<Port>, BTreeSet<&str>)> = BTreeMap::new();
    for it in held {
        let (ports, nodes) = groups.entry(&it.holder).or_default();
        ports.insert(it.port);
        nodes.insert(&it.node);
    }
    groups
        .into_iter()
        .take(most)
        .map(move |(holder, (ports, nodes))| (holder, some_of(ports, most), some_of(nodes, most)))
}
