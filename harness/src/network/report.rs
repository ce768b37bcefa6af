//! The files and the commands, for people.

use std::path::Path;

use super::{File, NodeSetup, Setup, access};
use crate::text::{Page, Tone, some_of};
use crate::traffic::Guard;

impl Setup {
    /// Every file but the program and the key. One that several nodes have is there once.
    pub fn listing(&self) -> Page {
        let mut files: Vec<(&File, Vec<&str>)> = Vec::new();
        for node in &self.nodes {
            for file in &node.files {
                match files.iter_mut().find(|(known, _)| *known == file) {
                    Some((_, nodes)) => nodes.push(&node.name),
                    None => files.push((file, vec![&node.name])),
                }
            }
        }
        let mut page = Page::default();
        for (File { name, text }, nodes) in files {
            let nodes = some_of(nodes, usize::MAX);
            page.line(Tone::Heading, format_args!("==> {name}, for {nodes} <=="));
            text.lines().chain([""]).for_each(|line| page.line(Tone::Plain, line));
        }
        page.line(Tone::Heading, format_args!("==> {}, for the cluster <==", Self::ACCESS));
        let access = access::yaml(&access::objects(&self.namespace, "(not shown)"));
        access.unwrap_or_default().lines().chain([""]).for_each(|it| page.line(Tone::Plain, it));
        page.line(
            Tone::Plain,
            "--output-dir writes these files, with the program and a key in each node's folder.",
        );
        page
    }

    /// How to install the files from the nodes' folders in `folder`, and how to remove them.
    pub fn commands(&self, folder: &Path) -> Page {
        let mut page = Self::commands_for(&self.nodes, folder);
        page.section("# To take them off a node:");
        removal("NODE").iter().for_each(|it| page.line(Tone::Plain, format_args!("#   {it}")));
        let access = shell_path(&folder.join(Self::ACCESS));
        page.line(Tone::Plain, format_args!("# After the last node: kubectl delete -f {access}"));
        page
    }

    pub(crate) fn commands_for<'a>(
        nodes: impl IntoIterator<Item = &'a NodeSetup>,
        folder: &Path,
    ) -> Page {
        let mut page = Page::default();
        page.line(Tone::Heading, "# To install the files, or to replace older ones:");
        let access = shell_path(&folder.join(Self::ACCESS));
        page.line(Tone::Plain, format_args!("kubectl apply -f {access}"));
        for NodeSetup { name, digest, .. } in nodes {
            let source = shell_path(&folder.join(name));
            page.line(Tone::Plain, format_args!("scp -r {source} {name}: &&"));
            page.line(Tone::Plain, format_args!("  ssh -t {name} sudo sh {name}/setup install &&"));
            page.line(
                Tone::Plain,
                format_args!("  kubectl label --overwrite node {name} {}={digest}", Guard::LABEL),
            );
        }
        page
    }

    /// The API server has made sure that the names are DNS names.
    pub(crate) fn removal_commands(nodes: &[String]) -> Page {
        let mut page = Page::default();
        nodes.iter().flat_map(|node| removal(node)).for_each(|it| page.line(Tone::Plain, it));
        page
    }
}

fn removal(node: &str) -> [String; 2] {
    [
        format!("ssh -t {node} sudo sh /etc/svclb-network/setup remove"),
        format!("kubectl label node {node} {}-", Guard::LABEL),
    ]
}

/// One word, which scp takes for neither a flag nor a host.
fn shell_path(path: &Path) -> String {
    let text = path.display().to_string();
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "/._-".contains(it);
    match text.chars().all(is_plain) && !text.starts_with('-') {
        true => text,
        false => {
            let anchored = Path::new(".").join(path).display().to_string();
            format!("'{}'", anchored.replace('\'', r"'\''"))
        }
    }
}
