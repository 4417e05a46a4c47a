//! Why a path cannot be had, in the form that the parts pass among themselves.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use narfs_store_client::StoreError;
use narfs_types::{NarHash, Untrusted};

use crate::FetchError;

#[derive(Debug, Clone)]
pub enum Failure {
    /// Every source said that it has no such path.
    Absent,
    /// It was only guessed at, and is not worth its bytes or no longer wanted.
    Abandoned,
    /// The path may well exist.
    Failed(Causes),
}

/// One cause or more.
#[derive(Debug, Clone)]
pub struct Causes(Vec<Cause>);

#[derive(Debug, Clone, thiserror::Error)]
pub enum Cause {
    #[error("{0}: {1}")]
    Source(String, StoreError),
    /// The source has been found to give no answer, and so is hardly waited for.
    #[error("{0}: {1}")]
    SilentSource(String, StoreError),
    #[error("the cache: {0}")]
    UntrustedEntry(Untrusted),
    #[error("the cache: {0}")]
    UnreadableEntry(Arc<io::Error>),
    #[error("the cache folder {0}: {1}")]
    Folder(PathBuf, Arc<io::Error>),
    #[error("the cache has only a part of it")]
    OnlyAPart,
    #[error("the cache has only a part of it, and narfs is offline")]
    OnlyAPartOffline,
    #[error("the cache has only its info or its listing, and narfs is offline")]
    OnlyKnownOffline,
    #[error("its copy in the cache was damaged, and narfs is offline")]
    DamagedOffline,
    #[error("the cache lacks the bytes that are wanted, and narfs is offline")]
    InUseButOffline,
    #[error("it is in use, but has left the cache, and no store has it")]
    InUseButGone,
    #[error("{store}: it has another build, with NAR hash {offered}, where {in_use} is in use")]
    OtherBuild { store: String, offered: NarHash, in_use: NarHash },
    #[error("its NAR does not match the listing from {0}, which this mount has used")]
    FalseListing(String),
    #[error("it is neither in the bundle nor in the cache, and narfs is offline")]
    NotInBundle,
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        Self::UnreadableEntry(error.into())
    }
}

impl From<Cause> for Failure {
    fn from(cause: Cause) -> Self {
        Self::Failed(Causes(vec![cause]))
    }
}

impl Failure {
    /// Adds causes. Any cause at all means that the path is not known to be absent.
    pub fn and(self, more: impl IntoIterator<Item = Cause>) -> Self {
        more.into_iter().fold(self, |failure, cause| match failure {
            Self::Absent | Self::Abandoned => cause.into(),
            Self::Failed(Causes(mut causes)) => {
                causes.push(cause);
                Self::Failed(Causes(causes))
            }
        })
    }

    pub fn into_causes(self) -> Vec<Cause> {
        match self {
            Self::Absent | Self::Abandoned => Vec::new(),
            Self::Failed(Causes(causes)) => causes,
        }
    }

    /// Whether a source has the path, though in another build than the one that is wanted.
    pub fn met_other_build(&self) -> bool {
        let Self::Failed(Causes(causes)) = self else { return false };
        causes.iter().any(|cause| matches!(cause, Cause::OtherBuild { .. }))
    }

    /// Whether every source has answered, and none has the build that is wanted.
    pub fn shows_build_gone(&self) -> bool {
        match self {
            Self::Failed(Causes(all)) => {
                all.iter().all(|it| matches!(it, Cause::OtherBuild { .. }))
            }
            failure => matches!(failure, Self::Absent),
        }
    }

    pub fn met_silence(&self) -> bool {
        let Self::Failed(Causes(causes)) = self else { return false };
        causes.iter().any(|cause| matches!(cause, Cause::SilentSource(..)))
    }

    pub fn into_error(self, path: impl ToString) -> FetchError {
        match self {
            Self::Absent => FetchError::NotFound(path.to_string()),
            Self::Abandoned => FetchError::Failed {
                path: path.to_string(),
                cause: "it is no longer wanted".into(),
            },
            Self::Failed(causes) => {
                FetchError::Failed { path: path.to_string(), cause: causes.to_string() }
            }
        }
    }
}

impl fmt::Display for Causes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(Cause::to_string)).join("; "))
    }
}
