//! systemctl.

use std::process::Command;

use anyhow::{Context, Result, ensure};

pub const UNITS: &str = "/etc/systemd/system";

/// Gives what it printed.
pub fn systemctl(arguments: &[&str]) -> Result<String> {
    let output = Command::new("systemctl").args(arguments).output();
    let output = output.context("cannot run systemctl: the node needs systemd")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "systemctl {}: {}", arguments.join(" "), complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

pub fn main_process(unit: &str) -> Result<u32> {
    Ok(systemctl(&["show", "--property", "MainPID", "--value", unit])?.parse()?)
}
