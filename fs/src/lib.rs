//! Shows a [`Cache`](narfs_cache::Cache) as a read-only Nix store. Knows nothing of networks or
//! signatures.
//!
//! A [`MountPoint`] gives a [`Connection`] to the kernel, and a [`Session`] answers on it. The
//! connection outlives any one session, which is how a [`Supervisor`] replaces a process that died.
//!
//! ```
//! use narfs_cache::{Cache, CacheOptions};
//! use narfs_fs::{MountPoint, Session, SessionOptions};
//! use narfs_types::TrustPolicy;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (cache_dir, store_dir) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! let options = CacheOptions::new(cache_dir.path().into(), TrustPolicy::new(Vec::new()));
//! let cache = Cache::open(options, None)?;
//!
//! let (mount, connection) = MountPoint::claim(store_dir.path())?.mount(false)?;
//! let session = Session::start(connection, cache, SessionOptions::default())?;
//! assert_eq!(std::fs::read_dir(store_dir.path())?.count(), 0);
//! mount.detach()?;
//! session.ended().await?;
//! # Ok(()) }
//! ```

mod callbacks;
mod kernel;
mod session;
mod supervisor;
mod tree;

pub use kernel::{
    Connection, MountError, MountPoint, Mounted, Restrictions, find_mount, open_device,
    read_status, remount, send_request, unmount,
};
pub use session::{RequestHandler, Session, SessionOptions, WaitObserver};
pub use supervisor::{Channel, Handover, Supervisor, SupervisorError, WorkerLink};

/// The name of the folder of guards in the root of a mount. The root does not list it.
pub const GUARD_DIR: &str = narfs_guard::GUARD_DIR;

/// The layer below the kernel's requests, for narfs's own crates and tests. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use fuser::{Errno, FileAttr, FileType};

    pub use crate::callbacks::{Client, ClientFinder};
    pub use crate::kernel::{MountEntry, ask_mount, narfs_device_at};
    pub use crate::supervisor::{End, Inheritance, Predecessor};
    pub use crate::tree::{DirectoryEntry, InodeTree, Kernel, OpenNode, ROOT, Read, TreeOptions};
}
