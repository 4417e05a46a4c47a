use std::io;
use std::path::PathBuf;

/// Why a path cannot be had.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FetchError {
    /// Every source said that it has no such path.
    #[error("no configured store has {0}")]
    NotFound(String),
    /// The path may well exist. The cache has logged this, and will try afresh next time.
    #[error("cannot fetch {path}: {cause}")]
    Failed {
        /// The path, or its hash part.
        path: String,
        /// Each source that failed, and why.
        cause: String,
    },
}

/// Why a cache folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FolderError {
    /// It cannot be read or set up.
    #[error("cannot use the cache folder {0}: {1}; choose another with --cache-dir")]
    Io(PathBuf, io::Error),
    /// A later narfs wrote it.
    #[error(
        "the cache folder {0} has format {1}, which is newer than this narfs; upgrade narfs, or choose another with --cache-dir"
    )]
    NewerFormat(PathBuf, u64),
    /// Others could plant entries in it.
    #[error(
        "the cache folder {0} is writable by others, who could plant files in it; run `chmod -R o-w` on it"
    )]
    WritableByOthers(PathBuf),
    /// It holds files that eviction must not come near.
    #[error("{0} is not empty, and is no narfs cache; choose an empty folder with --cache-dir")]
    Foreign(PathBuf),
}
