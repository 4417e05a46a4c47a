//! The public face of the cache. It says on whose behalf a call is made, passes it to the parts, and
//! turns their failures into errors.

mod builds;
mod bundling;
mod closure;
mod deprecated;
mod folder;
mod infos;
mod jobs;
mod reading;
mod relay;
mod views;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use narfs_store_client::{Source, Store};
use narfs_types::{NarHash, StorePath};
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::sync::Semaphore;

pub use jobs::{Fetched, Need, Want};
pub use relay::Relay;

use crate::disk::Folder;
use crate::failure::Failure;
use crate::folder::LocalStore;
use crate::paths::Paths;
use crate::policy::admission::Limits;
use crate::policy::budgets::Budgets;
use crate::queue::{Queue, Requester};
use crate::sources::Sources;
use crate::stats::{Activity, Stats};
use crate::supply::Supply;
use crate::supply::bundle::BundleUse;
use crate::write_through::WriteThroughs;
use crate::{CacheOptions, Entry, FetchError, FolderError, Status, Wanted};

/// A cache folder, and the store that fills it. Clones share everything.
#[derive(Clone)]
pub struct Cache {
    options: Arc<CacheOptions>,
    local: Arc<LocalStore>,
    paths: Arc<Paths>,
    write_throughs: Arc<WriteThroughs>,
    outputs: Arc<builds::Outputs>,
    /// The bundle that belongs to no job.
    bundle: Arc<OnceLock<BundleUse>>,
    /// The figures of this handle's job, or else of the whole cache.
    stats: Arc<Stats>,
}

impl Cache {
    /// Opens the folder, and reads none of its entries. With no store, the cache is offline.
    pub fn open(options: CacheOptions, store: Option<Arc<dyn Store>>) -> Result<Self, FolderError> {
        let open = if options.read_only { Folder::open_read_only } else { Folder::open };
        let mut folders = vec![open(&options.dir)?];
        if let (false, Some(_), Some(private)) =
            (folders[0].is_writable, &store, &options.private_dir)
        {
            folders.insert(0, Folder::open(private)?);
        }
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let budgets = Budgets::new(options.memory_limit, descriptors);
        let stats = Arc::new(Stats::default());
        let local = LocalStore::new(folders, &options, &budgets, stats.clone());
        let closer = local.clone();
        let sources = Sources::new(store, &options, &budgets, move || closer.free_descriptors());
        let (requests, bytes) = (budgets.downloads, budgets.download_bytes);
        let write_throughs = Arc::new_cyclic(|write_throughs: &Weak<WriteThroughs>| {
            let write_throughs = write_throughs.clone();
            let supply = Supply {
                local: local.clone(),
                downloads: Queue::new(Limits { requests, bytes, sources: sources.all().len() }),
                sources,
                tree_decoders: Semaphore::new(budgets.tree_decoders),
                listings: options.listings,
                reuse: Mutex::default(),
                arrivals: Default::default(),
                on_entry: Box::new(move |route, info| {
                    write_throughs.upgrade().inspect(|it| it.queue(route, info));
                }),
            };
            let paths = Paths::new(supply.into(), budgets.bundle_bytes);
            WriteThroughs::new(paths.into(), stats.clone(), options.secret_key.clone())
        });
        let (paths, outputs, bundle) =
            (write_throughs.paths.clone(), Arc::default(), Arc::default());
        Ok(Self { options: options.into(), local, paths, write_throughs, outputs, bundle, stats })
    }

    /// The options that it was opened with.
    pub fn options(&self) -> &CacheOptions {
        &self.options
    }

    /// The sources of its store, in the order in which they were configured.
    pub fn sources(&self) -> Vec<Arc<dyn Source>> {
        self.paths.sources().all().iter().map(|it| it.source.clone()).collect()
    }

    /// The entry, if it is open already. This counts as a use by a program. Never waits.
    pub fn peek(&self, path: &StorePath, nar_hash: Option<NarHash>) -> Option<Arc<Entry>> {
        self.local.peek(path, nar_hash).inspect(|_| self.local.note_demand(path.hash(), true))
    }

