//! The commands of `setup`.
//!
//! The new program is at work before release 0.4's files go, so that no address waits for it. If it
//! does not work, whatever was there before is put back.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::systemd::{UNITS, main_process, systemctl};
use super::{HOME, legacy, preflight, read_key, read_settings, release, survey};
use crate::daemon::status::Status;
use crate::files::{KEY, PROGRAM, RELEASE_UNIT, SETTINGS, SETUP, UNIT};
use crate::store::{self, Stored, unless_missing};
use crate::{Check, Installed, PORT, Report, Settings};

const PATIENCE: Duration = Duration::from_secs(20);
/// Longer than the program takes to look at the kernel again, and to say what it found.
const SETTLING: Duration = Duration::from_millis(1500);

/// Each file's name, folder and mode. SELinux lets systemd start a program only from such a folder.
const PLACES: [(&str, &str, u32); 5] = [
    (PROGRAM, "/usr/local/bin", 0o755),
    (SETTINGS, HOME, 0o644),
    (KEY, HOME, 0o600),
    (UNIT, UNITS, 0o644),
    (RELEASE_UNIT, UNITS, 0o644),
];

/// The content of each of [`PLACES`].
#[derive(PartialEq)]
struct Files(Vec<Vec<u8>>);

impl Files {
    fn read(folder_of: impl Fn(&str) -> PathBuf) -> Result<Self> {
        let read = |(name, folder, _): &(&str, &str, u32)| {
            let path = folder_of(folder).join(name);
            fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        PLACES.iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// Those of a folder, with these settings in the place of its own.
    fn new(folder: &Path, settings: &Settings) -> Result<Self> {
        read_key(folder)?;
        let mut files = Self::read(|_| folder.into())?;
        for (_, content) in PLACES.iter().zip(&mut files.0).filter(|(it, _)| it.0 == SETTINGS) {
            *content = format!("{:#}\n", serde_json::json!(settings)).into();
        }
        Ok(files)
    }

    fn installed() -> Option<Self> {
        Self::read(|own| own.into()).ok()
    }

    fn start(&self) -> Result<()> {
        for ((name, folder, mode), content) in PLACES.iter().zip(&self.0) {
            place(folder, name, content, *mode)?;
        }
        systemctl(&["daemon-reload"])?;
        systemctl(&["enable", UNIT])?;
        systemctl(&["restart", UNIT]).map(drop)
    }
}

pub fn check(folder: &Path) -> Result<Check> {
    require_root()?;
    let settings = with_installed_flags(folder)?;
    let (new, runs) = (Files::new(folder, &settings)?, main_process(UNIT)? != 0);
    let installed = match Files::installed() {
        _ if legacy::is_installed() => Installed::Keepalived,
        Some(old) if old == new && runs => Installed::Same,
        Some(_) => Installed::Other,
        None => Installed::Nothing,
    };
    survey::take(&settings, installed)
}

pub fn install(folder: &Path) -> Result<()> {
    require_root()?;
    put(folder, &read_settings(folder)?)
}

pub fn update(folder: &Path) -> Result<()> {
    require_root()?;
    put(folder, &with_installed_flags(folder)?)
}

/// `svclb install` has none of the flags of `svclb network`, and must not undo them.
fn with_installed_flags(folder: &Path) -> Result<Settings> {
    let Settings { also, routed, interfaces, .. } =
        read_settings(Path::new(HOME)).unwrap_or_default();
    Ok(Settings { also, routed, interfaces, ..read_settings(folder)? })
}

fn put(folder: &Path, settings: &Settings) -> Result<()> {
    let (new, old) = (Files::new(folder, settings)?, Files::installed());
    let also = read_settings(Path::new(HOME)).map(|old| old.also).unwrap_or_default();
    preflight::check(settings, &[also, legacy::ranges()].concat())?;

    if let Err(error) = new.start().and_then(|()| await_work()) {
        let back_out = old.map_or_else(remove_own, |old| old.start());
        back_out.with_context(|| format!("{error:#}. Going back failed too"))?;
        bail!("{error:#}. This node is as it was before");
    }
    if legacy::remove()? {
        println!("The files of release 0.4 are gone.");
    }
    let setup = crate::files::FIXED.iter().find(|(name, _)| *name == SETUP).context("no setup")?;
    place(legacy::HOME, SETUP, setup.1.as_bytes(), 0o644)?;
    describe(&await_work()?);
    Ok(())
}

pub fn remove() -> Result<()> {
    require_root()?;
    legacy::remove()?;
    remove_own()?;
    unless_missing(fs::remove_dir_all(legacy::HOME))?;
    println!("svclb-node is gone from this node.");
    Ok(())
}

fn remove_own() -> Result<()> {
    let is_installed = |unit: &&str| Path::new(UNITS).join(unit).exists();
    for unit in [UNIT, RELEASE_UNIT].into_iter().filter(is_installed) {
        systemctl(&["disable", "--now", unit])?;
    }
    // The unit has done this, unless it failed or never ran.
    release()?;
    for (name, folder, _) in PLACES {
        unless_missing(fs::remove_file(Path::new(folder).join(name)))?;
    }
    for folder in [HOME, store::FOLDER] {
        unless_missing(fs::remove_dir_all(folder))?;
    }
    systemctl(&["daemon-reload"]).map(drop)
}

fn require_root() -> Result<()> {
    ensure!(fs::metadata("/proc/self")?.uid() == 0, "run this as root");
    Ok(())
}

fn place(folder: &str, name: &str, content: &[u8], mode: u32) -> Result<()> {
    let path = Path::new(folder).join(name);
    fs::create_dir_all(folder)
        .and_then(|()| store::replace(&path, content, mode))
        .and_then(|()| fs::set_permissions(&path, Permissions::from_mode(mode)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Waits until one process has said for a while that it works.
fn await_work() -> Result<Report> {
    let (start, mut working_since) = (Instant::now(), None);
    loop {
        let process = main_process(UNIT)?;
        let status = Stored::Status.read().filter(|status: &Status| status.process == process);
        let trouble = match status {
            None => "it does not start".into(),
            Some(Status { awaits: Some(what), .. }) => format!("it waits for {what}"),
            Some(Status { report, .. }) if !report.faults.is_empty() => report.faults.join(", "),
            Some(Status { report, .. }) => {
                working_since.take_if(|(earlier, _)| *earlier != process);
                if working_since.get_or_insert((process, Instant::now())).1.elapsed() > SETTLING {
                    return Ok(report);
                }
                "it keeps restarting".into()
            }
        };
        ensure!(
            start.elapsed() < PATIENCE,
            "svclb-node does not work: {trouble} (see journalctl -u svclb-node)"
        );
        thread::sleep(Duration::from_millis(100));
    }
}

fn describe(report: &Report) {
    let (served, standby) = (report.held.len() + report.routed.len(), report.standby.len());
    println!("svclb-node is running. Addresses served here: {served}. On standby: {standby}.");
    for (address, obstacle) in report.obstacles.iter().take(8) {
        println!("note: as for {address}, this node {obstacle}");
    }
    for (address, mac) in report.rivals.iter().take(8) {
        println!("note: {mac} answers for {address}");
    }
    if !report.unheard.is_empty() {
        let nodes = Vec::from_iter(report.unheard.iter().cloned()).join(", ");
        println!(
            "note: no gossip from {nodes} yet. Each node needs its files, and UDP port {PORT}"
        );
    }
    if !report.forbidden.is_empty() {
        println!(
            "warning: until you apply the access.yaml of svclb network, this node does not follow \
             changes to the pools, serves no ipMode Proxy, and does not report to svclb verify"
        );
    }
}
