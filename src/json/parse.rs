//! Opens JSON text along a [`Shape`], in one pass.
//!
//! Most of a request is only stepped over, and serde_json, which validates all that it steps over,
//! spent half of the module's time on that. The host has parsed the request already, so here a raw
//! value is only measured: it ends where its brackets balance.

use std::borrow::Cow;
use std::fmt::{self, Display};

use super::{Json, List, Object};

/// The parts of a document to open. A part that has another type fails the parse, so code that
/// edits never meets a surprise halfway.
pub enum Shape {
    Raw,
    /// An object. Fields that are not named stay raw.
    Object(&'static [(&'static str, Shape)]),
    List(&'static Shape),
    /// The parse ends in front of this, and gives what it has so far.
    Stop,
}

impl Shape {
    pub const OBJECT: Self = Self::Object(&[]);
    pub const OBJECTS: Self = Self::List(&Self::OBJECT);
    pub const LIST: Self = Self::List(&Self::Raw);
    pub const METADATA: Self =
        Self::Object(&[("labels", Self::OBJECT), ("annotations", Self::OBJECT)]);
}

/// Text that does not have its shape.
#[derive(Debug)]
pub struct Malformed {
    /// The innermost opened field around the fault.
    field: Option<&'static str>,
    expected: &'static str,
}

impl Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "expected {}", self.expected)?;
        self.field.map_or(Ok(()), |field| write!(f, " in {field}"))
    }
}

fn expected(expected: &'static str) -> Malformed {
    Malformed { field: None, expected }
}

impl<'a> Json<'a> {
    pub fn parse(text: &'a str, shape: &Shape) -> Result<Self, Malformed> {
        let mut reader = Reader { text, at: 0, stopped: false };
        let json = reader.value(shape)?;
        if reader.stopped || reader.peek().is_none() { Ok(json) } else { Err(expected("the end")) }
    }
}

impl<'a> Object<'a> {
    pub fn parse(text: &'a str, shape: &Shape) -> Result<Self, Malformed> {
        match Json::parse(text, shape)? {
            Json::Object(object) => Ok(object),
            _ => Err(expected("an object")),
        }
    }
}

/// The text of a JSON string, borrowed unless it has escapes.
pub fn unquote(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if next_special(raw.as_bytes(), 1) == raw.len() - 1 {
        return Some(Cow::Borrowed(inner));
    }
    serde_json::from_str(raw).ok().map(Cow::Owned)
}

struct Reader<'a> {
    text: &'a str,
    at: usize,
    stopped: bool,
}

impl<'a> Reader<'a> {
    /// Recursion is as deep as the shape, never as the input.
    fn value(&mut self, shape: &Shape) -> Result<Json<'a>, Malformed> {
        match (shape, self.peek()) {
            (Shape::Object(opened), Some(b'{')) => self.object(opened),
            (Shape::List(shape), Some(b'[')) => self.list(shape),
            (Shape::Stop, _) => {
                self.stopped = true;
                Ok(Json::NULL)
            }
            _ => match (shape, self.raw()?) {
                (Shape::Raw, raw) | (_, raw @ "null") => Ok(Json::Raw(raw.into())),
                (Shape::Object(_), _) => Err(expected("an object")),
                _ => Err(expected("a list")),
            },
        }
    }

    fn object(&mut self, opened: &'static [(&'static str, Shape)]) -> Result<Json<'a>, Malformed> {
        let mut fields = Vec::new();
        while self.has_next(b'}', fields.is_empty())? {
            let key = unquote(self.raw()?).filter(|_| self.eat(b':')).ok_or(expected("a key"))?;
            let value = match opened.iter().find(|(name, _)| *name == key) {
                Some((name, shape)) => self
                    .value(shape)
                    .map_err(|it| Malformed { field: it.field.or(Some(name)), ..it })?,
                None => Json::Raw(self.raw()?.into()),
            };
            fields.push((key, value));
        }
        Ok(Json::from_fields(fields))
    }

    fn list(&mut self, shape: &Shape) -> Result<Json<'a>, Malformed> {
        let mut items = Vec::new();
        while self.has_next(b']', items.is_empty())? {
            items.push(self.value(shape)?);
        }
        Ok(Json::List(List { items, edited: false }))
    }

    /// Steps over the opening bracket or a comma, or else over the closing bracket.
    fn has_next(&mut self, close: u8, first: bool) -> Result<bool, Malformed> {
        self.at += usize::from(first);
        if self.stopped || self.eat(close) {
            return Ok(false);
        }
        if first || self.eat(b',') { Ok(true) } else { Err(expected("a comma")) }
    }

    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\n' | b'\r' | b'\t' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn raw(&mut self) -> Result<&'a str, Malformed> {
        self.peek();
        let start = self.at;
        self.at = value_end(self.text.as_bytes(), start).ok_or(expected("a value"))?;
        self.text.get(start..self.at).ok_or(expected("a value"))
    }
}

