//! Puts into the program what `make dist` has built for it: the module that `SVCLB_MODULE` names, for
//! `svclb push`, and the nodes' programs in the folder `SVCLB_NODES`, for `svclb network`.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    embed("module.wasm", variable("SVCLB_MODULE"))?;
    let folder = variable("SVCLB_NODES");
    for name in ["svclb-node-amd64", "svclb-node-arm64", "svclb-node-armv7"] {
        embed(name, folder.as_ref().map(|folder| folder.join(name)).filter(|it| it.exists()))?;
    }
    folder.inspect(|folder| println!("cargo::rerun-if-changed={}", folder.display()));
    Ok(())
}

fn variable(name: &str) -> Option<PathBuf> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var_os(name).map(PathBuf::from)
}

/// Without a source, the file is empty.
fn embed(name: &str, source: Option<PathBuf>) -> io::Result<()> {
    let content = match source {
        Some(path) => {
            println!("cargo::rerun-if-changed={}", path.display());
            fs::read(path)?
        }
        None => Vec::new(),
    };
    let folder = env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?;
    fs::write(Path::new(&folder).join(name), content)
}
