use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

pub const TYPE: &str = "fuse.narfs";

/// The device number of the uppermost mount on `point`, if that is a narfs. The mount itself is
/// never accessed.
pub fn narfs_device_at(point: &Path) -> io::Result<Option<String>> {
    let table = std::fs::read("/proc/self/mountinfo")?;
    let uppermost = table.split(|&byte| byte == b'\n').rev().find_map(|line| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let kind = *fields.iter().skip_while(|field| **field != b"-").nth(1)?;
        (unescape(fields.get(4)?) == point).then_some((fields[2], kind))
    });
    let ours = uppermost.filter(|(_, kind)| *kind == TYPE.as_bytes());
    Ok(ours.map(|(device, _)| String::from_utf8_lossy(device).into_owned()))
}

/// Decodes a field of the mount table, which writes white space and backslashes as `\` and three
/// octal digits.
fn unescape(field: &[u8]) -> OsString {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(3));
        bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend_from_slice(rest);
    }
    OsString::from_vec(bytes)
}
