use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{getegid, geteuid};
use rustix::thread::move_into_link_name_space;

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
        APPARMOR_SETTING,
        "1",
        "AppArmor keeps them from programs that have no profile; `narfs doctor` prints the one command that gives narfs one",
    ),
];
const APPARMOR_SETTING: &str = "kernel/apparmor_restrict_unprivileged_userns";
const DEFAULT_REMEDY: &str = "a chroot or a container's profile forbids them; with Docker, pass \
    `--security-opt seccomp=unconfined --security-opt apparmor=unconfined`";

/// Moves this single-threaded process to a mount namespace of its own, keeping its user id.
///
/// A process that may already mount gets no user namespace, which spares it the limits of one.
pub fn enter_namespaces() -> Result<(), SandboxError> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    let enter = || {
        if narfs_sys::unshare_mounts(false).is_err() {
            once_alone(|| narfs_sys::unshare_mounts(true))?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
            fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
        }
        follow_hosts_mounts()
    };
    enter().map_err(|cause| {
        let closed = SYSCTLS.into_iter().find(|(name, value, _)| is_set(name, value));
        SandboxError::NamespacesClosed {
            cause,
            remedy: closed.map_or(DEFAULT_REMEDY, |(.., remedy)| remedy),
        }
    })
}

fn is_set(name: &str, value: &str) -> bool {
    fs::read_to_string(format!("/proc/sys/{name}")).is_ok_and(|it| it.trim() == value)
}

/// Whether user namespaces are of use only to programs whose AppArmor profile allows them.
pub fn needs_apparmor_profile() -> bool {
    is_set(APPARMOR_SETTING, "1")
}

/// The same as [`enter_namespaces`], for a process that may mount.
pub fn unshare_mounts() -> io::Result<()> {
    narfs_sys::unshare_mounts(false).and_then(|()| follow_hosts_mounts())
}

/// The host's later mounts still reach us, and ours never reach the host.
fn follow_hosts_mounts() -> io::Result<()> {
    Ok(mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?)
}

/// Moves this single-threaded process into a namespace.
pub fn enter(namespace: BorrowedFd<'_>) -> io::Result<()> {
    once_alone(|| Ok(move_into_link_name_space(namespace, None)?))
}

/// The same for a user namespace, which the kernel refuses if the process is in it already.
pub fn enter_user_namespace(user: BorrowedFd<'_>) -> io::Result<()> {
    let is_own = rustix::fs::fstat(user)?.st_ino == fs::metadata("/proc/self/ns/user")?.ino();
    if is_own { Ok(()) } else { enter(user) }
}

/// The kernel counts a thread for a moment after it was joined, and until then says EINVAL.
fn once_alone(call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    for _ in 0..100 {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                std::thread::sleep(std::time::Duration::from_millis(1))
            }
            result => return result,
        }
    }
    call()
}

/// The number of a process's mount namespace.
pub fn mount_namespace_of(process: &Path) -> io::Result<u64> {
    Ok(fs::metadata(process.join("ns/mnt"))?.ino())
}

/// Moves this single-threaded process into the namespaces of another.
pub fn join(process: &Path) -> io::Result<()> {
    let (user, mounts) =
        (File::open(process.join("ns/user"))?, File::open(process.join("ns/mnt"))?);
    let working_dir = std::env::current_dir()?;
    enter_user_namespace(user.as_fd())?;
    enter(mounts.as_fd())?;
    std::env::set_current_dir(working_dir)
}
