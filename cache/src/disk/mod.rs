//! The cache folder.
//!
//! ```text
//! format         "narfs-cache 1"
//! usage          the bytes that the entries take; its lock orders all changes to paths/
//! paths/<hash>   one entry (see `layout`); its mtime is its last known use
//! tmp/<hash>     a download under way; its lock says that the writer lives
//! pins/<hash>    a pinned path, then the rest of its closure, one a line
//! ```
//!
//! Nothing waits for `fsync`: checksums catch what a power cut damaged, when it is read.

mod claim;
mod entry;
mod folder;
mod layout;
mod partial;
mod pins;
mod usage;
mod writer;

pub use claim::Claim;
pub use entry::Entry;
pub use folder::Folder;
pub use layout::{Shape, Summary};
pub use partial::{IndexProof, Partial};
pub use usage::Stored;
pub use writer::EntryWriter;
