use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

pub const TYPE: &str = "fuse.narfs";

/// What the mount table says of one mount.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MountEntry {
    /// The number of its filesystem, which its bind mounts have too.
    pub device: String,
    /// Whether that is a narfs.
    pub is_narfs: bool,
    options: String,
}

impl MountEntry {
    /// The uppermost mount on `point`. The mount itself is never accessed.
    pub fn at(point: &Path) -> io::Result<Option<Self>> {
        let table = std::fs::read("/proc/self/mountinfo")?;
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        Ok(table.split(|&byte| byte == b'\n').rev().find_map(|line| {
            let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
            let kind = *fields.iter().skip_while(|field| **field != b"-").nth(1)?;
            let (is_narfs, options) =
                (kind == TYPE.as_bytes(), [*fields.get(5)?, fields.last()?].join(&b','));
            (unescape(fields.get(4)?) == point).then(|| Self {
                device: text(fields[2]),
                is_narfs,
                options: text(&options),
            })
        }))
    }

    /// The user who made a FUSE mount.
    pub fn owner(&self) -> Option<u32> {
        self.options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok())
    }

    /// Whether it or its filesystem has an option, such as `noexec`.
    pub fn has_option(&self, name: &str) -> bool {
        self.options.split(',').any(|option| option == name)
    }
}

/// The device number of the uppermost mount on `point`, if that is a narfs.
pub fn narfs_device_at(point: &Path) -> io::Result<Option<String>> {
    Ok(MountEntry::at(point)?.filter(|it| it.is_narfs).map(|it| it.device))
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
