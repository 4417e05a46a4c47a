//! The bind mounts of the store.
//!
//! Nothing here sends the store a request. This process answers those itself, and a thread that
//! waited for one could keep it from dying.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use narfs_fs::internal::{MountEntry, narfs_device_at};
use rustix::mount::UnmountFlags;
use tonic::Status;

/// Every method blocks.
pub struct Volumes {
    store: PathBuf,
    device: String,
}

impl Volumes {
    /// `store` is the mount that this process serves, with symlinks resolved.
    pub fn new(store: PathBuf) -> io::Result<Self> {
        Ok(Self { device: narfs_device_at(&store)?.unwrap_or_default(), store })
    }

    /// Fails if someone has removed the store's mount, or put another on top.
    pub fn check_store(&self) -> Result<(), Status> {
        match MountEntry::at(&self.store)? {
            Some(entry) if entry.device == self.device => Ok(()),
            _ => Err(Status::unavailable(format!(
                "narfs is no longer mounted on {}",
                self.store.display()
            ))),
        }
    }

    pub fn publish(&mut self, target: &Path) -> Result<(), Status> {
        self.check_store()?;
        let target = resolved(target).map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                Status::failed_precondition("the parent of target_path is missing")
            }
            _ => failure(target, error),
        })?;
        match MountEntry::at(&target)? {
            Some(entry) if entry.device == self.device => return Ok(()),
            // A narfs that was killed has left its mount, which a restarted container must not get.
            _ => detach_all(&target, Status::already_exists)?,
        }
        match DirBuilder::new().mode(0o750).create(&target) {
            Err(_) if target.symlink_metadata().is_ok_and(|it| it.is_dir()) => {}
            made => made.map_err(|error| failure(&target, error))?,
        }
        // A bind mount keeps the store's flags, and the filesystem itself is read-only.
        rustix::mount::mount_bind(&self.store, &target).map_err(|errno| {
            let _ = fs::remove_dir(&target);
            failure(&target, errno.into())
        })
    }

    pub fn unpublish(&mut self, target: &Path) -> Result<(), Status> {
        let removed = match resolved(target) {
            Ok(target) if target == self.store => {
                return Err(Status::invalid_argument("target_path is the store's own mount"));
            }
            Ok(target) => {
                detach_all(&target, Status::failed_precondition)?;
                fs::remove_dir(target)
            }
            Err(error) => Err(error),
        };
        match removed {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failure(target, error)),
            _ => Ok(()),
        }
    }
}

/// Removes each narfs from `target`, and refuses to touch any other filesystem.
fn detach_all(target: &Path, refusal: fn(String) -> Status) -> Result<(), Status> {
    while let Some(entry) = MountEntry::at(target)? {
        if !entry.is_narfs {
            return Err(refusal(format!("another filesystem is mounted on {}", target.display())));
        }
        rustix::mount::unmount(target, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW)
            .map_err(|errno| failure(target, errno.into()))?;
    }
    Ok(())
}

/// The name that the mount table has for `target`.
fn resolved(target: &Path) -> io::Result<PathBuf> {
    let (parent, name) = target.parent().zip(target.file_name()).ok_or(ErrorKind::InvalidInput)?;
    Ok(parent.canonicalize()?.join(name))
}

fn failure(target: &Path, error: io::Error) -> Status {
    Status::internal(format!("{}: {error}", target.display()))
}
