use std::collections::VecDeque;

use narfs_types::StorePath;
use serde::{Deserialize, Serialize};

/// What a cache has done since this process opened it, and is doing.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The paths that were fetched.
    pub paths_fetched: u64,
    /// The bytes of NARs, indexes and listings that crossed the link, compressed where they were.
    pub bytes_downloaded: u64,
    /// The paths that were looked into by their listing, and have not been fetched since.
    pub downloads_saved_by_listings: u64,
    /// The bytes that those downloads would have taken.
    pub bytes_saved_by_listings: u64,
    /// The disk space that the entries take.
    pub cache_bytes: u64,
    /// The bound on that.
    pub cache_limit: u64,
    /// The entries that were evicted.
    pub evictions: u64,
    /// The fetches that failed for good.
    pub failed_fetches: u64,
    /// The time that callers have waited for paths and their contents, added up.
    pub waiting_seconds: f64,
    /// The downloads under way.
    pub downloads: Vec<DownloadStatus>,
    /// How each source is doing.
    pub sources: Vec<SourceStatus>,
    /// The latest errors, oldest first.
    pub errors: VecDeque<ErrorRecord>,
}

/// A download under way.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DownloadStatus {
    /// What is being fetched.
    pub path: StorePath,
    /// From where.
    pub source: String,
    /// The bytes of the NAR that have arrived.
    pub bytes: u64,
    /// The bytes that are to.
    pub total: u64,
}

/// How a source is doing.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceStatus {
    /// Its name.
    pub name: String,
    /// False from a failure until its next good answer.
    pub healthy: bool,
    /// The requests to it that failed, or whose answer was refused.
    pub errors: u64,
    /// Why the latest did.
    pub last_error: Option<String>,
    /// The bytes of NARs that came from it.
    pub bytes_downloaded: u64,
}

/// An error that a caller was given.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ErrorRecord {
    /// When, in RFC 3339.
    pub time: String,
    /// What was logged.
    pub message: String,
}
