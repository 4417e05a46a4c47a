//! The fetcher brings NARs and frames from the resolver's candidates into the local store, when the
//! scheduler lets it.

mod ahead;
mod claims;
mod download;
mod first_frames;
mod flights;
mod frames;
mod listings;
mod paths;
mod programs;
mod read_pattern;
mod reading;
mod reuse;
mod run;
mod transfer;
mod write_through;

use std::sync::Arc;
use std::time::Duration;

use narfs_store_client::Backoff;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::CacheOptions;
use crate::blocking::blocking;
use crate::failure::Failure;
use crate::local::LocalStore;
use crate::policy::reuse::GuessRecord;
use crate::resolver::Resolver;
use crate::scheduler::Scheduler;
use crate::stats::Stats;
use ahead::Expected;
use flights::Flights;
use frames::Schedules;
use programs::Programs;
use read_pattern::ReadPattern;
use write_through::WriteThroughs;

const DESCRIPTOR_BACKOFF: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_secs(1));
const MAX_DESCRIPTOR_RETRIES: usize = 5;
/// They run in spare time, of which a busy machine has none.
const LONGEST_WAIT_FOR_CHECKS: Duration = Duration::from_secs(3);

pub struct Fetcher {
    local: Arc<LocalStore>,
    resolver: Arc<Resolver>,
    scheduler: Arc<Scheduler>,
    stats: Arc<Stats>,
    timeout: Duration,
    flights: Flights,
    expected: Expected,
    programs: Programs,
    schedules: Schedules,
    pattern: ReadPattern,
    guess_record: Mutex<GuessRecord>,
    /// A large listing takes several times its size while it is decoded.
    listing_decoders: Semaphore,
    write_throughs: WriteThroughs,
    /// Work that nobody waits for, but that should be over before the process is.
    unfinished: TaskTracker,
    /// Checks of entries that have all their frames. Whoever wants one whole can do that later.
    checks: TaskTracker,
}

impl Fetcher {
    pub fn new(
        local: Arc<LocalStore>,
        resolver: Arc<Resolver>,
        scheduler: Arc<Scheduler>,
        stats: Arc<Stats>,
        options: &CacheOptions,
    ) -> Arc<Self> {
        Arc::new(Self {
            local,
            resolver,
            scheduler,
            stats,
            timeout: options.timeout,
            flights: Flights::default(),
            expected: Expected::default(),
            programs: Programs::default(),
            schedules: Schedules::default(),
            pattern: ReadPattern::default(),
            guess_record: Mutex::default(),
            listing_decoders: Semaphore::new(2),
            write_throughs: WriteThroughs::new(options.secret_key.clone()),
            unfinished: TaskTracker::new(),
            checks: TaskTracker::new(),
        })
    }

    pub async fn close(&self) {
        self.unfinished.close();
        self.checks.close();
        let checks = tokio::time::timeout(LONGEST_WAIT_FOR_CHECKS, self.checks.wait());
        let _ = tokio::join!(self.unfinished.wait(), checks);
    }

    /// Repeats an attempt that failed for lack of descriptors, after freeing some.
    pub async fn with_descriptors<T, Attempt>(
        &self,
        mut attempt: impl FnMut() -> Attempt,
    ) -> Result<T, Failure>
    where
        Attempt: Future<Output = Result<T, Failure>>,
    {
        for pause in DESCRIPTOR_BACKOFF.pauses().take(MAX_DESCRIPTOR_RETRIES) {
            match attempt().await {
                Err(failure) if failure.lacked_descriptors() => {}
                result => return result,
            }
            self.local.run(LocalStore::free_descriptors).await;
            tokio::time::sleep(pause).await;
        }
        attempt().await
    }

    /// Runs `work` on a thread that may wait for the disk.
    async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let fetcher = self.clone();
        blocking(move || work(&fetcher)).await
    }
}
