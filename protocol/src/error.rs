use std::io;

use crate::Version;
use crate::values::RemoteError;

/// Why an exchange failed.
///
/// [`Client::is_spoiled`](crate::Client::is_spoiled) says whether the connection can be used again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The peer understood the request, and refused or failed it.
    #[error(transparent)]
    Remote(#[from] RemoteError),
    /// The peer's bytes break the protocol, or one of our limits.
    #[error("protocol error: {0}")]
    Protocol(String),
    /// The negotiated version cannot express an operation or a value.
    #[error("protocol {version} has no {what}")]
    Unsupported {
        /// The operation or value.
        what: &'static str,
        /// The negotiated version.
        version: Version,
    },
    /// The connection ended in the middle of an exchange.
    #[error("the connection was closed")]
    Closed,
    /// The connection failed.
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof if error.get_ref().is_none() => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

impl From<narfs_types::ParseError> for Error {
    fn from(error: narfs_types::ParseError) -> Self {
        Self::Protocol(error.to_string())
    }
}
