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

mod blocking;
mod bundle;
mod disk;
mod error;
mod failure;
mod fetcher;
mod front;
mod listing;
mod local;
mod needs;
mod options;
mod policy;
mod profile;
mod rebuild;
mod resolver;
mod scheduler;
mod stats;
mod tree;
mod trust;
mod verify;
mod view;

pub use bundle::{BundleError, BundleLocation, BundleSize, BundledPath, check_bundle};
pub use disk::{Entry, Shape, Summary};
pub use error::{FetchError, FolderError};
pub use front::Cache;
pub use listing::Listing;
pub use local::{Listed, Spool};
pub use needs::Needs;
pub use options::{CacheOptions, Wanted};
pub use policy::listings::{Listings, Question};
pub use profile::{Profile, Recorder};
pub use stats::{DownloadStatus, DownloadTimes, ErrorRecord, FetchRecord, SourceStatus, Status};
pub use tree::{Tree, TreeDigest};
pub use verify::{Mismatch, NarCheck};
pub use view::View;
