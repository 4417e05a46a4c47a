//! The namespaces and the overlay of `narfs run`. This crate knows nothing of what is mounted in
//! them.
//!
//! [`Sandbox::enter`] gives this process a `/nix` of its own. Mount a store on
//! [`lazy_store`](Sandbox::lazy_store), then [`finish`](Sandbox::finish), and execute a command.
//!
//! ```
//! let dir = tempfile::tempdir()?;
//! let overlay = narfs_sandbox::Overlay::open(dir.path())?;
//! let variables = overlay.nix_environment();
//! assert!(variables.iter().any(|(name, value)| *name == "NIX_CONFIG" && value.contains("local-overlay")));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod account;
mod error;
mod namespace;
mod overlay;
mod root;
mod sandbox;
mod shared;
mod ssh;

pub use error::SandboxError;
pub use namespace::{enter_namespaces, needs_apparmor_profile};
pub use overlay::{Overlay, OverlayUse};
#[doc(hidden)]
pub use sandbox::{LAZY_STORES, lazy_store_of_this_sandbox, note_of_this_sandbox};
pub use sandbox::{SOCKET, Sandbox, host_store};
#[doc(hidden)]
pub use shared::SharedMount;
