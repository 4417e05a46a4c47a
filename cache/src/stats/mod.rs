//! The running record of what the cache does, for all its users and for each job.

mod costs;
mod status;

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use narfs_store_client::Meter;
use narfs_types::{PathInfo, StorePath, StorePathHash};
use parking_lot::Mutex;

pub use status::{DownloadStatus, DownloadTimes, ErrorRecord, FetchRecord, SourceStatus, Status};

use crate::FetchError;
use crate::failure::Failure;
use crate::runtime::{now, wall_time};
use costs::Costs;

const KEPT_ERRORS: usize = 20;
const MAX_COUNTED_LISTINGS: usize = 1 << 16;
/// A loader probes one path many times, so a silent source gets one line a path in this time.
const QUIET_FOR: Duration = Duration::from_secs(60);

/// What a job is told of the work that is done for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notice {
    /// A source has given an info that was asked for by itself.
    Queried,
    /// A path's whole NAR is about to be fetched.
    Download,
}

type Observer = Box<dyn Fn(Notice, &PathInfo) + Send + Sync>;

/// The running record behind a [`Status`].
#[derive(Default)]
pub struct Stats {
    record: Mutex<Record>,
    /// For a job, the cache's own record, which gets all that this one does.
    job: Option<(Arc<Stats>, Observer)>,
}

#[derive(Default)]
struct Record {
    counts: Status,
    /// What is under way, and when it began.
    activities: BTreeMap<u64, (Activity, Instant)>,
    costs: Costs,
    /// The size of each download that a listing has spared so far.
    spared: HashMap<StorePathHash, u64>,
    logged_at: HashMap<String, Instant>,
}

/// Something under way.
#[derive(Clone)]
pub enum Activity {
    /// A caller waits.
    Wait,
    /// A listing or a bundle arrives, whose bytes the meter counts.
    Arrival(Meter),
    /// A NAR, an index or frames arrive. `progress` counts towards the total of `shown`.
    Download { shown: DownloadStatus, progress: Meter, received: Meter, is_guess: bool },
}

/// Shows an activity in the status for as long as it lives.
pub struct Shown {
    stats: Arc<Stats>,
    id: u64,
}

impl Drop for Shown {
    fn drop(&mut self) {
        self.stats.change(|Record { activities, counts, costs, .. }| {
            let Some((activity, start)) = activities.remove(&self.id) else { return };
            activity.add_to(counts, costs, start);
            if let Activity::Download { .. } = activity {
                counts.download_times.add((now() - start).as_secs_f64());
            }
        });
    }
}

impl Activity {
    fn add_to(&self, counts: &mut Status, costs: &mut Costs, start: Instant) {
        match self {
            Self::Wait => counts.waiting_seconds += (now() - start).as_secs_f64(),
            Self::Arrival(received) => counts.bytes_downloaded += received.get(),
            Self::Download { shown, received, is_guess, .. } => {
                let (cost, bytes) = (costs.of(&shown.path), received.get());
                counts.bytes_downloaded += bytes;
                cost.bytes += bytes;
                cost.guessed_bytes += if *is_guess { bytes } else { 0 };
            }
        }
    }
}

impl Stats {
    pub fn for_job(self: &Arc<Self>, observer: Observer) -> Arc<Self> {
        let total = self.job.as_ref().map_or(self, |(total, _)| total);
        Arc::new(Self { record: Mutex::default(), job: Some((total.clone(), observer)) })
    }

    pub fn is_of_a_job(&self) -> bool {
        self.job.is_some()
    }

    fn change(&self, mut change: impl FnMut(&mut Record)) {
        change(&mut self.record.lock());
        if let Some((total, _)) = &self.job {
            change(&mut total.record.lock());
        }
    }

    pub fn snapshot(&self) -> Status {
        let record = self.record.lock();
        let (mut status, mut costs) = (record.counts.clone(), record.costs.clone());
        for (activity, start) in record.activities.values() {
            activity.add_to(&mut status, &mut costs, *start);
            if let Activity::Download { shown, progress, .. } = activity {
                status.downloads.push(DownloadStatus { bytes: progress.get(), ..shown.clone() });
            }
        }
        status.downloads_saved_by_listings = record.spared.len() as u64;
        status.bytes_saved_by_listings =
            record.spared.values().fold(0, |a, b| a.saturating_add(*b));
        drop(record);
        costs.fill_in(&mut status);
        status
    }

    pub fn count(&self, change: impl Fn(&mut Status)) {
        self.change(|record| change(&mut record.counts));
    }

    pub fn begin(self: &Arc<Self>, activity: Activity) -> Shown {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        self.change(|record| drop(record.activities.insert(id, (activity.clone(), now()))));
        Shown { stats: self.clone(), id }
    }

    pub fn announce(&self, notice: Notice, info: &PathInfo) {
        if let Some((_, observer)) = &self.job {
            observer(notice, info);
        }
    }

    pub fn note_listing(&self, hash: StorePathHash, download_size: u64) {
        self.change(|Record { spared, .. }| {
            if spared.len() < MAX_COUNTED_LISTINGS {
                spared.insert(hash, download_size);
            }
        });
    }

    pub fn note_read(&self, path: &StorePath) {
        self.change(|record| record.costs.of(path).is_read = true);
    }

    /// Counts a path as fetched. With `is_more`, it has only got more frames, and counts once.
    pub fn note_fetch(&self, path: &StorePath, is_more: bool) {
        self.change(|record| {
            let was_counted =
                std::mem::replace(&mut record.costs.of(path).is_counted_as_fetched, true);
            record.counts.paths_fetched += u64::from(!(is_more && was_counted));
            record.spared.remove(&path.hash());
        });
    }

    pub fn note_wait(
        &self,
        path: &StorePath,
        time: Duration,
        cause: impl FnOnce() -> (String, String),
    ) {
        let cause = LazyCell::new(cause);
        self.change(|Record { activities, costs, .. }| {
            let under_way = activities.values().map(|(activity, _)| match activity {
                Activity::Download { shown, received, .. } if shown.path == *path => received.get(),
                _ => 0,
            });
            costs.note_wait(path, time, under_way.sum(), || cause.clone());
        });
    }

    /// Makes the error that a caller gets. Unless the path is absent, this logs its one line.
    pub fn report(&self, path: impl ToString, failure: Failure) -> FetchError {
        let (is_failure, is_silence) =
            (matches!(failure, Failure::Failed(_)), failure.met_silence());
        let error = failure.into_error(path);
        if is_failure {
            let message = error.to_string().replace(char::is_control, " ");
            let (kept, mut is_news) = (String::from_iter(message.chars().take(2000)), false);
            self.change(|record| is_news = record.note_error(kept.clone(), is_silence));
            if is_news {
                tracing::error!("{message}");
            }
        }
        error
    }
}

impl Record {
    /// Says whether the error is news.
    fn note_error(&mut self, message: String, is_silence: bool) -> bool {
        self.counts.failed_fetches += 1;
        if is_silence && self.logged_at.get(&message).is_some_and(|at| now() - *at < QUIET_FOR) {
            return false;
        }
        let errors = &mut self.counts.errors;
        if errors.len() == KEPT_ERRORS {
            self.logged_at.remove(&errors[0].message);
            errors.pop_front();
        }
        self.logged_at.insert(message.clone(), now());
        let time = humantime::format_rfc3339_seconds(wall_time()).to_string();
        errors.push_back(ErrorRecord { time, message });
        true
    }
}
