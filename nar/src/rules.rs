//! Nix's limits, shared by the parser and the writer. A check's error is what was expected.

pub const MAGIC: &[u8] = b"nix-archive-1";
pub const MAX_KEYWORD_LEN: usize = 32;
pub const MAX_NAME_LEN: usize = 255;
pub const MAX_TARGET_LEN: usize = 4095;
/// A node this deep is refused. The root is at depth 0.
pub const MAX_DEPTH: usize = 64;

pub const EXPECTED_NAME: &str = "a name of 1 to 255 bytes";
pub const EXPECTED_TARGET: &str = "a link target of 1 to 4095 bytes without NUL";
pub const EXPECTED_DEPTH: &str = "fewer than 64 levels of directories";

/// How many zeros follow a word of `len` bytes, here and in the daemon protocol.
pub fn padding(len: u64) -> usize {
    (len.wrapping_neg() % 8) as usize
}

/// Checks an entry's name against the rules and the `previous` name, which is empty for the first
/// entry of a directory.
pub fn check_name(name: &[u8], previous: &[u8]) -> Result<(), &'static str> {
    if name.is_empty() || name.len() > MAX_NAME_LEN {
        Err(EXPECTED_NAME)
    } else if name == b"." || name == b".." || name.contains(&b'/') || name.contains(&0) {
        Err("a name other than . and .., without / or NUL")
    } else if name <= previous {
        Err("a name that sorts after the one before it")
    } else {
        Ok(())
    }
}

pub fn check_target(target: &[u8]) -> Result<(), &'static str> {
    let is_valid = (1..=MAX_TARGET_LEN).contains(&target.len()) && !target.contains(&0);
    is_valid.then_some(()).ok_or(EXPECTED_TARGET)
}