    /// The entry of a path: from memory, from the folder, or from the first source that delivers.
    pub async fn get(&self, path: &StorePath) -> Result<Arc<Entry>, FetchError> {
        self.fetch(path.clone().into()).await
    }

    /// The same, with more said of what is wanted. Callers who want one path share one fetch.
    pub async fn fetch(&self, wanted: Wanted) -> Result<Arc<Entry>, FetchError> {
        let by = Requester::demand(&self.stats, !wanted.in_background);
        self.answer(&wanted, self.paths.entry(&wanted, &by)).await
    }

    fn waiter(&self) -> Requester {
        Requester::demand(&self.stats, true)
    }

    /// Counts the wait for a demand, and reports its failure.
    async fn answer<T>(
        &self,
        wanted: &Wanted,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, FetchError> {
        let _wait = (!wanted.in_background).then(|| self.stats.begin(Activity::Wait));
        work.await.map_err(|failure| match wanted.nar_hash {
            Some(_) => self.stats.report(&wanted.path, self.paths.of_a_build_in_use(failure)),
            None => self.stats.report(&wanted.path, failure),
        })
    }

    /// An error in words for the user. Offline, no source has been asked about an absent path.
    #[doc(hidden)]
    pub fn explain(&self, error: &FetchError) -> String {
        match error {
            FetchError::NotFound(path) if self.paths.sources().is_offline() => {
                format!("{path} is not in the cache, and narfs is offline")
            }
            error => error.to_string(),
        }
    }

    /// What it has done and is doing. Blocks.
    pub fn status(&self) -> Status {
        Status { cache_bytes: self.local.usage(), ..self.activity() }
    }

    /// The same, but `cache_bytes` is 0. Never waits.
    pub fn activity(&self) -> Status {
        let (mut status, sources) = (self.stats.snapshot(), self.paths.sources().all());
        status.cache_limit = self.options.size_limit;
        status.sources = sources.iter().map(|source| source.status()).collect();
        status.bytes_received = status.bytes_downloaded;
        if !self.stats.is_of_a_job() {
            let metered = status.sources.iter().map(|source| source.bytes_downloaded);
            status.bytes_downloaded = metered.sum::<u64>() + self.paths.bundles.meter.get();
            let unmetered = sources.iter().map(|it| it.source.unmetered_bytes());
            status.bytes_received = status.bytes_downloaded + unmetered.sum::<u64>();
        }
        status
    }

    /// Notes that a program has waited for a path. `cause` gives the names of the program and of
    /// the file that it wanted, and is called only if they are kept. Never waits.
    pub fn note_wait(
        &self,
        path: &StorePath,
        time: Duration,
        cause: impl FnOnce() -> (String, String),
    ) {
        self.stats.note_wait(path, time, cause);
    }

    /// Asks each source for a path that cannot exist, and notes its health. Until it has answered,
    /// it does not count as healthy.
    pub fn recheck_sources(&self) {
        self.paths.sources().recheck();
    }

    /// Whether any source is healthy, or answers within `limit`. Offline, none need be.
    pub async fn can_fetch(&self, limit: Duration) -> bool {
        let sources = self.paths.sources();
        sources.is_offline()
            || tokio::time::timeout(limit, sources.has_working_one()).await == Ok(true)
    }

    /// Tidies up after crashes and a lowered bound, finishes the write-throughs of earlier
    /// processes, and then follows what other processes do to the folder. For long-lived users to
    /// spawn; it takes no CPU while nothing happens.
    pub async fn look_after_folder(self) {
        tokio::join!(self.write_throughs.resume(), self.local.look_after());
    }

    /// For a process that is about to end: finishes writing through, and removes unfinished downloads.
    pub async fn close(&self) {
        tokio::join!(self.write_throughs.close(), self.paths.checks.close());
        self.local.close().await;
    }
}
