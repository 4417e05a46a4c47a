//! Reading text files in the encodings and line endings that editors save.

use std::io::{self, Read};

use crate::ParseError;

/// Reads all of `input`, and fails if it is larger than `limit_mib` MiB. A file that a user names
/// may be endless.
pub fn read_bytes(input: impl Read, limit_mib: u64) -> io::Result<Vec<u8>> {
    let (mut bytes, limit) = (Vec::new(), limit_mib.saturating_mul(1 << 20));
    if input.take(limit.saturating_add(1)).read_to_end(&mut bytes)? as u64 > limit {
        let reason = format!("it is larger than the limit of {limit_mib} MiB");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, reason));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, ParseError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(unreadable("it is UTF-32".into()));
        }
        // These files start with an ASCII character, so a zero byte beside it indicates UTF-16.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let good = &bytes[..error.utf8_error().valid_up_to()];
            let line = 1 + good.iter().filter(|&&byte| byte == b'\n').count();
            unreadable(format!("line {line} is neither UTF-8 nor UTF-16"))
        })?,
    };
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, ParseError> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| rest.is_empty()).ok_or_else(|| unreadable("it is broken UTF-16".into()))
}

fn unreadable(reason: String) -> ParseError {
    ParseError::unquoted("text", reason + "; save the file as UTF-8")
}

/// The start of another program's words as one line, with nothing that a terminal would act on.
pub fn plain_line(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(&text[..text.len().min(4096)]);
    let mut pieces = text.split("\x1b[");
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    plain.extend(
        pieces.map(|piece| piece.split_once(char::is_alphabetic).map_or("", |(_, rest)| rest)),
    );
    let turns_text_round = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    plain.replace(|c: char| c.is_control() || turns_text_round(c), " ").trim().to_owned()
}

/// A size for people to read, in binary units.
pub fn format_size(bytes: u64) -> String {
    const PREFIXES: [char; 5] = ['K', 'M', 'G', 'T', 'P'];
    match (bytes.max(1).ilog2() / 10).min(PREFIXES.len() as u32) {
        0 => format!("{bytes} B"),
        power => {
            let prefix = PREFIXES[power as usize - 1];
            format!("{:.1} {prefix}iB", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}
