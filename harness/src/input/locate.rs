//! Finds the line of a value. Reading keeps no positions, so this runs only after an error.

use serde_saphyr::granit_parser::{Event, Parser};

/// Where the parser is within a collection.
enum Position {
    Index(usize),
    BeforeKey,
    Key(String),
}

/// The line of `path` in the given non-empty document, or of as much of the path as exists.
pub fn line(text: &str, document: usize, path: &[String]) -> usize {
    let mut stack: Vec<Position> = Vec::new();
    let (mut documents_seen, mut best_depth, mut best_line) = (0, 0, 1);
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        let scalar = match &event {
            Event::Scalar { value, .. } => Some(value.as_ref()),
            Event::Alias { .. } => Some("*"),
            Event::MappingStart { .. } | Event::SequenceStart { .. } => None,
            Event::MappingEnd { .. } | Event::SequenceEnd { .. } => {
                stack.pop();
                advance(&mut stack);
                continue;
            }
            _ => continue,
        };
        let is_key = matches!(stack.last(), Some(Position::BeforeKey));
        if let (Some(key), Some(top @ Position::BeforeKey)) = (scalar, stack.last_mut()) {
            *top = Position::Key(key.to_owned());
        }
        if stack.is_empty() && !matches!(scalar, Some("" | "~" | "null")) {
            documents_seen += 1;
        }
        if documents_seen == document + 1 && stack.len() >= best_depth && leads_to(&stack, path) {
            (best_depth, best_line) = (stack.len() + 1, span.start.line());
        }
        match event {
            Event::MappingStart { .. } => stack.push(Position::BeforeKey),
            Event::SequenceStart { .. } => stack.push(Position::Index(0)),
            _ if is_key => {}
            _ => advance(&mut stack),
        }
    }
    best_line
}

fn advance(stack: &mut [Position]) {
    match stack.last_mut() {
        Some(Position::Index(index)) => *index += 1,
        Some(top) => *top = Position::BeforeKey,
        None => {}
    }
}

fn leads_to(stack: &[Position], path: &[String]) -> bool {
    stack.len() <= path.len()
        && stack.iter().zip(path).all(|(position, step)| match position {
            Position::Index(index) => step.parse() == Ok(*index),
            Position::Key(key) => key == step,
            Position::BeforeKey => false,
        })
}
