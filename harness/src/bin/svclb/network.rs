//! `svclb network`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use svclb_harness::host::Policy;
use svclb_harness::input;
use svclb_harness::live;
use svclb_harness::network::{Entry, Setup};
use svclb_node::files::KEY;

use crate::arguments::{Change, NodeFiles};
use crate::live::{changing, reading};
use crate::output;
use crate::verdict::Verdict;

const PATIENCE: Duration = Duration::from_secs(60);

pub fn run(arguments: &NodeFiles, policy: &Policy, has_settings: bool) -> Result<Verdict> {
    let NodeFiles { files, output_dir, ssh, options, access } = arguments;
    let mut setup = if files.is_empty() {
        reading(access, |session| live::network(session, policy, has_settings, options))?
    } else {
        let (manifests, skipped) = input::read(files)?;
        Setup::new(manifests, skipped, policy, options)?
    };
    if ssh.is_wanted() {
        setup.warnings.iter().for_each(|warning| output::complain("warning", warning));
        let change =
            Change { yes: true, timeout: PATIENCE, ssh: ssh.clone(), access: access.clone() };
        return changing(&change, |session| live::set_up_nodes(session, &setup));
    }
    match output_dir {
        Some(folder) => write(&mut setup, folder)?,
        None => output::page(&setup.listing())?,
    }
    output::page(&setup.commands(output_dir.as_deref().unwrap_or(Path::new("DIR"))))?;
    setup.warnings.iter().for_each(|warning| output::complain("warning", warning));
    Ok(Verdict::Fine)
}

/// Writes nothing unless it has a program for every node.
fn write(setup: &mut Setup, folder: &Path) -> Result<()> {
    for earlier in fs::read_dir(folder).into_iter().flatten().flatten() {
        fs::read_to_string(earlier.path().join(KEY)).into_iter().for_each(|it| setup.keep_key(&it));
    }
    let mut folders = vec![(folder.to_owned(), vec![setup.access_file()?])];
    for node in &setup.nodes {
        folders.push((folder.join(&node.name), setup.folder(node)?));
    }
    for (folder, entries) in folders {
        let failure = |path: &Path| format!("cannot write {}", path.display());
        fs::create_dir_all(&folder).with_context(|| failure(&folder))?;
        for entry in entries {
            let path = folder.join(entry.name);
            replace(&path, &entry).with_context(|| failure(&path))?;
        }
    }
    Ok(())
}

/// A file that is there already would keep its mode.
fn replace(path: &Path, entry: &Entry) -> io::Result<()> {
    fs::remove_file(path).ok();
    let mut file = OpenOptions::new().write(true).create_new(true).mode(entry.mode).open(path)?;
    file.write_all(&entry.bytes)
}
