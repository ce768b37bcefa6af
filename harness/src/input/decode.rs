//! Bytes to text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The error is a line and a cause.
pub fn decode(mut bytes: Vec<u8>) -> Result<String, (usize, &'static str)> {
    let line_after = |text: &[u8]| text.iter().filter(|byte| **byte == b'\n').count() + 1;
    // Without a byte-order mark, YAML and JSON start with an ASCII character.
    let (encoding, mark) = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err((1, "the file is in UTF-32: save it as UTF-8"));
        }
        [0x1f, 0x8b, ..] => return Err((1, "the file is compressed: unpack it with gunzip")),
        [1..=255, 0, ..] => Encoding::for_bom(&bytes).unwrap_or((UTF_16LE, 0)),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0)),
    };
    bytes.drain(..mark);
    if encoding == UTF_8 {
        return String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            (line_after(valid), "this is not UTF-8 or UTF-16 text: save the file as UTF-8")
        });
    }
    match encoding.decode_without_bom_handling(&bytes) {
        (text, false) => Ok(text.into_owned()),
        (text, true) => {
            let valid = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
            Err((line_after(valid.as_bytes()), "the UTF-16 text is broken here"))
        }
    }
}
