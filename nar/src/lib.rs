//! The Nix archive format. This crate knows nothing of stores.
//!
//! ```text
//! nar       = "nix-archive-1" node
//! node      = "(" "type" (regular | symlink | directory) ")"
//! regular   = "regular" ["executable" ""] "contents" DATA
//! symlink   = "symlink" "target" TARGET
//! directory = "directory" {"entry" "(" "name" NAME "node" node ")"}
//! ```
//!
//! Each word is a 64-bit little-endian length, the bytes, and zeros up to a multiple of eight.
//!
//! [`Parser`] holds the rules and does no I/O. [`Reader`] drives it for blocking callers and
//! [`AsyncReader`] for async ones. [`Writer`] writes, and an [`Index`] finds files in a stored NAR.
//!
//! ```
//! use narfs_nar::{Item, Reader, Writer};
//!
//! let mut writer = Writer::new(Vec::new())?;
//! writer.open_directory(b"")?;
//! writer.file(b"greeting", false, 6, &b"hello\n"[..])?;
//! writer.close_directory()?;
//! let nar = writer.finish()?;
//!
//! let mut reader = Reader::new(&nar[..]);
//! let mut contents = Vec::new();
//! while let Some(entry) = reader.next_entry()? {
//!     if let Item::File(mut file) = entry.item {
//!         assert_eq!(entry.path, b"greeting");
//!         file.copy(&mut contents)?;
//!     }
//! }
//! assert_eq!(contents, b"hello\n");
//! # Ok::<(), narfs_nar::Error>(())
//! ```

mod async_reader;
mod error;
mod index;
mod index_builder;
mod listing;
mod pack;
mod parser;
mod reader;
mod rules;
mod writer;

pub use async_reader::AsyncReader;
pub use error::Error;
pub use index::{Index, Node, NodeKind};
pub use index_builder::{IndexBuilder, MAX_INDEX_BYTES};
pub use pack::pack;
pub use parser::{Event, Parser};
pub use reader::{Entry, FileReader, Item, Reader};
pub use rules::padding;
pub use writer::{Writer, around_file};
