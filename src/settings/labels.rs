//! `serviceLabels` and `podLabels`. A label that the API server would refuse is refused here,
//! where it stops one installation and not every later write.

use super::values::{Error, Field};
use crate::model::keys;
use crate::model::names::is_dns_name;

/// Keys and values.
pub type Labels = Vec<(String, String)>;

const OWNED_PREFIXES: [&str; 4] = [
    keys::PREFIX,
    "svccontroller.k3s.cattle.io/",
    "svccontroller.rke2.cattle.io/",
    "objectset.rio.cattle.io/",
];

/// What the DaemonSet's selector and its controller put on pods.
pub const POD_KEYS: &[&str] = &["app", "controller-revision-hash", "pod-template-generation"];

pub fn parse(field: &Field<'_>, owned_keys: &[&str]) -> Result<Labels, Error> {
    read(field, |key| {
        owned_keys.contains(&key) || OWNED_PREFIXES.iter().any(|it| key.starts_with(it))
    })
}

/// Labels that are only looked for, and so may be anybody's.
pub fn selector(field: &Field<'_>) -> Result<Labels, Error> {
    read(field, |_| false)
}

fn read(field: &Field<'_>, is_owned: impl Fn(&str) -> bool) -> Result<Labels, Error> {
    let mut labels = Labels::new();
    field.entries(&mut |key, field| {
        if is_owned(key) {
            return Err(field.invalid(
                "that label belongs to Kubernetes, ServiceLB or the policy: choose another key"
            ));
        }
        if !is_key(key) {
            return Err(field.invalid("expected a label key such as team or example.com/team"));
        }
        if !field.is_unset() {
            let expected = "a string of up to 63 letters, digits and -_. that starts and ends with a letter or digit";
            labels.push((key.to_owned(), field.text(expected, |text| text.is_empty() || is_name(text))?));
        }
        Ok(())
    })?;
    Ok(labels)
}

fn is_key(key: &str) -> bool {
    match key.split_once('/') {
        Some((prefix, name)) => is_dns_name(prefix) && is_name(name),
        None => is_name(key),
    }
}

fn is_name(text: &str) -> bool {
    let alphanumeric = |character: char| character.is_ascii_alphanumeric();
    text.len() <= 63
        && text.starts_with(alphanumeric)
        && text.ends_with(alphanumeric)
        && text.chars().all(|character| alphanumeric(character) || "-_.".contains(character))
}
