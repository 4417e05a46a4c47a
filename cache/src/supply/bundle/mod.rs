//! Bundles: one file with just what a job read. docs/formats.md specifies them.
//!
//! A bundle's bytes are kept apart from the entries, so nothing that wants a NAR can get them.

mod arrival;
mod format;
mod in_use;
mod open;
mod writer;

use std::path::PathBuf;
use std::{fmt, io};

use narfs_store_client::RemoteFile;
use narfs_types::{StorePath, Untrusted};

pub use format::check_bundle;
pub use in_use::{BundleUse, Bundles};
pub use writer::{BundleSize, BundleWriter};

/// Where a bundle is.
#[derive(Clone)]
#[non_exhaustive]
pub enum BundleLocation {
    /// On this machine, where it is trusted as a cache folder is.
    File(PathBuf),
    /// Behind a URL, so that it needs a trusted key's signature.
    Remote(RemoteFile),
}

impl fmt::Display for BundleLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(file) => write!(f, "the bundle {}", file.display()),
            Self::Remote(remote) => write!(f, "the bundle {remote}"),
        }
    }
}

/// Why a bundle cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BundleError {
    /// Its file or its download failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It ends early.
    #[error("it is cut short")]
    CutShort,
    /// It breaks the format in this way.
    #[error("it is damaged, or no bundle: {0}")]
    Invalid(&'static str),
    /// A later narfs wrote it.
    #[error("it has a newer format; upgrade narfs")]
    NewerFormat,
    /// It came from a URL, and has no signature.
    #[error("it is not signed; one from a URL must be written with `narfs bundle --secret-key`")]
    Unsigned,
    /// Its signature, or that of a path in it, does not count.
    #[error(transparent)]
    Untrusted(#[from] Untrusted),
    /// A key was to sign for this path, which nobody has checked.
    #[error("{0} was accepted without a check, so no key may sign for it")]
    Unchecked(StorePath),
    /// A path to put in it could not be fetched.
    #[error(transparent)]
    Fetch(#[from] crate::FetchError),
}
