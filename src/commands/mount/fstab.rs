//! Under the name `mount.narfs`, narfs is the helper that mount(8) runs for the type `narfs`.

use std::ffi::OsString;
use std::path::Path;

/// The options from mount(8) that narfs applies anyway or has no use for.
const IGNORED: [&str; 21] = [
    "defaults",
    "ro",
    "rw",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "dev",
    "nodev",
    "suid",
    "nosuid",
    "exec",
    "atime",
    "noatime",
    "relatime",
    "user",
    "users",
    "nouser",
    "async",
    "default_permissions",
    "",
];

/// Turns `mount.narfs SOURCE DIR -o a,b=c` into `narfs mount DIR --daemon --store SOURCE --a --b=c`.
///
/// Any other command line stays as it is.
pub fn translate(words: Vec<OsString>) -> Vec<OsString> {
    let name = words.first().and_then(|program| Path::new(program).file_name());
    if !name.is_some_and(|name| name == "mount.narfs" || name == "mount.fuse.narfs") {
        return words;
    }
    let mut translated: Vec<OsString> = vec!["narfs".into(), "mount".into(), "--daemon".into()];
    let (mut words, mut has_source) = (words.into_iter().skip(1), false);
    while let Some(word) = words.next() {
        match word.to_str().unwrap_or_default() {
            "-o" => translated.extend(
                words.next().unwrap_or_default().to_string_lossy().split(',').filter_map(flag),
            ),
            "-t" => drop(words.next()),
            "-n" | "-s" => {}
            other if other.starts_with('-') || std::mem::replace(&mut has_source, true) => {
                translated.push(word)
            }
            "none" | "narfs" => translated.extend(["--fsname".into(), word]),
            _ => translated.extend(["--fsname".into(), word.clone(), "--store".into(), word]),
        }
    }
    translated
}

fn flag(option: &str) -> Option<OsString> {
    let (key, value) = option.split_at(option.find('=').unwrap_or(option.len()));
    let is_ours = !IGNORED.contains(&key) && !key.starts_with("x-") && key != "comment";
    is_ours.then(|| format!("--{}{value}", key.replace('_', "-")).into())
}
