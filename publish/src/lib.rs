//! Writes binary caches that narfs can read in part, and that stock Nix reads like any other.
//!
//! ```
//! use std::sync::Arc;
//!
//! use narfs_cache::{Cache, CacheOptions};
//! use narfs_store_client::{BinaryCache, Memory, SourceOptions};
//! use narfs_types::{NarHash, PathInfo, SecretKey, TrustPolicy};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let key: SecretKey = "example-1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA7aie8zrakLWKjqNAqbw1zZTIVdx3iQ6Y6wEihi1naKQ==".parse()?;
//! let mut nar = narfs_nar::Writer::new(Vec::new())?;
//! nar.file(b"", false, 2, &b"hi"[..])?;
//! let nar = nar.finish()?;
//! let path = "/nix/store/22lrzcnq9ch2f3sz8d2idrm9gn72vcy2-hi".parse()?;
//! let mut info = PathInfo::new(path, NarHash::of(&nar), nar.len() as u64);
//! info.sign(&key);
//! let source = Memory::default();
//! source.insert(info.clone(), nar.into());
//!
//! let dir = tempfile::tempdir()?;
//! let options = CacheOptions::new(dir.path().join("cache"), TrustPolicy::new(vec![key.public_key()]));
//! let cache = Cache::open(options, Some(Arc::new(source)))?;
//! let target = BinaryCache::folder(dir.path().join("published"), SourceOptions::default());
//! let closure = cache.closure(&[info.path]).await?;
//! let written = narfs_publish::publish(&cache, &target, &key, &closure, || {}).await?;
//! assert_eq!(written, 1);
//! # Ok(()) }
//! ```

mod closure;
mod compressor;
mod overlay;
mod path;

pub use closure::{lacking, publish};
pub use overlay::OverlayStore;

/// Why publishing stopped. What was published until then is whole, and a new run skips it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PublishError {
    /// The target takes no writes.
    #[error("{0} cannot be written to; publish to a file:// or s3:// cache")]
    ReadOnly(String),
    /// The database of this overlay folder cannot be read, for this reason.
    #[error("cannot read what was built in {0}: {1}; name a folder of `narfs run --overlay`")]
    Overlay(std::path::PathBuf, String),
    /// A path could not be fetched.
    #[error(transparent)]
    Fetch(#[from] narfs_cache::FetchError),
    /// A path could not be compressed or written.
    #[error("cannot publish {0}: {1}")]
    Write(narfs_types::StorePath, narfs_store_client::StoreError),
}
