//! One file.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::invalid::Invalid;
use super::manifests::{FromManifest, Manifests, Subject};
use super::skipped::{Fault, Skipped, is_template};
use super::syntax::{self, Repeats};
use super::{decode, locate, parallel};

/// Several times the dump of a cluster with 20,000 pods.
const MAX_FILE_BYTES: u64 = 1 << 30;
/// Finding a fault's line takes a pass over the file.
const MAX_LOCATED_FAULTS: usize = 100;

/// A file's text, and the name to call it by.
pub struct Source {
    name: String,
    text: String,
    /// How many lines of the file come before this text.
    lines_before: usize,
}

impl Source {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self> {
        let name = if path == "-" { "standard input".into() } else { path.display().to_string() };
        Self::new(name, read_bytes(path)?)
    }

    /// Decodes bytes.
    pub fn new(name: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Result<Self> {
        let name = name.into();
        Self::decode(&name, bytes.into())
            .map_err(|(line, cause)| anyhow!("{name}, line {line}: {cause}"))
    }

    pub(super) fn decode(name: &str, bytes: Vec<u8>) -> Result<Self, (usize, &'static str)> {
        Ok(Self { name: name.to_owned(), text: decode::decode(bytes)?, lines_before: 0 })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn with_text(self, text: String) -> Self {
        Self { text, ..self }
    }

    pub(super) fn line(&self, number: usize) -> &str {
        self.text.lines().nth(number.saturating_sub(self.lines_before + 1)).unwrap_or_default()
    }

    /// Its YAML documents, cut apart without parsing them.
    pub(super) fn documents(&self) -> Vec<Self> {
        let mut parts: Vec<Self> = Vec::new();
        for (index, line) in self.text.split_inclusive('\n').enumerate() {
            match parts.last_mut() {
                Some(part) if !line.starts_with("---") => part.text.push_str(line),
                _ => parts.push(Self {
                    name: self.name.clone(),
                    text: line.to_owned(),
                    lines_before: index,
                }),
            }
        }
        parts
    }

    /// The file's only document, or `null` if it has none. A repeated key is an error.
    pub fn document(&self) -> Result<Value> {
        let mut documents: Vec<Value> =
            self.parse(Repeats::Refuse).map_err(|it| self.to_error(&it))?;
        ensure!(
            documents.len() <= 1,
            "{}: expected one document, found {}",
            self.name,
            documents.len()
        );
        Ok(documents.pop().unwrap_or_default())
    }

    /// Names this file and the line in an error about its only document.
    pub fn error(&self, invalid: Invalid) -> anyhow::Error {
        self.to_error(&self.locate(0, Subject::Irrelevant, &invalid))
    }

    /// The Kubernetes objects that matter.
    pub fn objects<T: FromManifest>(&self) -> Result<Vec<T>> {
        let mut objects = Vec::new();
        let (any, mut faults) = self.collect(&mut objects).map_err(|it| self.to_error(&it))?;
        if let Some(fault) = faults.find(|it| !matches!(it.subject, Subject::Unrendered)) {
            return Err(self.to_error(&fault));
        }
        ensure!(any, "{}: there is no Kubernetes object in it", self.name);
        Ok(objects)
    }

    /// As [`Self::collect`], but a fault is an error unless another tool is yet to mend it.
    pub(super) fn collect_all<T: FromManifest>(
        &self,
        objects: &mut Vec<T>,
        skipped: &mut Skipped,
    ) -> Result<bool> {
        let (mut any, faults) = self.collect(objects).map_err(|fault| self.to_error(&fault))?;
        for fault in faults {
            let has_a_variable = is_template(&fault.cause);
            let is_unrendered = matches!(fault.subject, Subject::Unrendered);
            ensure!(has_a_variable || is_unrendered, self.to_error(&fault));
            any = true;
            skipped.note(&self.name, &fault.cause.clone(), fault);
        }
        Ok(any)
    }

    /// Adds the objects that matter. Gives whether there was any Kubernetes object at all, and the
    /// faults in objects. The error is one of syntax.
    pub(super) fn collect<T: FromManifest>(
        &self,
        objects: &mut Vec<T>,
    ) -> Result<(bool, impl Iterator<Item = Fault> + use<'_, T>), Fault> {
        let documents: Vec<Manifests<T>> = match parallel::parse_list(&self.text) {
            Some(list) => vec![list],
            // As in kubectl, the last of a repeated key counts: Helm charts produce them.
            None => self.parse(Repeats::LastWins)?,
        };
        let (mut any, mut all) = (false, Vec::new());
        for (index, document) in documents.into_iter().enumerate() {
            let mut faults = Vec::new();
            any |= document.finish(objects, &mut faults);
            all.extend(faults.into_iter().map(|fault| (index, fault)));
        }
        let faults =
            all.into_iter().enumerate().map(
                |(count, (document, (subject, invalid)))| match count {
                    ..MAX_LOCATED_FAULTS => self.locate(document, subject, &invalid),
                    _ => Fault { subject, line: self.lines_before + 1, cause: invalid.to_string() },
                },
            );
        Ok((any, faults))
    }

    fn parse<T: DeserializeOwned>(&self, repeats: Repeats) -> Result<Vec<T>, Fault> {
        syntax::parse(&self.name, &self.text, repeats).map_err(|(line, cause)| Fault {
            subject: Subject::Irrelevant,
            line: self.lines_before + line,
            cause,
        })
    }

    fn locate(&self, document: usize, subject: Subject, invalid: &Invalid) -> Fault {
        let line = self.lines_before + locate::line(&self.text, document, &invalid.path);
        Fault { subject, line, cause: invalid.to_string() }
    }

    fn to_error(&self, fault: &Fault) -> anyhow::Error {
        anyhow!("{}, line {}: {}", self.name, fault.line, fault.cause)
    }
}

/// Reads a whole file, or standard input for `-`, up to the size limit.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let read = || -> io::Result<Option<Vec<u8>>> {
        let (reader, size): (Box<dyn Read>, u64) = if path == "-" {
            (Box::new(io::stdin()), 0)
        } else {
            (Box::new(File::open(path)?), fs::metadata(path)?.len())
        };
        if size > MAX_FILE_BYTES {
            return Ok(None);
        }
        let mut bytes = Vec::with_capacity(size as usize + 1);
        reader.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        Ok((bytes.len() as u64 <= MAX_FILE_BYTES).then_some(bytes))
    };
    match read().with_context(|| format!("cannot read {}", path.display()))? {
        Some(bytes) => Ok(bytes),
        None => bail!(
            "{} is larger than the limit of {} GiB for one file",
            path.display(),
            MAX_FILE_BYTES >> 30
        ),
    }
}
