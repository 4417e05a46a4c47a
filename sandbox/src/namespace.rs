use std::{fs, io};

use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{getegid, geteuid};

use crate::SandboxError;

/// The settings under /proc/sys that can forbid user namespaces, each with the value that does so
/// and the remedy.
const SYSCTLS: [(&str, &str, &str); 3] = [
    ("user/max_user_namespaces", "0", "run `sysctl -w user.max_user_namespaces=15000` as root"),
    (
        "kernel/unprivileged_userns_clone",
        "0",
        "run `sysctl -w kernel.unprivileged_userns_clone=1` as root",
    ),
    (
        "kernel/apparmor_restrict_unprivileged_userns",
        "1",
        "run `sysctl -w kernel.apparmor_restrict_unprivileged_userns=0` as root, or give narfs an AppArmor profile with `userns`",
    ),
];
const DEFAULT_REMEDY: &str = "a chroot or a container's profile forbids them; with Docker, pass \
    `--security-opt seccomp=unconfined --security-opt apparmor=unconfined`";

/// Moves this single-threaded process to a mount namespace of its own, keeping its user id.
///
/// A process that may already mount gets no user namespace, which spares it the limits of one.
pub fn enter_namespaces() -> Result<(), SandboxError> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    let enter = || {
        if narfs_sys::unshare_mounts(false).is_err() {
            narfs_sys::unshare_mounts(true)?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
            fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
        }
        // The host's later mounts still reach us, and ours never reach the host.
        io::Result::Ok(mount_change(
            "/",
            MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC,
        )?)
    };
    enter().map_err(|cause| {
        let is_set = |name: &str, value: &str| {
            fs::read_to_string(format!("/proc/sys/{name}")).is_ok_and(|it| it.trim() == value)
        };
        let closed = SYSCTLS.into_iter().find(|(name, value, _)| is_set(name, value));
        SandboxError::NamespacesClosed {
            cause,
            remedy: closed.map_or(DEFAULT_REMEDY, |(.., remedy)| remedy),
        }
    })
}
