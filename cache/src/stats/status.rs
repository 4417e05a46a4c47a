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
    /// Those, and the bytes of every other answer, such as narinfos and error pages.
    pub bytes_received: u64,
    /// The paths that were looked into by their listing, and have not been fetched since.
    pub downloads_saved_by_listings: u64,
    /// The bytes that those downloads would have taken.
    pub bytes_saved_by_listings: u64,
    /// The bytes that were not downloaded, since an earlier build in the cache gave them.
    pub bytes_saved_by_reuse: u64,
    /// The bytes of NARs, indexes and frames that were fetched ahead of need.
    pub bytes_guessed: u64,
    /// Those of them that belong to paths of which no program has read a file.
    pub bytes_guessed_unread: u64,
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
    /// The paths that took the most bytes, with what they were fetched for.
    pub costliest_fetches: Vec<FetchRecord>,
    /// How long the downloads took.
    pub download_times: DownloadTimes,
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
    /// False from a failure that concerns more than one path until its next good answer.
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

/// What one path has cost.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FetchRecord {
    /// The path.
    pub path: StorePath,
    /// The bytes of it that crossed the link.
    pub bytes: u64,
    /// The time that programs have waited for it.
    pub waiting_seconds: f64,
    /// The program whose wait brought the most of it, if any waited.
    pub program: Option<String>,
    /// The file in it that the program wanted.
    pub file: Option<String>,
}

/// A histogram of the time from a request for a NAR or for frames to its last byte.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DownloadTimes {
    /// How many downloads took at most each of [`BOUNDS`](Self::BOUNDS).
    pub at_most: [u64; 8],
    /// How many there were in all.
    pub count: u64,
    /// Their times, added up.
    pub seconds: f64,
}

impl DownloadTimes {
    /// The upper bounds of the buckets, in seconds.
    pub const BOUNDS: [f64; 8] = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0];

    pub(super) fn add(&mut self, seconds: f64) {
        (self.count, self.seconds) = (self.count + 1, self.seconds + seconds);
        for (count, bound) in self.at_most.iter_mut().zip(Self::BOUNDS) {
            *count += u64::from(seconds <= bound);
        }
    }
}
