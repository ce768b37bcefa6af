//! A folder of manifests, such as the root of a repository. It holds much else, so a file that
//! cannot be read stops nothing. It is reported if it may hold something that matters.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::manifests::{FromManifest, Subject};
use super::skipped::{Fault, Skipped, is_template};
use super::source::{Source, read_bytes};
use super::variables::Variables;

const MAX_DEPTH: usize = 32;

/// The manifests in a folder and below it.
pub fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    find_files(folder, 0, &mut files).map(|()| files)
}

/// Adds the objects that matter, and says whether there was any Kubernetes object at all.
pub fn read<T: FromManifest>(
    files: &[PathBuf],
    variables: &Variables,
    objects: &mut Vec<T>,
    skipped: &mut Skipped,
) -> bool {
    let mut any = false;
    for file in files {
        objects.extend(T::start_of_file(&file.display().to_string()));
        let known = objects.len() + skipped.services.len() + skipped.others.len();
        any |= read_file(file, variables, objects, skipped);
        skipped.files +=
            usize::from(known == objects.len() + skipped.services.len() + skipped.others.len());
    }
    any || !skipped.services.is_empty()
}

fn read_file<T: FromManifest>(
    path: &Path,
    variables: &Variables,
    objects: &mut Vec<T>,
    skipped: &mut Skipped,
) -> bool {
    let name = path.display().to_string();
    let unopened = |subject: Subject, line: usize, cause: String| Fault { subject, line, cause };
    let bytes = match read_bytes(path) {
        Ok(bytes) => bytes,
        Err(error) => {
            skipped.note(&name, "", unopened(Subject::Other, 1, error.root_cause().to_string()));
            return false;
        }
    };
    let source = match Source::decode(&name, bytes.clone()) {
        Ok(source) => variables.fill(source),
        Err((line, cause)) => {
            let text = String::from_utf8_lossy(&bytes).replace('\0', "");
            skipped.note(&name, "", unopened(guess(&text), line, cause.into()));
            return false;
        }
    };
    // The documents around a broken one are still good.
    let whole = read_part(&source, objects, skipped);
    whole.unwrap_or_else(|_| {
        let mut any = false;
        for part in source.documents() {
            match read_part(&part, objects, skipped) {
                Ok(found) => any |= found,
                Err(fault) => {
                    skipped.note(&name, part.text(), Fault { subject: guess(part.text()), ..fault })
                }
            }
        }
        any
    })
}

/// The error is one of syntax.
fn read_part<T: FromManifest>(
    source: &Source,
    objects: &mut Vec<T>,
    skipped: &mut Skipped,
) -> Result<bool, Fault> {
    let (any, faults) = source.collect(objects)?;
    for fault in faults {
        let line = source.line(fault.line).to_owned();
        skipped.note(source.name(), &(line + &fault.cause), fault);
    }
    Ok(any)
}

/// What text that is neither YAML nor JSON was meant to be.
fn guess(text: &str) -> Subject {
    let is_word = |character: char| character.is_ascii_alphanumeric() || "._-".contains(character);
    let words: Vec<&str> = text.split(|it| !is_word(it)).filter(|word| !word.is_empty()).collect();
    let has = |key: &str, value: &str| {
        words.windows(2).any(|it| it[0] == key && it[1].eq_ignore_ascii_case(value))
    };
    let open_type =
        text.lines().any(|line| line.trim_start().starts_with("type:") && is_template(line));
    if has("kind", "Service") && (open_type || words.contains(&"LoadBalancer")) {
        Subject::Balancer
    } else if ["Node", "DaemonSet", "NetworkPolicy"].iter().any(|kind| has("kind", kind)) {
        Subject::Other
    } else {
        Subject::Irrelevant
    }
}

fn find_files(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    ensure!(depth < MAX_DEPTH, "{}: folders nest more than {MAX_DEPTH} deep", folder.display());
    let entries =
        fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> =
        entries.with_context(|| format!("cannot read {}", folder.display()))?;
    entries.sort();
    for entry in entries {
        let name = entry.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_manifest = [".yaml", ".yml", ".json"].iter().any(|it| name.ends_with(it));
        match entry.is_dir() {
            _ if name.starts_with('.') => {}
            true => find_files(&entry, depth + 1, files)?,
            false if is_manifest => files.push(entry),
            false => {}
        }
    }
    Ok(())
}
