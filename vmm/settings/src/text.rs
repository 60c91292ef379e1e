//! The one place that decodes users' files.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const LARGEST_FILE: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("{0}")]
    Unreadable(#[from] io::Error),
    #[error("it is larger than the limit of 1 MiB; check that this is the right file")]
    TooLarge,
    #[error("line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8")]
    Encoding { line: usize },
}

/// Reads a file of up to 1 MiB through [`decode_text`].
pub fn read_text(path: &Path) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    (File::open(path)?.take(LARGEST_FILE + 1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(TextError::TooLarge);
    }
    decode_text(&bytes)
}

/// Decodes UTF-8 or UTF-16, drops byte-order marks, and ends every line with `\n` alone.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => Ok(text.to_owned()),
            Err(error) => Err(fault_after(&String::from_utf8_lossy(
                &bytes[..error.valid_up_to()],
            ))),
        },
    }?;
    if let Some((before, _)) = text.split_once('\0') {
        return Err(fault_after(before));
    }
    // Old Windows tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    let unix = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
    Ok(unix.replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| fault_after(&text))?);
    }
    match odd {
        [] => Ok(text),
        _ => Err(fault_after(&text)),
    }
}

fn fault_after(good: &str) -> TextError {
    TextError::Encoding {
        line: good.matches('\n').count() + 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_gives_the_clean_text() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(bytes).collect()
        };
        let forms = [
            "\u{feff}a = 9 µs\r\nb\r\n".into(),
            "a = 9 µs\rb\r".into(),
            utf16("\u{feff}a = 9 µs\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a = 9 µs\nb\n", u16::to_be_bytes),
            utf16("a = 9 µs\nb\n", u16::to_le_bytes),
        ];
        for form in forms {
            assert_eq!(decode_text(&form).unwrap(), "a = 9 µs\nb\n");
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        let error = decode_text(b"a\n9 \xb5s").unwrap_err();
        assert!(matches!(error, TextError::Encoding { line: 2 }));
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = read_text(Path::new("/dev/zero")).unwrap_err();
        assert!(matches!(error, TextError::TooLarge));
    }
}
