//! Reads files as people have them: YAML or JSON, in UTF-8 or UTF-16, with many documents and
//! `List`s. An error names the file, the line and the cause.

mod decode;
mod folder;
mod invalid;
mod locate;
mod manifests;
mod parallel;
mod skipped;
mod source;
mod syntax;
mod variables;

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use serde_json::Value;

pub use self::invalid::{Invalid, typed};
pub use self::manifests::FromManifest;
use self::manifests::{Manifests, Subject};
pub(crate) use self::skipped::is_template;
pub use self::skipped::{Skipped, Unread};
pub use self::source::{Source, read_bytes};
use self::variables::Variables;
use crate::text::some_of;

/// The Kubernetes objects that matter in a manifest, or in a list of them.
pub fn objects_in<T: FromManifest>(manifests: &Value) -> Result<Vec<T>, Invalid> {
    let (mut objects, mut faults) = (Vec::new(), Vec::new());
    let any = typed::<Manifests<T>>(manifests)?.finish(&mut objects, &mut faults);
    match faults.into_iter().find(|(subject, _)| !matches!(subject, Subject::Unrendered)) {
        Some((_, invalid)) => Err(invalid),
        None if any => Ok(objects),
        None => Err(Invalid::new("", "expected a Kubernetes object")),
    }
}

/// What one path names.
enum Given {
    Folder(Vec<PathBuf>),
    File(Source),
}

/// Reads the Kubernetes objects in files, folders and `-`, and fills in the variables of Flux that
/// they define. A file that is named must be right, but for variables that they do not define.
pub fn read<T: FromManifest>(paths: &[PathBuf]) -> Result<(Vec<T>, Skipped)> {
    let open = |path: &PathBuf| match path.is_dir() {
        true => folder::files(path).map(Given::Folder),
        false => Source::read(path).map(Given::File),
    };
    let all: Vec<Given> = paths.iter().map(open).collect::<Result<_>>()?;
    let variables = Variables::find(|look| {
        for given in &all {
            match given {
                Given::Folder(files) => {
                    files.iter().flat_map(|it| Source::read(it)).for_each(|it| look(&it))
                }
                Given::File(source) => look(source),
            }
        }
    });
    let (mut objects, mut skipped, mut any) = (Vec::new(), Skipped::default(), false);
    for given in all {
        any |= match given {
            Given::Folder(files) => folder::read(&files, &variables, &mut objects, &mut skipped),
            Given::File(source) => {
                objects.extend(T::start_of_file(source.name()));
                variables.fill(source).collect_all(&mut objects, &mut skipped)?
            }
        };
    }
    // A kubectl that failed leaves an empty pipe, which must not pass for a harmless cluster.
    ensure!(
        any,
        "there is no Kubernetes object in {}",
        some_of(paths.iter().map(|path| path.display()), 5)
    );
    Ok((objects, skipped))
}

/// As [`read`], but a LoadBalancer Service that cannot be read is an error in a folder too.
pub fn read_objects<T: FromManifest>(paths: &[PathBuf]) -> Result<Vec<T>> {
    let (objects, skipped) = read(paths)?;
    if let Some(Unread { file, line, cause, .. }) = skipped.services.first() {
        bail!("{file}, line {line}: {cause}");
    }
    Ok(objects)
}
