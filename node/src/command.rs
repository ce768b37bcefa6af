//! The command line. People use `setup`, and the units use `run` and `release`.

mod install;
mod legacy;
mod preflight;
mod survey;
mod systemd;

use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result, bail};

use crate::daemon::start::State;
use crate::kernel::Kernel;
use crate::store::Stored;
use crate::{Settings, api, daemon, files};

/// Has the settings and the key.
const HOME: &str = "/etc/svclb-node";

const USAGE: &str = "\
Makes this node answer for the addresses of LoadBalancer Services. svclb network writes its files.

Usage: svclb-node COMMAND

  install FOLDER   Install from a node's folder, and wait until it works
  update FOLDER    The same, but keep the installed --also, --routed and --interface
  check FOLDER     Change nothing, and print as JSON what update would find
  remove           Take it off again
  run              Follow the cluster. What it holds stays in the kernel when it ends
  release          Take all of that out of the kernel";

/// The whole program.
pub fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args().skip(1));
    match dispatch(&Vec::from_iter(arguments.iter().map(String::as_str))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["install", folder] => return install::install(Path::new(folder)),
        ["update", folder] => return install::update(Path::new(folder)),
        ["check", folder] => println!("{}", serde_json::json!(install::check(Path::new(folder))?)),
        ["remove"] => return install::remove(),
        ["release"] => return release(),
        ["run"] => {
            match daemon::run(read_settings(Path::new(HOME))?, &read_key(Path::new(HOME))?)? {}
        }
        ["--version" | "-V"] => println!("svclb-node {}", env!("CARGO_PKG_VERSION")),
        ["--help" | "-h"] => println!("{USAGE}"),
        _ => bail!("expected one of these commands\n\n{USAGE}"),
    }
    Ok(())
}

fn read_settings(folder: &Path) -> Result<Settings> {
    let path = folder.join(files::SETTINGS);
    let read = || Ok::<_, anyhow::Error>(serde_json::from_slice(&fs::read(&path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn read_key(folder: &Path) -> Result<String> {
    let path = folder.join(files::KEY);
    let key =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    if key.trim().len() < 32 {
        bail!("{} is too short for a key: run svclb network again", path.display());
    }
    Ok(key)
}

/// Needs nothing of the process that has ended, so it also clears up after `kill -9`.
fn release() -> Result<()> {
    let settings = read_settings(Path::new(HOME)).unwrap_or_default();
    let state: Option<State<serde::de::IgnoredAny>> = Stored::State.read();
    Stored::State.remove().and(Stored::Status.remove())?;
    let cleared = Kernel::open(&settings.data_dirs)?.clear();
    // Without the API server, the Lease runs out by itself.
    state.map(|state| api::write::delete_lease(&settings, &state.node));
    cleared
}
