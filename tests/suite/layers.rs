//! Imports point down the layers of `docs/architecture.md`.

use std::fs;
use std::path::{Path, PathBuf};

use rstest::rstest;

use crate::support::path;

fn sources(module: &Path) -> Vec<PathBuf> {
    let inside = fs::read_dir(module).into_iter().flatten().map(|entry| entry.unwrap().path());
    let inside =
        inside.filter(|it| it.extension().is_some()).flat_map(|it| sources(&it.with_extension("")));
    inside.chain([module.with_extension("rs")]).collect()
}

/// Each module may name only those after it.
#[rstest]
#[case(
    "src",
    "crate::",
    "wapc probe daemonset service data_plane annotations settings admission model"
)]
#[case(
    "harness/src",
    "crate::",
    "live scenario plan preview snapshot traffic cluster deploy host objects input text"
)]
#[case("harness/src/scenario", "super::", "player expect format")]
fn no_module_imports_one_above_it(
    #[case] folder: &str,
    #[case] prefix: &str,
    #[case] layers: &str,
) {
    let layers: Vec<&str> = layers.split(' ').collect();
    for entry in fs::read_dir(path(folder)).unwrap().map(|entry| entry.unwrap().path()) {
        let name = entry.file_stem().unwrap().to_str().unwrap();
        assert!(layers.contains(&name) || ["lib", "bin"].contains(&name), "{name} has no layer");
    }
    for (index, layer) in layers.iter().enumerate() {
        for file in sources(&path(folder).join(layer)) {
            let text = fs::read_to_string(&file).unwrap();
            for above in &layers[..index] {
                assert!(
                    !text.contains(&format!("{prefix}{above}::")),
                    "{} imports {above}",
                    file.display()
                );
            }
        }
    }
}
