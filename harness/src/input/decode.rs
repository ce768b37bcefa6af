//! Bytes to text.

use encoding_rs::{Encoding, GBK, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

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
        return Ok(String::from_utf8(bytes).unwrap_or_else(|error| legacy(error.as_bytes())));
    }
    match encoding.decode_without_bom_handling(&bytes) {
        (text, false) => Ok(text.into_owned()),
        (text, true) => {
            let valid = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
            Err((line_after(valid.as_bytes()), "the UTF-16 text is broken here"))
        }
    }
}

/// Nothing that the model depends on can be outside ASCII, so a wrong guess only garbles a comment
/// or a description. What matters is that the second byte of a character is not taken for syntax.
fn legacy(bytes: &[u8]) -> String {
    let decode_line = |line: &[u8]| {
        let is_pair =
            |pair: &[u8]| !pair[0].is_ascii() && (!pair[1].is_ascii() || pair[1] == b'\\');
        let double_byte = [SHIFT_JIS, GBK].into_iter().filter(|_| line.windows(2).any(is_pair));
        let mut encodings = [UTF_8].into_iter().chain(double_byte).chain([WINDOWS_1252]);
        let text =
            encodings.find_map(|it| it.decode_without_bom_handling_and_without_replacement(line));
        // YAML forbids these.
        text.unwrap_or_default().replace(|it| ('\u{80}'..='\u{9f}').contains(&it), "\u{fffd}")
    };
    bytes.split_inclusive(|byte| *byte == b'\n').map(decode_line).collect()
}
