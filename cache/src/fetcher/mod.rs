//! The fetcher brings NARs and frames from the resolver's candidates into the local store, when the
//! scheduler lets it.

mod claims;
mod download;
mod flights;
mod frames;
mod paths;
mod read_pattern;
mod reading;
mod run;
mod transfer;
mod write_through;

use std::sync::Arc;
use std::time::Duration;

use narfs_store_client::Backoff;
use narfs_types::{PathInfo, StorePath, StorePathHash};
use tokio_util::task::TaskTracker;

use crate::CacheOptions;
use crate::blocking::blocking;
use crate::failure::Failure;
use crate::local::LocalStore;
use crate::resolver::Resolver;
use crate::scheduler::Scheduler;
use crate::stats::Stats;
use flights::Flights;
use frames::Schedules;
use read_pattern::ReadPattern;
use write_through::WriteThroughs;

/// A path with more references than this is a collection, of which little will be used.
const MAX_LOOKAHEAD_REFERENCES: usize = 64;
const DESCRIPTOR_BACKOFF: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_secs(1));
const MAX_DESCRIPTOR_RETRIES: usize = 5;

pub struct Fetcher {
    local: Arc<LocalStore>,
    resolver: Arc<Resolver>,
    scheduler: Arc<Scheduler>,
    stats: Arc<Stats>,
    timeout: Duration,
    flights: Flights,
    schedules: Schedules,
    pattern: ReadPattern,
    write_throughs: WriteThroughs,
    /// Work that nobody waits for, but that should be over before the process is.
    unfinished: TaskTracker,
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
            schedules: Schedules::default(),
            pattern: ReadPattern::default(),
            write_throughs: WriteThroughs::new(options.secret_key.clone()),
            unfinished: TaskTracker::new(),
        })
    }

    pub async fn close(&self) {
        self.unfinished.close();
        self.unfinished.wait().await;
    }

    /// Asks in the background about the references of `info`, since they tend to come next.
    pub fn look_ahead(&self, info: &PathInfo, with_indexes: bool) {
        if info.references.len() <= MAX_LOOKAHEAD_REFERENCES {
            self.ask_ahead(info.other_references(), with_indexes);
        }
    }

    /// Asks in the background about those of `paths` that the folder lacks.
    pub fn ask_ahead<'a>(&self, paths: impl Iterator<Item = &'a StorePath>, with_indexes: bool) {
        let mut hashes: Vec<StorePathHash> = paths.map(StorePath::hash).collect();
        if self.resolver.looks_ahead() && !hashes.is_empty() {
            let (local, resolver) = (self.local.clone(), self.resolver.clone());
            tokio::task::spawn_blocking(move || {
                hashes.retain(|&hash| !local.contains(hash));
                resolver.ask_ahead(hashes, with_indexes);
            });
        }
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
