//! Reads files as people have them: YAML or JSON, in UTF-8 or UTF-16, with many documents and
//! `List`s. An error names the file, the line and the cause.

mod decode;
mod locate;
mod manifests;
mod parallel;
mod syntax;

use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::manifests::FromManifest;
use self::manifests::Manifests;
use self::syntax::Repeats;

/// Several times the dump of a cluster with 20,000 pods.
const MAX_FILE_BYTES: u64 = 1 << 30;
const MAX_FOLDER_DEPTH: usize = 32;

/// What is wrong inside a document, and where.
#[derive(Debug)]
pub struct Invalid {
    /// Keys and indexes, from the root.
    path: Vec<String>,
    message: String,
}

impl Invalid {
    /// `path` is dotted, with indexes as parts: `spec.ports.0.port`.
    pub fn new(path: &str, message: impl Display) -> Self {
        Self {
            path: path.split_terminator('.').map(String::from).collect(),
            message: format!("{path}: {message}"),
        }
    }

    /// The same, seen from further out. `path` is dotted.
    pub fn within(mut self, path: &str) -> Self {
        self.path.splice(0..0, path.split('.').map(String::from));
        self
    }
}

impl Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message.trim_start_matches(": "))
    }
}

impl std::error::Error for Invalid {}

/// Converts JSON into a type, and keeps the path of what does not fit.
pub fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, Invalid> {
    // Tracking the path costs time, so only a failure is run again with it.
    T::deserialize(value).or_else(|_| {
        serde_path_to_error::deserialize(value).map_err(|error| {
            let segment = |segment: &serde_path_to_error::Segment| {
                segment.to_string().trim_matches(['[', ']']).to_owned()
            };
            Invalid { path: error.path().iter().map(segment).collect(), message: error.to_string() }
        })
    })
}

/// A file's text, and the name to call it by.
pub struct Source {
    name: String,
    text: String,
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
        let text = decode::decode(bytes.into())
            .map_err(|(line, cause)| anyhow!("{name}, line {line}: {cause}"))?;
        Ok(Self { name, text })
    }

    /// The file's only document, or `null` if it has none. A repeated key is an error.
    pub fn document(&self) -> Result<Value> {
        let mut documents: Vec<Value> = syntax::parse(self, Repeats::Refuse)?;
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
        self.error_in(0, &invalid)
    }

    fn error_in(&self, document: usize, invalid: &Invalid) -> anyhow::Error {
        anyhow!(
            "{}, line {}: {invalid}",
            self.name,
            locate::line(&self.text, document, &invalid.path)
        )
    }

    /// Adds the objects that matter, and says whether there was any Kubernetes object at all.
    fn collect<T: FromManifest>(&self, objects: &mut Vec<T>) -> Result<bool> {
        let mut any = false;
        let documents = match parallel::parse_list(&self.text) {
            Some(list) => vec![list],
            // As in kubectl, the last of a repeated key counts: Helm charts produce them.
            None => syntax::parse(self, Repeats::LastWins)?,
        };
        for (index, document) in documents.into_iter().enumerate() {
            any |= document.finish(objects).map_err(|invalid| self.error_in(index, &invalid))?;
        }
        Ok(any)
    }

    /// The Kubernetes objects that matter.
    pub fn objects<T: FromManifest>(&self) -> Result<Vec<T>> {
        let mut objects = Vec::new();
        ensure!(self.collect(&mut objects)?, "{}: there is no Kubernetes object in it", self.name);
        Ok(objects)
    }
}

/// The Kubernetes objects that matter in a manifest, or in a list of them.
pub fn objects_in<T: FromManifest>(manifests: &Value) -> Result<Vec<T>, Invalid> {
    let mut objects = Vec::new();
    let any = typed::<Manifests<T>>(manifests)?.finish(&mut objects)?;
    if any { Ok(objects) } else { Err(Invalid::new("", "expected a Kubernetes object")) }
}

/// Reads the Kubernetes objects in files, folders and `-`.
pub fn read_objects<T: FromManifest>(paths: &[PathBuf]) -> Result<Vec<T>> {
    let mut files = Vec::new();
    for path in paths {
        find_files(path, 0, &mut files)?;
    }
    let (mut objects, mut any) = (Vec::new(), false);
    for file in &files {
        any |= Source::read(file)?.collect(&mut objects)?;
    }
    // A kubectl that failed leaves an empty pipe, which must not pass for a harmless cluster.
    ensure!(
        any,
        "there is no Kubernetes object in {}",
        crate::text::some_of(paths.iter().map(|path| path.display()), 5)
    );
    Ok(objects)
}

fn find_files(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    if !path.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    }
    ensure!(
        depth < MAX_FOLDER_DEPTH,
        "{}: folders nest more than {MAX_FOLDER_DEPTH} deep",
        path.display()
    );
    let entries =
        fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> =
        entries.with_context(|| format!("cannot read {}", path.display()))?;
    entries.sort();
    for entry in entries {
        let hidden =
            entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let manifest = entry.extension().is_some_and(|found| {
            ["yaml", "yml", "json"].iter().any(|it| found.eq_ignore_ascii_case(it))
        });
        if !hidden && (manifest || entry.is_dir()) {
            find_files(&entry, depth + 1, files)?;
        }
    }
    Ok(())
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
