//! Imports point down the layers of `docs/architecture.md`, and never go round in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use rstest::rstest;

use crate::support::path;

/// From the crate's root, which is empty.
type Module = Vec<String>;
/// The siblings that each module imports, itself or through its children.
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// Each module below `folder`, with its text but for comments and unit tests.
fn sources(folder: &Path, parent: &[String]) -> BTreeMap<Module, String> {
    let mut all = BTreeMap::new();
    for file in fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path()) {
        let name = file.file_name().unwrap().to_str().unwrap().strip_suffix(".rs");
        let Some(name) = name.filter(|name| !["lib", "main"].contains(name)) else { continue };
        let (module, text) =
            ([parent, &[name.into()]].concat(), fs::read_to_string(&file).unwrap());
        let code = text.lines().take_while(|line| !line.starts_with("mod tests {"));
        let code = Vec::from_iter(code.filter(|line| !line.trim_start().starts_with("//")));
        all.extend(sources(&folder.join(name), &module));
        all.insert(module, code.join("\n"));
    }
    all
}

/// Reads one path such as `a::{b, c::d}` off the front of `text`, and gives all that it names.
fn expand(text: &mut &str) -> Vec<Module> {
    *text = text.trim_start();
    if text.starts_with('{') {
        let mut all = Vec::new();
        while !text.starts_with('}') {
            *text = &text[1..];
            all.extend(expand(text).into_iter().filter(|path| !path[0].is_empty()));
            *text = &text[text.find([',', '}']).unwrap()..];
        }
        *text = &text[1..];
        return all;
    }
    let end = text.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(text.len());
    let (name, rest) = text.split_at(end);
    *text = rest.strip_prefix("::").unwrap_or(rest);
    let tails = if rest.starts_with("::") { expand(text) } else { vec![Vec::new()] };
    tails.into_iter().map(|tail| [vec![name.into()], tail].concat()).collect()
}

/// The paths in a module's text that stay within the crate, from its root.
fn paths(module: &[String], mut text: &str) -> Vec<Module> {
    let mut all = Vec::new();
    while let Some(at) =
        ["crate::", "super::", "self::"].iter().filter_map(|it| text.find(it)).min()
    {
        text = &text[at..];
        for path in expand(&mut text) {
            let mut absolute = module.to_vec();
            for name in path {
                match &*name {
                    "crate" => absolute.clear(),
                    "super" => drop(absolute.pop()),
                    "self" => {}
                    _ => absolute.push(name),
                }
            }
            all.push(absolute);
        }
    }
    all
}

fn imports(sources: &BTreeMap<Module, String>) -> Imports {
    let mut imports = Imports::new();
    for (module, text) in sources {
        for mut path in paths(module, text) {
            let shared = module.iter().zip(&path).take_while(|(own, other)| own == other).count();
            if shared == module.len() || shared == path.len() {
                continue;
            }
            // What the parent only passes on is its child's.
            let parent = &module[..shared];
            if !sources.contains_key(&path[..=shared]) {
                let passed_on =
                    sources.get(parent).map(|text| paths(parent, text)).unwrap_or_default();
                let is_it =
                    |it: &Module| it.starts_with(parent) && it.last() == Some(&path[shared]);
                let Some(origin) = passed_on.into_iter().find(is_it) else { continue };
                path = origin;
            }
            let (own, other) = (module[..=shared].to_vec(), path[..=shared].to_vec());
            imports.entry(own.clone()).or_default().extend((own != other).then_some(other));
        }
    }
    imports
}

/// The imports that are left once all that lead into no circle, or come from none, are taken away.
fn circles(mut imports: Imports) -> Vec<String> {
    loop {
        let earlier = imports.clone();
        imports.retain(|module, others| {
            others.retain(|other| earlier.contains_key(other));
            !others.is_empty() && earlier.values().any(|it| it.contains(module))
        });
        if imports == earlier {
            let pairs =
                imports.iter().flat_map(|(own, others)| others.iter().map(move |it| (own, it)));
            return pairs
                .map(|(own, it)| format!("{} -> {}", own.join("::"), it.join("::")))
                .collect();
        }
    }
}

#[rstest]
#[case::none("use crate::other;", false)]
#[case::sibling("use super::b;", true)]
#[case::renamed("use super::b as c;", true)]
#[case::inline("crate::top::b::run()", true)]
#[case::in_braces("use crate::{other, top::{self, b::{X, Y},},};", true)]
#[case::through_the_parent("use super::X;", true)]
fn every_form_of_import_is_seen(#[case] text: &str, #[case] is_a_circle: bool) {
    let files = [("top", "pub use self::b::X;"), ("top a", text), ("top b", "use super::a::Z;")];
    let sources =
        files.map(|(module, text)| (module.split(' ').map(String::from).collect(), text.into()));
    assert_eq!(circles(imports(&sources.into())).len(), if is_a_circle { 2 } else { 0 });
}

#[rstest]
fn no_siblings_import_each_other_in_a_circle(
    #[values("src", "harness/src", "harness/src/bin/svclb", "node/src")] root: &str,
) {
    assert_eq!(circles(imports(&sources(&path(root), &[]))), [""; 0]);
}

/// Each module may name only those after it.
#[rstest]
#[case::policy("src", &[], "wapc probe daemonset service data_plane annotations settings admission model")]
#[case::harness("harness/src", &[], "live network scenario plan preview snapshot traffic cluster deploy host objects input text")]
#[case::node("node/src", &[], "fuzz command daemon api kernel gossip decide store model check files report settings")]
#[case::live("harness/src", &["live"], "verify uninstall install status network plan change state session simulated site")]
#[case::scenario("harness/src", &["scenario"], "player expect format")]
fn no_module_imports_one_above_it(
    #[case] root: &str,
    #[case] parent: &[&str],
    #[case] layers: &str,
) {
    let sources = sources(&path(root), &[]);
    let layer = |module: &Module| {
        let name = module.last().unwrap();
        layers.split(' ').position(|it| it == name).unwrap_or_else(|| panic!("{name} has no layer"))
    };
    let imports = imports(&sources);
    for module in sources.keys().filter(|it| it[..it.len() - 1] == *parent) {
        let own = layer(module);
        for other in imports.get(module).into_iter().flatten() {
            assert!(own < layer(other), "{module:?} imports {other:?}");
        }
    }
}
