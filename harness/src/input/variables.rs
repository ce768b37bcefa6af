//! Flux's [post-build variables](https://fluxcd.io/flux/components/kustomize/kustomizations/#post-build-variable-substitution).
//!
//! The input does not say which Kustomization builds which file. So a variable is filled in only if
//! all that give it agree, and any other stays as it is written.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::source::Source;
use super::syntax::{self, Repeats};

/// `None` for a value that is encrypted or disputed.
type Values = BTreeMap<String, Option<String>>;

#[derive(Default)]
pub struct Variables {
    values: Values,
    /// Whether the input has all that its Kustomizations draw on. Only then does a default hold.
    is_complete: bool,
}

impl Variables {
    /// `each_source` shows every file of the input to its argument.
    pub fn find(each_source: impl Fn(&mut dyn FnMut(&Source))) -> Self {
        let documents_with = |words: &[&str]| {
            let mut all = Vec::new();
            each_source(&mut |source| all.extend(documents(source, words)));
            all
        };
        let mut builds = documents_with(&["postBuild"]);
        builds.retain(|it| it["kind"] == "Kustomization" && it["spec"]["postBuild"].is_object());
        if builds.is_empty() {
            return Self::default();
        }
        let stores = documents_with(&["ConfigMap", "Secret"]);
        let mut variables = Self { values: Values::new(), is_complete: true };
        for build in &builds {
            let values = variables.of_build(build, &stores);
            agree(&mut variables.values, values);
        }
        variables
    }

    /// A later source goes before an earlier, and `substitute` before all.
    fn of_build(&mut self, build: &Value, stores: &[Value]) -> Values {
        let (post_build, mut values) = (&build["spec"]["postBuild"], Values::new());
        for reference in post_build["substituteFrom"].as_array().into_iter().flatten() {
            // Kustomize may add the namespace later.
            let is_it = |store: &&Value| {
                let namespaces = [build, store].map(|it| &it["metadata"]["namespace"]);
                (&store["kind"], &store["metadata"]["name"])
                    == (&reference["kind"], &reference["name"])
                    && (namespaces[0] == namespaces[1] || namespaces.contains(&&Value::Null))
            };
            self.is_complete &= stores.iter().any(|store| is_it(&store));
            let mut found = Values::new();
            stores.iter().filter(is_it).for_each(|store| agree(&mut found, of_store(store)));
            values.extend(found);
        }
        values.extend(entries(&post_build["substitute"], Some));
        values
    }

    /// Line for line, so that an error still names the right one.
    pub fn fill(&self, source: Source) -> Source {
        if (self.values.is_empty() && !self.is_complete) || !source.text().contains("${") {
            return source;
        }
        let fill = |document: &Source| {
            let text = document.text();
            let is_exempt =
                |line: &str| line.contains("fluxcd.io/substitute") && line.contains("disabled");
            // What a cluster has stored is past Flux.
            if text.contains("resourceVersion") || text.lines().any(is_exempt) {
                text.to_owned()
            } else {
                self.fill_text(text)
            }
        };
        let text = source.documents().iter().map(fill).collect();
        source.with_text(text)
    }

    fn fill_text(&self, text: &str) -> String {
        let mut parts = text.split("${");
        let mut filled = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let is_escaped = filled.ends_with('$');
            let known =
                part.split_once('}').and_then(|(it, rest)| Some((self.value_of(it)?, rest)));
            match known.filter(|_| !is_escaped) {
                Some((value, rest)) => filled.extend([value, rest]),
                None => filled.extend(["${", part]),
            }
        }
        filled
    }

    /// Of `NAME`, `NAME:=default` or `NAME:-default`.
    fn value_of<'a>(&'a self, expression: &'a str) -> Option<&'a str> {
        let (name, default) = match expression.split_once(":=").or(expression.split_once(":-")) {
            Some((name, default)) => (name, Some(default)),
            None => (expression, None),
        };
        match self.values.get(name) {
            Some(value) => {
                value.as_deref().map(|it| default.filter(|_| it.is_empty()).unwrap_or(it))
            }
            None => default.filter(|_| self.is_complete),
        }
    }
}

/// Those that have one of the words, and can be read.
fn documents(source: &Source, words: &[&str]) -> Vec<Value> {
    let has_a_word = |source: &Source| words.iter().any(|word| source.text().contains(word));
    let parts = if has_a_word(source) { source.documents() } else { Vec::new() };
    let parse =
        |part: Source| syntax::parse::<Value>(part.name(), part.text(), Repeats::LastWins).ok();
    let items = |mut document: Value| match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => vec![document],
    };
    parts.into_iter().filter(has_a_word).filter_map(parse).flatten().flat_map(items).collect()
}

fn of_store(store: &Value) -> Values {
    let decode = |text: String| match store["kind"] == "Secret" {
        true => String::from_utf8(BASE64_STANDARD.decode(text).ok()?).ok(),
        false => Some(text),
    };
    entries(&store["data"], decode).chain(entries(&store["stringData"], Some)).collect()
}

fn entries(
    map: &Value,
    decode: impl Fn(String) -> Option<String>,
) -> impl Iterator<Item = (String, Option<String>)> {
    // SOPS leaves `ENC[…]`. A quote could end the text around the variable, and is in no address.
    let is_usable = |text: &String| !text.starts_with("ENC[") && !text.contains(['"', '\'', '\\']);
    map.as_object().into_iter().flatten().map(move |(name, value)| {
        let text = value.as_str().map_or_else(|| value.to_string(), String::from);
        (name.clone(), decode(text).map(|it| it.replace('\n', "")).filter(is_usable))
    })
}

fn agree(all: &mut Values, more: Values) {
    for (name, value) in more {
        let known = all.entry(name).or_insert_with(|| value.clone());
        known.take_if(|known| Some(&*known) != value.as_ref());
    }
}
