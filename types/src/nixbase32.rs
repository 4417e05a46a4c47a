//! Nix's base 32: the bytes as one little-endian number, most significant digit first.

use std::sync::LazyLock;

use data_encoding::{BitOrder, Encoding, Specification};

use crate::ParseError;

/// Reversing the text turns Nix's order into an ordinary least-significant-first encoding.
static REVERSED: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = Specification::new();
    specification.symbols.push_str("0123456789abcdfghijklmnpqrsvwxyz");
    specification.bit_order = BitOrder::LeastSignificantFirst;
    specification.encoding().expect("the alphabet has 32 distinct symbols")
});

/// The text for `bytes`.
pub fn encode(bytes: &[u8]) -> String {
    REVERSED.encode(bytes).chars().rev().collect()
}

/// The bytes of `text`. A bit set beyond the last byte is an error.
pub fn decode(text: &str) -> Result<Vec<u8>, ParseError> {
    let reversed: Vec<u8> = text.bytes().rev().collect();
    REVERSED
        .decode(&reversed)
        .map_err(|error| ParseError::new("nixbase32", text, error.kind.to_string()))
}

pub(crate) fn is_digit(byte: u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'a'..=b'z') && !matches!(byte, b'e' | b'o' | b't' | b'u')
}
