//! Mounting, unmounting, and the FUSE connection to the kernel.

mod connection;
mod mount;
mod mount_table;

use std::io;
use std::path::PathBuf;

pub use connection::Connection;
pub use mount::{
    MountPoint, Mounted, Restrictions, ask_mount, find_mount, open_device, read_status, remount,
    send_request, unmount,
};
pub use mount_table::{MountEntry, narfs_device_at};

/// Why a mount could not be made, reached or removed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// The mount point is missing, unreadable or not a folder.
    #[error("cannot mount on {0}: {1}; give an existing folder (`mkdir -p {0}` makes one)")]
    BadMountPoint(PathBuf, io::Error),
    /// A running narfs is mounted on the mount point.
    #[error("narfs is mounted on {0} already; run `narfs unmount {0}` first, or pass --take-over")]
    AlreadyMounted(PathBuf),
    /// No narfs is mounted on the path.
    #[error("no narfs is mounted on {0}")]
    NotMounted(PathBuf),
    /// The mount's process has ended.
    #[error("the narfs on {0} is dead; `narfs unmount {0}` or a new mount clears it")]
    Dead(PathBuf),
    /// Programs are using the mount.
    #[error("{0} is in use; end the programs that use it, or pass --lazy to detach it anyway")]
    Busy(PathBuf),
    /// /dev/fuse does not exist.
    #[error(
        "/dev/fuse is missing; run `modprobe fuse`, or start the container with `--device /dev/fuse`"
    )]
    NoDevice,
    /// /dev/fuse cannot be opened.
    #[error(
        "cannot open /dev/fuse: {0}; `chmod 666 /dev/fuse` opens it, and a container needs `--device /dev/fuse`"
    )]
    DeviceClosed(io::Error),
    /// Mounting needs a helper that cannot be run.
    #[error(
        "mounting needs root or fusermount3, which cannot be run: {0}; install fuse3, or use `narfs run`"
    )]
    NoHelper(io::Error),
    /// `fusermount3` failed with this message.
    #[error("{0}")]
    HelperRefused(String),
    /// A system call on this mount point failed.
    #[error("{0}: {1}")]
    Io(PathBuf, io::Error),
}
