//! The files of one node.

use std::borrow::Cow;

use svclb_node::Settings;
use svclb_node::files::{FIXED, KEY, PROGRAM, SETTINGS};

use super::key::Key;

/// One file.
#[derive(Clone, PartialEq)]
#[non_exhaustive]
pub struct File {
    /// Its name within the node's folder.
    pub name: &'static str,
    /// Its content.
    pub text: String,
}

/// One file, as it is written.
#[non_exhaustive]
pub struct Entry {
    /// Its name within its folder.
    pub name: &'static str,
    /// Its content.
    pub bytes: Cow<'static, [u8]>,
    /// Its permissions.
    pub mode: u32,
}

impl Entry {
    pub(super) fn secret(name: &'static str, text: &str) -> Self {
        Self { name, bytes: text.as_bytes().to_vec().into(), mode: 0o600 }
    }
}

pub fn of(settings: &Settings) -> Vec<File> {
    let settings = File { name: SETTINGS, text: format!("{:#}\n", serde_json::json!(settings)) };
    let fixed = FIXED.iter().map(|&(name, text)| File { name, text: text.into() });
    [settings].into_iter().chain(fixed).collect()
}

pub fn entries(files: &[File], program: Cow<'static, [u8]>, key: &Key) -> Vec<Entry> {
    let shown = |it: &File| Entry { mode: 0o644, ..Entry::secret(it.name, &it.text) };
    let program = Entry { name: PROGRAM, bytes: program, mode: 0o755 };
    files.iter().map(shown).chain([program, Entry::secret(KEY, key.text())]).collect()
}

pub fn digest(files: &[File]) -> String {
    let texts = files.iter().map(|file| &*file.text).chain([env!("CARGO_PKG_VERSION")]);
    sha1_smol::Sha1::from(String::from_iter(texts)).digest().to_string()[..10].to_owned()
}
