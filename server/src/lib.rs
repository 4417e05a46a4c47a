//! Answers the Nix daemon protocol from a cache, so that stock Nix can use a lazy store.
//!
//! A [`Server`] answers queries, and passes uploads to an [`Uploader`] if it has one.
//!
//! ```
//! use std::sync::Arc;
//!
//! use narfs_cache::{Cache, CacheOptions};
//! use narfs_protocol::{Client, Version};
//! use narfs_server::{Limits, Server, Uploader};
//! use narfs_types::TrustPolicy;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! let options = CacheOptions::new(dir.path().into(), TrustPolicy::new(Vec::new()));
//! let cache = Cache::open(options, Some(Arc::new(narfs_store_client::Memory::default())))?;
//! let uploader = Uploader::new(cache.clone())?;
//! let added = uploader.add_content("hello", "text:sha256".parse()?, [].into(), &mut &b"hi"[..]).await?;
//!
//! let server = Server::new(cache, Some(uploader), Limits::default());
//! let ((input, output), far) = { let (near, far) = tokio::io::duplex(4096); (tokio::io::split(near), far) };
//! tokio::spawn(async move { let (input, output) = tokio::io::split(far); server.serve(input, output, true).await });
//! let mut client = Client::connect(input, output, Version::NEWEST).await?;
//! assert_eq!(client.path_info(&added.path).await?, Some(added));
//! # Ok(()) }
//! ```

mod derivation;
mod handler;
mod listener;
mod server;
mod upload;

pub use listener::{SocketFile, listen};
pub use server::{Limits, Server};
pub use upload::{UploadError, Uploader};
