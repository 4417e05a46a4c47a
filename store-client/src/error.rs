use std::fmt::Display;
use std::io;
use std::time::Duration;

use rustix::io::Errno;

/// Why a source could not answer. It never means that a path is absent, and holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    message: String,
    is_transient: bool,
    is_damage: bool,
    concerns_one_file: bool,
    retry_after: Duration,
    shortage: Option<Shortage>,
}

/// Something of this machine that ran out. A source that fails for it is not at fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shortage {
    /// File descriptors.
    Descriptors,
    /// Disk space, or a quota.
    Space,
}

impl Shortage {
    /// The shortage behind an error or any of its causes.
    pub fn behind(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        std::iter::successors(Some(error), |error| error.source()).find_map(|cause| {
            let error = cause.downcast_ref::<io::Error>()?;
            match (Errno::from_io_error(error), error.kind()) {
                (Some(Errno::MFILE | Errno::NFILE), _) => Some(Self::Descriptors),
                (_, io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => Some(Self::Space),
                _ => Self::behind(error.get_ref()?),
            }
        })
    }
}

impl StoreError {
    /// A failure that may be over in a moment.
    pub fn transient(message: impl Display) -> Self {
        let message = message.to_string();
        Self {
            message,
            is_transient: true,
            is_damage: false,
            concerns_one_file: false,
            retry_after: Duration::ZERO,
            shortage: None,
        }
    }

    /// A failure that would only repeat itself.
    pub fn permanent(message: impl Display) -> Self {
        Self { is_transient: false, ..Self::transient(message) }
    }

    /// A file that was read whole, and is invalid.
    pub(crate) fn damage(message: impl Display) -> Self {
        Self { is_damage: true, ..Self::permanent(message).of_one_file() }
    }

    /// Whether a file was read whole and is invalid, so that writing over it loses nothing.
    pub fn is_damage(&self) -> bool {
        self.is_damage
    }

    /// Notes that the source did answer, and that only the file that was asked for is at fault.
    pub fn of_one_file(self) -> Self {
        Self { concerns_one_file: true, ..self }
    }

    /// Whether the source's other files may well be in order.
    pub fn concerns_one_file(&self) -> bool {
        self.concerns_one_file
    }

    /// Notes that the source asks for a pause before the next try.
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

    /// What ran out on this machine, if that is the cause.
    pub fn shortage(&self) -> Option<Shortage> {
        self.shortage
    }

    /// Notes the shortage behind `cause`, if there is one.
    pub(crate) fn caused_by(self, cause: &(dyn std::error::Error + 'static)) -> Self {
        Self { shortage: Shortage::behind(cause), ..self }
    }

    /// Puts what was being done in front of the message.
    pub fn context(self, doing: impl Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self::permanent(&error).caused_by(&error))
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
            Remote(_) => Self::permanent(error).of_one_file(),
            Unsupported { .. } => Self::permanent(error),
            // A daemon that loses a path midway sends its error where NAR bytes are due.
            _ => Self::transient(error),
        }
    }
}
