//! One mount for many sandboxes.
//!
//! The mount lives in namespaces that have no process and no other mount, and that two descriptors
//! keep alive. A sandbox enters that user namespace for good, since the mount refuses all others,
//! and visits the mount namespace to take a copy of the mount.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::mount::UnmountFlags;

use crate::error::StepContext;
use crate::namespace::{enter, enter_user_namespace, unshare_mounts};
use crate::{SandboxError, root};

const STORE: &str = "store";

/// The namespaces that hold a shared mount. It ends once these and all copies of it are gone.
#[derive(Debug)]
pub struct SharedMount {
    user: OwnedFd,
    mounts: OwnedFd,
}

impl SharedMount {
    /// Moves this single-threaded process to new namespaces, and has `mount` mount a store on the
    /// folder that it is given. `staging` is any folder, and is covered meanwhile.
    ///
    /// Afterwards the process sees no other file, so it should pass the result on and end.
    pub fn create<T, E: From<SandboxError>>(
        staging: &Path,
        mount: impl FnOnce(&Path) -> Result<T, E>,
    ) -> Result<(Self, T), E> {
        crate::enter_namespaces()?;
        let prepare = || {
            let [user, mounts] =
                ["user", "mnt"].map(|it| File::open(format!("/proc/self/ns/{it}")));
            root::mount_tmpfs(staging)?;
            fs::create_dir(staging.join(STORE))?;
            io::Result::Ok(Self { user: user?.into(), mounts: mounts?.into() })
        };
        let shared = prepare().in_step("make room for a shared mount")?;
        let mounted = mount(&staging.join(STORE))?;
        // Copies of the host's mounts would keep their disks busy.
        let leave_host = || {
            std::env::set_current_dir(staging)?;
            rustix::process::pivot_root(".", ".")?;
            io::Result::Ok(rustix::mount::unmount(".", UnmountFlags::DETACH)?)
        };
        leave_host().in_step("set a shared mount apart")?;
        Ok((shared, mounted))
    }

    /// What another process needs for [`from_descriptors`](Self::from_descriptors).
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.user.as_fd(), self.mounts.as_fd()]
    }

    /// Takes copies of its [`descriptors`](Self::descriptors).
    pub fn from_descriptors([user, mounts]: [OwnedFd; 2]) -> Self {
        Self { user, mounts }
    }

    /// Whether this process could join one. It has to get back into its working folder.
    pub fn can_be_joined() -> bool {
        rustix::fs::access(".", rustix::fs::Access::EXEC_OK).is_ok()
    }

    /// Gives this single-threaded process a mount namespace of its own, with the same view as
    /// before, and returns a copy of the mount that is attached nowhere.
    pub(crate) fn join(&self) -> io::Result<OwnedFd> {
        enter_user_namespace(self.user.as_fd())?;
        unshare_mounts()?;
        let place = |name| rustix::fs::open(name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let (own, root, working_dir) = (File::open("/proc/self/ns/mnt")?, place("/")?, place(".")?);
        enter(self.mounts.as_fd())?;
        let copy = root::copy_mount(&PathBuf::from("/").join(STORE));
        enter(own.as_fd())?;
        rustix::process::fchdir(root)?;
        rustix::process::chroot(".")?;
        rustix::process::fchdir(working_dir)?;
        copy
    }
}
