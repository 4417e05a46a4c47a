//! The sources of store paths. Nothing here judges trust or checks a NAR's hash: the cache does.
//!
//! A [`Source`] is one place that has paths. A [`Store`] is a source or a composition of them, and
//! gives the [`Route`]s to try, in order.
//!
//! ```
//! use std::sync::Arc;
//!
//! use narfs_store_client::{BinaryCache, Combined, Memory, SourceOptions, Store};
//!
//! # #[tokio::main] async fn main() {
//! let far = BinaryCache::folder("/srv/cache".into(), SourceOptions::default());
//! let store = Arc::new(Combined::new(Arc::new(Memory::default()), Arc::new(far)));
//! let routes = store.routes().await;
//! assert_eq!(routes[1].source.name(), "file:///srv/cache");
//! assert_eq!(routes[1].copy_to[0].name(), "memory://");
//! # }
//! ```

mod backoff;
mod binary_cache;
mod composite;
mod daemon;
mod error;
mod files;
mod memory;
mod meter;
mod nar_file;
mod source;
mod store;

pub use backoff::{Backoff, Cooldown};
pub use binary_cache::{
    BinaryCache, Compression, Frame, FrameTable, RemoteFile, SignedIndex, StagedNar,
    UnsignedListing, Validators,
};
pub use composite::{Chain, Combined};
pub use daemon::{Daemon, DaemonAddress, SshOptions};
pub use error::{Shortage, StoreError};
pub use files::{HttpOptions, Netrc, S3Options};
pub use memory::Memory;
pub use meter::Meter;
pub use nar_file::{FilePart, NarFile, nar_chunks, nar_stream};
pub use source::{
    FileAccess, LocalNeed, MemoryBudget, NarStream, Offer, Source, SourceOptions, Writer,
};
pub use store::{Route, Store};
