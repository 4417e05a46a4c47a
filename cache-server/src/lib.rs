//! A read-only Nix binary cache over HTTP, in front of other stores. It is internal to narfs, and its
//! API may change in any release.
//!
//! A path is served in one of two forms. The *plain* form is its uncompressed NAR, which is passed on
//! as it arrives. Once that has been verified, the cache writes it through to a store of *converted*
//! paths, and later clients get the compressed files from there. Each URL names its path and its
//! build, so a file that has gone can be made again.

mod answers;
mod connections;
mod content;
mod converted;
mod counters;
mod listings;
mod url;

pub use answers::Answers;
pub use connections::{Limits, serve};
pub use converted::{Converted, OwnFolder};
pub use url::Target;

/// A body is read in pieces of this length. Each connection holds at most one.
const CHUNK_LEN: u64 = 128 << 10;
