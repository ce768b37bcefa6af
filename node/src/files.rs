//! The folder that `svclb network` writes for a node, and that `setup install` installs from.

/// The program's name.
pub const PROGRAM: &str = "svclb-node";

/// The name of the file with the [`Settings`](crate::Settings).
pub const SETTINGS: &str = "settings.json";

/// The name of the file with the gossip's key, which counts until the node has read the Secret.
pub const KEY: &str = "key";

pub(crate) const SETUP: &str = "setup";
pub(crate) const UNIT: &str = "svclb-node.service";
pub(crate) const RELEASE_UNIT: &str = "svclb-node-release.service";

/// The files that are the same in every cluster, each with its name.
pub const FIXED: &[(&str, &str)] = &[
    (SETUP, include_str!("../files/setup")),
    (UNIT, include_str!("../files/svclb-node.service")),
    (RELEASE_UNIT, include_str!("../files/svclb-node-release.service")),
];
