//! The cache folder.
//!
//! ```text
//! format         "narfs-cache 1"
//! identity       tells the folder from a copy of it, whose holes and usage need an audit
//! usage          the bytes that the entries take; its lock orders all changes to paths/
//! paths/<hash>   one entry (see `layout`); its mtime is its last known use
//! names          a memo of the entries' names
//! used/<hash>    stands in for that mtime where the entry's file must not be touched
//! listings/<hash>   the info of a path that has no entry, and its unsigned tree if it has one;
//!                its mtime is when its source was last asked about the path
//! tmp/<hash>     a download under way; its lock says that the writer lives
//! pins/<hash>    a pinned path, then the rest of its closure, one a line
//! holds/<any>    the paths that one process holds or has reserved; its lock says that it lives
//! packages/<any> an index of package names
//! outbox/<any>   a write-through that is not finished
//! ```
//!
//! Only pins and package indexes wait for `fsync`. Checksums catch what a power cut damaged, when it is read.

mod audit;
mod claim;
mod entry;
mod folder;
mod holds;
mod last_use;
mod layout;
mod listings;
mod locks;
mod names;
mod outbox;
mod package_tables;
mod partial;
mod pins;
mod usage;
mod writer;

pub use claim::{Claim, Rival};
pub use entry::Entry;
pub use folder::{Folder, with_room};
pub use holds::HoldsFile;
pub use layout::{Shape, StoredInfo, Summary};
pub use listings::{ListedAs, ReadListing, StoredListing};
pub use outbox::QueuedCopy;
pub use partial::{FrameWriter, IndexProof};
pub use usage::Stored;
pub use writer::EntryWriter;
