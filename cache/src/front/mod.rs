//! The public face of the parts. It passes each call to them, and joins their answers.

mod builds;
mod bundles;
mod closure;
mod folder;
mod infos;
mod reading;
mod replay;
mod views;

use std::sync::Arc;
use std::time::Duration;

use narfs_store_client::{Source, Store};
use narfs_types::{NarHash, StorePath};
use rustix::process::{Resource, getrlimit};

use bundles::BundleSlot;
use replay::ReachedPaths;

use crate::disk::Folder;
use crate::fetcher::Fetcher;
use crate::local::LocalStore;
use crate::policy::admission::Limits;
use crate::policy::budgets::Budgets;
use crate::resolver::{Beside, Resolver};
use crate::scheduler::Scheduler;
use crate::stats::Stats;
use crate::{CacheOptions, Entry, FetchError, FolderError, Status, Wanted};

/// A cache folder, and the store that fills it. Clones share everything.
#[derive(Clone)]
pub struct Cache {
    options: Arc<CacheOptions>,
    local: Arc<LocalStore>,
    resolver: Arc<Resolver>,
    fetcher: Arc<Fetcher>,
    stats: Arc<Stats>,
    bundle: Arc<BundleSlot>,
    reached: Arc<ReachedPaths>,
    outputs: Arc<builds::Outputs>,
    /// What this handle asks for beside each info.
    beside_infos: Beside,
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
        let resolver = Resolver::new(store, &options, &budgets);
        let scheduler = Scheduler::new(Limits {
            downloads: budgets.downloads,
            bytes: budgets.download_bytes,
            sources: resolver.all().len(),
        });
        let fetcher =
            Fetcher::new(local.clone(), resolver.clone(), scheduler, stats.clone(), &options);
        Ok(Self {
            options: Arc::new(options),
            local,
            resolver,
            fetcher,
            stats,
            bundle: Arc::new(BundleSlot::new(budgets.bundle_bytes)),
            reached: Arc::default(),
            outputs: Arc::default(),
            beside_infos: Beside::Nothing,
        })
    }

    /// The options that it was opened with.
    pub fn options(&self) -> &CacheOptions {
        &self.options
    }

    /// The sources of its store, in the order in which they were configured.
    pub fn sources(&self) -> Vec<Arc<dyn Source>> {
        self.resolver.all()
    }

    /// The entry, if it is open already. This counts as a use by a program. Never waits.
    pub fn peek(&self, path: &StorePath, nar_hash: Option<NarHash>) -> Option<Arc<Entry>> {
        self.local.peek(path, nar_hash).inspect(|_| self.local.note_use(path.hash()))
    }

    /// The entry of a path: from memory, from the folder, or from the first source that delivers.
    pub async fn get(&self, path: &StorePath) -> Result<Arc<Entry>, FetchError> {
        self.fetch(path.clone().into()).await
    }

    /// The same, with more said of what is wanted. Callers who want one path share one fetch.
    pub async fn fetch(&self, wanted: Wanted) -> Result<Arc<Entry>, FetchError> {
        self.fetcher.fetch(wanted).await
    }

    /// What it has done and is doing. Blocks.
    pub fn status(&self) -> Status {
        Status { cache_bytes: self.local.usage(), ..self.activity() }
    }

    /// The same, but `cache_bytes` is 0. Never waits.
    pub fn activity(&self) -> Status {
        let sources = self.resolver.statuses();
        Status {
            cache_limit: self.options.size_limit,
            bytes_downloaded: sources.iter().map(|source| source.bytes_downloaded).sum::<u64>()
                + self.bundle.meter.get(),
            sources,
            ..self.stats.snapshot()
        }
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
        self.resolver.recheck_sources();
    }

    /// Whether any source is healthy, or answers within `limit`. Offline, none need be.
    pub async fn can_fetch(&self, limit: Duration) -> bool {
        self.resolver.is_offline()
            || tokio::time::timeout(limit, self.resolver.has_working_source()).await == Ok(true)
    }

    /// Tidies up after crashes and a lowered bound, finishes the write-throughs of earlier
    /// processes, and then follows what other processes do to the folder. For long-lived users to
    /// spawn; it takes no CPU while nothing happens.
    pub async fn look_after_folder(self) {
        tokio::join!(self.fetcher.resume_write_throughs(), self.local.look_after());
    }

    /// For a process that is about to end: finishes writing through, and removes unfinished downloads.
    pub async fn close(&self) {
        self.fetcher.close().await;
        self.local.close().await;
    }
}
