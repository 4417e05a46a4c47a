//! Makes a read-only folder writable by covering it with a tmpfs that shows its entries.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::mount::{self, MountFlags, OpenTreeFlags, UnmountFlags};

const OLD_ROOT: &str = "/.narfs-old-root";
/// The new root is mounted here until the pivot. Any existing folder would do.
const STAGING: &str = "/proc";
/// This name leads to what is mounted on the root, where `/` still leads below that.
const OVER_ROOT: &str = "/..";

/// A path to an open folder, which stays valid when the folder is mounted over.
pub fn descriptor_path(dir: &File) -> PathBuf {
    format!("/proc/self/fd/{}", dir.as_raw_fd()).into()
}

/// Covers `dir` with a tmpfs that shows its entries.
pub fn cover_with_tmpfs(dir: &Path) -> io::Result<()> {
    let original = File::open(dir);
    mount_tmpfs(dir)?;
    match original {
        // A user who may not list the folder loses nothing by that.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        original => mirror(&descriptor_path(&original?), dir),
    }
}

/// Covers `file` with a copy that has more at its end, and is kept as `copy`.
pub fn cover_with_copy(file: &Path, added: &[u8], copy: &Path) -> io::Result<()> {
    fs::create_dir_all(copy.parent().unwrap_or(copy))?;
    fs::write(copy, [&fs::read(file)?, added].concat())?;
    fs::set_permissions(copy, PermissionsExt::from_mode(0o444))?;
    mount::mount_bind(copy, file)?;
    make_read_only(file)
}

/// Replaces the root with a tmpfs that shows its entries.
pub fn replace_root() -> io::Result<()> {
    let working_dir = std::env::current_dir();
    let old_root = Path::new(STAGING).join(&OLD_ROOT[1..]);
    mount_tmpfs(Path::new(STAGING))?;
    fs::create_dir(&old_root)?;
    if rustix::process::pivot_root(STAGING, &old_root).is_ok() {
        mirror(Path::new(OLD_ROOT), Path::new("/"))?;
        mount::unmount(OLD_ROOT, UnmountFlags::DETACH)?;
        fs::remove_dir(OLD_ROOT)?;
    } else {
        // A container's profile or a root in RAM forbids the pivot. `chroot` is the second choice,
        // since it rules out Nix's own sandbox.
        mount::unmount(STAGING, UnmountFlags::DETACH)?;
        mount_tmpfs(Path::new("/"))?;
        mirror(Path::new("/"), Path::new(OVER_ROOT))?;
        rustix::process::chroot(OVER_ROOT)?;
    }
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
