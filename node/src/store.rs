//! The files in `/run`, which outlast a restart of the program and not one of the machine. That is
//! just as long as the kernel's entries last.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const FOLDER: &str = "/run/svclb-node";

#[derive(Clone, Copy)]
pub enum Stored {
    /// The cluster as it was last seen, and what this node holds.
    State,
    /// What the sysctls were before we changed them.
    Sysctls,
    /// For `setup install`, and for people.
    Status,
}

impl Stored {
    fn path(self) -> PathBuf {
        Path::new(FOLDER).join(match self {
            Self::State => "state.json",
            Self::Sysctls => "sysctls.json",
            Self::Status => "status.json",
        })
    }

    /// `None` if it is missing, or in another release's format.
    pub fn read<T: DeserializeOwned>(self) -> Option<T> {
        serde_json::from_slice(&fs::read(self.path()).ok()?).ok()
    }

    pub fn write(self, value: &impl Serialize) -> io::Result<()> {
        fs::create_dir_all(FOLDER)?;
        replace(&self.path(), &serde_json::to_vec(value)?, 0o600)
    }

    pub fn remove(self) -> io::Result<()> {
        unless_missing(fs::remove_file(self.path()))
    }
}

/// Writes a file so that nobody sees half of it, not even after a power cut.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let new = path.with_added_extension("new");
    unless_missing(fs::remove_file(&new))?;
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&new)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(new, path)
}

pub fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
