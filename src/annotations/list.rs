//! The syntax that all lists share.

/// The items of a list, separated by commas or lines.
pub fn entries(value: &str) -> impl Iterator<Item = &str> {
    value.split([',', '\n']).map(str::trim_ascii).filter(|entry| !entry.is_empty())
}
