//! The Nix daemon protocol, versions 1.10 to 1.38, over any byte stream.
//!
//! A value that can be sent implements [`Wire`](wire::Wire). Each request in [`operations`] names
//! its response. A [`Client`] sends them, and [`serve`] passes them to a [`Handler`].
//!
//! ```
//! use narfs_protocol::operations::IsValidPath;
//! use narfs_protocol::values::RemoteError;
//! use narfs_protocol::{Call, Client, Handler, ServerOptions, Version, serve};
//!
//! struct OnlyHello;
//!
//! impl Handler for OnlyHello {
//!     async fn is_valid_path(&self, request: IsValidPath, _: &mut Call<'_>) -> Result<bool, RemoteError> {
//!         Ok(request.path.name() == "hello")
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (near, far) = tokio::io::duplex(4096);
//! let (input, output) = tokio::io::split(far);
//! tokio::spawn(async { serve(input, output, &OnlyHello, &ServerOptions::default()).await });
//!
//! let (input, output) = tokio::io::split(near);
//! let mut client = Client::connect(input, output, Version::NEWEST).await?;
//! let path = "/nix/store/22lrzcnq9ch2f3sz8d2idrm9gn72vcy2-hello".parse()?;
//! assert!(client.call(&IsValidPath { path }).await?);
//! # Ok(()) }
//! ```

#[macro_use]
pub mod wire;

mod client;
mod error;
mod handshake;
pub mod operations;
mod server;
pub mod streams;
pub mod values;
mod version;

pub use client::{Client, NarDownload};
pub use error::Error;
pub use handshake::ServerGreeting;
pub use operations::Handler;
pub use server::{Call, ServerOptions, serve};
pub use version::Version;
