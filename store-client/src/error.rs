use std::fmt::Display;
use std::io;
use std::time::Duration;

/// Why a source could not answer. It never means that a path is absent, and holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    message: String,
    is_transient: bool,
    retry_after: Duration,
}

impl StoreError {
    /// A failure that may be over in a moment.
    pub fn transient(message: impl Display) -> Self {
        Self { message: message.to_string(), is_transient: true, retry_after: Duration::ZERO }
    }

    /// A failure that would only repeat itself.
    pub fn permanent(message: impl Display) -> Self {
        Self { is_transient: false, ..Self::transient(message) }
    }

    /// The same failure, from a source that asks for a pause before the next try.
    pub fn with_retry_after(self, retry_after: Duration) -> Self {
        Self { retry_after, ..self }
    }

    /// The pause that the source asked for, or zero.
    pub fn retry_after(&self) -> Duration {
        self.retry_after
    }

    /// Whether it is worth trying again at once.
    pub fn is_transient(&self) -> bool {
        self.is_transient
    }

    /// The same failure, with what was being done in front.
    pub fn context(self, doing: impl Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::permanent)
    }
}

impl From<StoreError> for io::Error {
    fn from(error: StoreError) -> Self {
        Self::other(error)
    }
}

impl From<tokio::task::JoinError> for StoreError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::permanent(error)
    }
}

impl From<narfs_protocol::Error> for StoreError {
    fn from(error: narfs_protocol::Error) -> Self {
        use narfs_protocol::Error::{Remote, Unsupported};
        match error {
            Remote(_) | Unsupported { .. } => Self::permanent(error),
            // A daemon that loses a path midway sends its error where NAR bytes are due.
            _ => Self::transient(error),
        }
    }
}
