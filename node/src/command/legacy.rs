//! The files of release 0.4: keepalived or fixed routes, under a shell script.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

/// Our own `setup` stays here too, so that the command that removes either is the same.
pub const HOME: &str = "/etc/svclb-network";

fn variables() -> Option<String> {
    fs::read_to_string(Path::new(HOME).join("setup.conf")).ok()
}

pub fn is_installed() -> bool {
    variables().is_some()
}

/// All that the files answer for, which includes what `--also` named.
pub fn ranges() -> Vec<IpNet> {
    let variables = variables().unwrap_or_default();
    let pool = variables.lines().find_map(|line| line.strip_prefix("pool=")).unwrap_or_default();
    pool.trim_matches('\'').split(' ').filter_map(|range| range.parse().ok()).collect()
}

/// Has their own script take them off. Says whether there were any.
pub fn remove() -> Result<bool> {
    if !is_installed() {
        return Ok(false);
    }
    let output = Command::new("sh").arg(Path::new(HOME).join("setup")).arg("remove").output();
    let output = output.context("cannot run sh")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "cannot remove the files of release 0.4: {}",
        complaint.trim()
    );
    Ok(true)
}
