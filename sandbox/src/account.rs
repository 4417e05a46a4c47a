//! Nix's glibc cannot load the host's name services, and so knows no account from LDAP or SSSD. The
//! sandbox adds the user's own to copies of the files that it does read.

use std::path::PathBuf;
use std::process::Command;

use rustix::process::{getegid, geteuid};

/// It is not looked for on PATH, which may lead into the store.
const GETENT: &str = "/usr/bin/getent";

/// Each file that lacks the user or its group, and the line to add.
pub fn missing_lines() -> impl Iterator<Item = (PathBuf, Vec<u8>)> {
    [("passwd", geteuid().as_raw()), ("group", getegid().as_raw())].into_iter().filter_map(
        |(database, id)| {
            let (file, id) = (PathBuf::from("/etc").join(database), id.to_string());
            let text = std::fs::read(&file).ok()?;
            let mut ids = text
                .split(|&byte| byte == b'\n')
                .filter_map(|line| line.split(|&byte| byte == b':').nth(2));
            if ids.any(|other| other == id.as_bytes()) {
                return None;
            }
            let found = Command::new(GETENT)
                .args([database, &id])
                .output()
                .ok()
                .filter(|it| it.status.success())?;
            let line_end =
                if text.last().is_none_or(|last| *last == b'\n') { &b""[..] } else { b"\n" };
            Some((file, [line_end, &found.stdout].concat()))
        },
    )
}
