//! Fetches a store path once, verifies it, and keeps it on disk within a bound.
//!
//! This is the only place that applies the trust policy. A [`Cache`] hands out an [`Entry`] only
//! for a path that is trusted and whole, and checks each block again as it is read.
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

mod cache;
mod closure;
mod disk;
mod error;
mod fetch;
mod frames;
mod housekeeping;
mod infos;
mod open_entries;
mod profile;
mod reading;
mod sources;
mod stats;
mod trust;
mod verify;

pub use cache::{Cache, CacheOptions, Wanted};
pub use disk::{Entry, Shape, Summary};
pub use error::{FetchError, FolderError};
pub use housekeeping::Listed;
pub use profile::{Profile, Recorder};
pub use stats::{DownloadStatus, ErrorRecord, SourceStatus, Status};
pub use verify::{Mismatch, NarCheck};
