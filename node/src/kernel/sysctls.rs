//! Sysctls that are changed for as long as the program is installed.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result};

use crate::store::{Stored, unless_missing};

const ROOT: &str = "/proc/sys/net";

pub fn is_on(name: &str) -> bool {
    read(name).is_ok_and(|value| value != "0")
}

fn read(name: &str) -> std::io::Result<String> {
    Ok(fs::read_to_string(format!("{ROOT}/{name}"))?.trim().to_owned())
}

/// For our own interface, which takes its sysctls with it.
pub fn set(name: &str, value: &str) -> Result<()> {
    fs::write(format!("{ROOT}/{name}"), value).with_context(|| format!("cannot set net/{name}"))
}

/// Stores the earlier value first, so that not even `kill -9` loses it.
pub fn borrow(name: &str, value: &str) -> Result<()> {
    let earlier = read(name).with_context(|| format!("cannot read net/{name}"))?;
    if earlier == value {
        return Ok(());
    }
    let mut borrowed: BTreeMap<String, String> = Stored::Sysctls.read().unwrap_or_default();
    borrowed.entry(name.into()).or_insert(earlier);
    Stored::Sysctls.write(&borrowed).context("cannot store the sysctls")?;
    set(name, value)
}

pub fn give_back() -> Result<()> {
    let borrowed: BTreeMap<String, String> = Stored::Sysctls.read().unwrap_or_default();
    for (name, value) in borrowed {
        // The interface may be gone.
        unless_missing(fs::write(format!("{ROOT}/{name}"), value))
            .with_context(|| format!("cannot restore net/{name}"))?;
    }
    Ok(Stored::Sysctls.remove()?)
}