fn value_end(bytes: &[u8], start: usize) -> Option<usize> {
    if !matches!(bytes.get(start)?, b'"' | b'{' | b'[') {
        let is_scalar =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
        return Some(start + bytes[start..].iter().take_while(is_scalar).count())
            .filter(|end| *end > start);
    }
    let (mut at, mut depth) = (start, 0_usize);
    loop {
        match *bytes.get(at)? {
            b'"' => loop {
                at = next_special(bytes, at + 1);
                if *bytes.get(at)? == b'"' {
                    break;
                }
                at += 1;
            },
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
        if depth == 0 {
            return Some(at);
        }
    }
}

/// The first quote or backslash from `at`, or the end. It looks at eight bytes at a time.
#[inline(always)]
fn next_special(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 255;
    while let Some(chunk) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        // Subtracting 1 borrows out of a zero byte, and the lowest such borrow is exact.
        let matching = |byte: u8| {
            let zeroed = u64::from_le_bytes(*chunk) ^ (ONES * u64::from(byte));
            zeroed.wrapping_sub(ONES) & !zeroed & (ONES << 7)
        };
        match matching(b'"') | matching(b'\\') {
            0 => at += 8,
            found => return at + found.trailing_zeros() as usize / 8,
        }
    }
    while bytes.get(at).is_some_and(|byte| !matches!(byte, b'"' | b'\\')) {
        at += 1;
    }
    at
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_map, vec};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::{Value, json};

    use super::{Json, Object, Shape};

    const TEXT: &str = r#"["\\{}\[\],:aé\n\x00 ]{0,20}"#;

    fn any_json() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            Just(json!(null)),
            Just(json!(-2.5e20)),
            Just(json!(true)),
            TEXT.prop_map(Value::from)
        ];
        leaf.prop_recursive(4, 24, 4, |inner| {
            prop_oneof![
                vec(inner.clone(), 0..4).prop_map(Value::from),
                btree_map(TEXT, inner, 0..4).prop_map(|map| json!(map))
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(2026),
            failure_persistence: None,
            ..ProptestConfig::with_cases(2000)
        })]

        #[test]
        fn it_reads_and_writes_as_serde_json_does(
            fields in btree_map(TEXT, any_json(), 0..5),
            pretty: bool,
            cut: prop::sample::Index
        ) {
            let value = json!(fields);
            let text = if pretty { format!("{value:#}") } else { value.to_string() };
            let object = Object::parse(&text, &Shape::OBJECT).unwrap();
            for (key, field) in &fields {
                let found = object.text(key);
                prop_assert_eq!(found.as_deref(), field.as_str());
            }
            prop_assert_eq!(serde_json::from_str::<Value>(&Json::Object(object).to_text(0)).unwrap(), value);
            let cut_short = &text[..text.floor_char_boundary(cut.index(text.len()))];
            prop_assert!(Object::parse(cut_short, &Shape::OBJECT).is_err());
        }
    }
}
