use std::io;

/// Why an archive could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes break the format's rules.
    #[error("malformed NAR at byte {offset}: expected {expected}, found {found}")]
    Malformed {
        /// Where the offending word starts.
        offset: u64,
        /// What the format allows at that offset.
        expected: &'static str,
        /// What was found at that offset.
        found: String,
    },
    /// The input ended early.
    #[error("the NAR ends at byte {offset}, where {expected} was expected")]
    Truncated {
        /// The length of the input.
        offset: u64,
        /// What had to come next.
        expected: &'static str,
    },
    /// The index would outgrow [`MAX_INDEX_BYTES`](crate::MAX_INDEX_BYTES).
    #[error("the NAR has too many entries: its index would exceed 256 MiB")]
    TooManyEntries,
    /// A `.ls` listing describes no archive, for this reason.
    #[error("invalid listing: {0}")]
    Listing(String),
    /// The caller went on after an error, left a file half read, or wrote out of order.
    #[error("cannot go on with this NAR: {0}")]
    Misuse(&'static str),
    /// The input or output failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(error) => error,
            Error::Truncated { .. } => Self::new(io::ErrorKind::UnexpectedEof, error),
            _ => Self::new(io::ErrorKind::InvalidData, error),
        }
    }
}
