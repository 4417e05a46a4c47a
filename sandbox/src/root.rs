//! Makes a read-only folder writable by covering it with a tmpfs that shows its entries.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::mount::{self, MountFlags, OpenTreeFlags, UnmountFlags};

const OLD_ROOT: &str = "/.narfs-old-root";
/// The new root is mounted here until the pivot. Any existing folder would do.
const STAGING: &str = "/proc";

/// A path to an open folder, which stays valid when the folder is mounted over.
pub fn descriptor_path(dir: &File) -> PathBuf {
    format!("/proc/self/fd/{}", dir.as_raw_fd()).into()
}

/// Covers `dir` with a tmpfs that shows its entries.
pub fn cover_with_tmpfs(dir: &Path) -> io::Result<()> {
    let original = File::open(dir)?;
    mount_tmpfs(dir)?;
    mirror(&descriptor_path(&original), dir)
}

/// Replaces the root with a tmpfs that shows its entries.
///
/// `chroot` would be simpler, but rules out Nix's own sandbox.
pub fn replace_root() -> io::Result<()> {
    let working_dir = std::env::current_dir();
    let old_root = Path::new(STAGING).join(&OLD_ROOT[1..]);
    mount_tmpfs(Path::new(STAGING))?;
    fs::create_dir(&old_root)?;
    rustix::process::pivot_root(STAGING, &old_root)?;
    mirror(Path::new(OLD_ROOT), Path::new("/"))?;
    mount::unmount(OLD_ROOT, UnmountFlags::DETACH)?;
    fs::remove_dir(OLD_ROOT)?;
    // A working directory that cannot be reached by name still works as it is.
    let _ = working_dir.and_then(std::env::set_current_dir);
    Ok(())
}

/// Remounts the tmpfs on `dir` read-only, since anything written to it would be silently lost.
pub fn make_read_only(dir: &Path) -> io::Result<()> {
    Ok(mount::mount_remount(
        dir,
        MountFlags::BIND | MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV,
        "",
    )?)
}

/// A copy of the mount on `point`, which is attached nowhere.
pub fn copy_mount(point: &Path) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    Ok(mount::open_tree(rustix::fs::CWD, point, flags)?)
}

pub fn mount_tmpfs(dir: &Path) -> io::Result<()> {
    Ok(mount::mount("tmpfs", dir, "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=755")?)
}

fn mirror(from: &Path, to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target, kind) = (entry.path(), to.join(entry.file_name()), entry.file_type()?);
        if kind.is_symlink() {
            std::os::unix::fs::symlink(fs::read_link(source)?, target)?;
            continue;
        }
        if kind.is_dir() {
            fs::create_dir(&target)?
        } else {
            fs::write(&target, "")?
        }
        mount::mount_bind_recursive(source, target)?;
    }
    Ok(())
}
