//! Fetches a store path once, verifies it, and keeps it on disk within a bound.
//!
//! A [`Cache`] hands out an [`Entry`] only for a path that is trusted, and whose NAR or signed index
//! has been verified. Each block is checked again as it is read.
//!
//! ```
//! use narfs_cache::{Cache, CacheOptions, FetchError};
//! use narfs_types::TrustPolicy;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! let options = CacheOptions::new(dir.path().into(), TrustPolicy::new(Vec::new()));
//! let offline = Cache::open(options, None)?;
//! let path = "/nix/store/22lrzcnq9ch2f3sz8d2idrm9gn72vcy2-hello.txt".parse()?;
//! assert!(matches!(offline.get(&path).await, Err(FetchError::NotFound(_))));
//! # Ok(()) }
//! ```

mod disk;
mod error;
mod failure;
mod folder;
mod front;
mod needs;
mod options;
mod paths;
mod policy;
mod profile;
mod queue;
mod runs;
mod runtime;
mod sized_lru;
mod sources;
mod stats;
mod supply;
mod tree;
mod trust;
mod verify;
mod view;
mod write_through;

pub use disk::{Entry, Shape, Summary};
pub use error::{FetchError, FolderError};
pub use folder::{Listed, Spool};
pub use front::Cache;
pub use needs::Needs;
pub use options::{CacheOptions, Prefetch, Wanted};
pub use policy::listings::{Listings, Question};
pub use profile::{Profile, Recorder};
pub use stats::{DownloadStatus, DownloadTimes, ErrorRecord, FetchRecord, SourceStatus, Status};
pub use supply::bundle::{BundleError, BundleLocation, BundleSize, check_bundle};
pub use tree::{Tree, TreeDigest};
pub use verify::{Mismatch, NarCheck};
pub use view::{BundledPath, Listing, View};

/// What only narfs's own crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::front::{Fetched, Need, Relay, Want};
    pub use crate::paths::Shown;
    pub use crate::policy::link::Link;
    pub use crate::queue::{Allowance, Priority};
    pub use crate::runs::Runs;
    pub use crate::runtime::{blocking, simulate_on_this_thread};
    pub use crate::stats::Notice;
    pub use crate::supply::bundle::BundleUse;
    pub use crate::view::Evidence;
}
