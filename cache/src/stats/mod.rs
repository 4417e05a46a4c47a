//! The running record of what the cache does.

mod costs;
mod guesses;
mod status;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use narfs_store_client::Meter;
use narfs_types::{StorePath, StorePathHash};
use parking_lot::Mutex;

pub use status::{DownloadStatus, DownloadTimes, ErrorRecord, FetchRecord, SourceStatus, Status};

use crate::FetchError;
use crate::failure::Failure;
use costs::Costs;
use guesses::Guesses;

const KEPT_ERRORS: usize = 20;
const MAX_COUNTED_LISTINGS: usize = 1 << 16;

/// The running record behind a [`Status`].
#[derive(Default)]
pub struct Stats(Mutex<Record>);

#[derive(Default)]
struct Record {
    counts: Status,
    next_id: u64,
    downloads: BTreeMap<u64, (DownloadStatus, Meter)>,
    /// The path of each transfer under way, and when it began.
    transfers: HashMap<u64, (StorePath, Instant)>,
    costs: Costs,
    guesses: Guesses,
    /// When each caller that is waiting began to.
    waits: BTreeMap<u64, Instant>,
    /// The size of each download that a listing has spared so far.
    spared: HashMap<StorePathHash, u64>,
}

/// Shows a download, a transfer or a wait in the status for as long as it lives.
pub struct Shown {
    stats: Arc<Stats>,
    id: u64,
}

impl Drop for Shown {
    fn drop(&mut self) {
        let mut record = self.stats.0.lock();
        record.downloads.remove(&self.id);
        if let Some((path, start)) = record.transfers.remove(&self.id) {
            record.costs.end_transfer(&path, self.id);
            record.counts.download_times.add(start.elapsed().as_secs_f64());
        }
        if let Some(start) = record.waits.remove(&self.id) {
            record.counts.waiting_seconds += start.elapsed().as_secs_f64();
        }
    }
}

impl Stats {
    pub fn snapshot(&self) -> Status {
        let record = self.0.lock();
        let mut status = record.counts.clone();
        for (download, meter) in record.downloads.values() {
            status.downloads.push(DownloadStatus { bytes: meter.get(), ..download.clone() });
        }
        status.downloads_saved_by_listings = record.spared.len() as u64;
        status.bytes_saved_by_listings =
            record.spared.values().fold(0, |a, b| a.saturating_add(*b));
        status.costliest_fetches = record.costs.costliest();
        (status.bytes_guessed, status.bytes_guessed_unread) =
            record.guesses.totals(|path| record.costs.bytes_of(path));
        let waits = record.waits.values().map(|start| start.elapsed().as_secs_f64());
        status.waiting_seconds += waits.sum::<f64>();
        status
    }

    pub fn count(&self, change: impl FnOnce(&mut Status)) {
        change(&mut self.0.lock().counts);
    }

    pub fn note_listing(&self, hash: StorePathHash, download_size: u64) {
        let spared = &mut self.0.lock().spared;
        if spared.len() < MAX_COUNTED_LISTINGS {
            spared.insert(hash, download_size);
        }
    }

    pub fn note_guess(&self, path: &StorePath) {
        self.0.lock().guesses.note_guess(path, 0);
    }

    /// Notes a guess of `bytes`, if `is_cheap` allows it beside the bytes of those that are unread.
    pub fn reserve_for_guess(
        &self,
        path: &StorePath,
        bytes: u64,
        is_cheap: impl FnOnce(u64) -> bool,
    ) -> bool {
        let guesses = &mut self.0.lock().guesses;
        let is_allowed = is_cheap(guesses.expected_unread_bytes());
        if is_allowed {
            guesses.note_guess(path, bytes);
        }
        is_allowed
    }

    pub fn note_read(&self, hash: StorePathHash) {
        self.0.lock().guesses.note_read(hash);
    }

    pub fn note_fetch(&self, hash: StorePathHash) {
        let mut record = self.0.lock();
        record.counts.paths_fetched += 1;
        record.spared.remove(&hash);
    }

    /// Makes the error that a caller gets. Unless the path is absent, this logs its one line.
    pub fn report(&self, path: impl ToString, failure: Failure) -> FetchError {
        let is_news = matches!(failure, Failure::Failed(_));
        let error = failure.into_error(path);
        if is_news {
            let message = error.to_string().replace(char::is_control, " ");
            tracing::error!("{message}");
            let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
            let counts = &mut self.0.lock().counts;
            counts.failed_fetches += 1;
            if counts.errors.len() == KEPT_ERRORS {
                counts.errors.pop_front();
            }
            let message = message.chars().take(2000).collect();
            counts.errors.push_back(ErrorRecord { time, message });
        }
        error
    }

    /// Shows a download of `total` bytes, of which `meter` counts those that have arrived.
    pub fn begin_download(
        self: &Arc<Self>,
        path: &StorePath,
        source: &str,
        total: u64,
        meter: Meter,
    ) -> Shown {
        let status =
            DownloadStatus { path: path.clone(), source: source.to_owned(), bytes: 0, total };
        self.show(|record, id| drop(record.downloads.insert(id, (status, meter))))
    }

    /// Counts a request for a path, whose bytes on the link `received` counts.
    pub fn begin_transfer(self: &Arc<Self>, path: &StorePath, received: Meter) -> Shown {
        self.show(|record, id| {
            record.transfers.insert(id, (path.clone(), Instant::now()));
            record.costs.begin_transfer(path, id, received);
        })
    }

    pub fn note_wait(
        &self,
        path: &StorePath,
        time: Duration,
        cause: impl FnOnce() -> (String, String),
    ) {
        self.0.lock().costs.note_wait(path, time, cause);
    }

    pub fn begin_wait(self: &Arc<Self>) -> Shown {
        self.show(|record, id| _ = record.waits.insert(id, Instant::now()))
    }

    fn show(self: &Arc<Self>, insert: impl FnOnce(&mut Record, u64)) -> Shown {
        let mut record = self.0.lock();
        record.next_id += 1;
        let id = record.next_id;
        insert(&mut record, id);
        Shown { stats: self.clone(), id }
    }
}
