use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_store_client::{Source, Store};
use narfs_types::{NarHash, SecretKey, StorePath, TrustPolicy};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use crate::disk::Folder;
use crate::fetch::Flights;
use crate::frames::Appetite;
use crate::housekeeping::Housekeeping;
use crate::infos::RecentInfos;
use crate::open_entries::OpenEntries;
use crate::sources::Sources;
use crate::stats::Stats;
use crate::{Entry, FetchError, FolderError, Status};

/// How to open a [`Cache`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CacheOptions {
    /// The folder. It is created if need be, and may be read-only.
    pub dir: PathBuf,
    /// Where fetched paths go if `dir` is read-only. The caller removes it afterwards.
    pub private_dir: Option<PathBuf>,
    /// The bound on the disk space of the entries.
    pub size_limit: u64,
    /// Whose word counts.
    pub policy: TrustPolicy,
    /// Signs what is written to a store.
    pub secret_key: Option<SecretKey>,
    /// How long another process's download may stand still before we start our own.
    pub timeout: Duration,
}

impl CacheOptions {
    /// The default bound: 10 GiB.
    pub const DEFAULT_SIZE_LIMIT: u64 = 10 << 30;

    /// The defaults.
    pub fn new(dir: PathBuf, policy: TrustPolicy) -> Self {
        let (size_limit, timeout) = (Self::DEFAULT_SIZE_LIMIT, Duration::from_secs(30));
        Self { dir, private_dir: None, size_limit, policy, secret_key: None, timeout }
    }
}

/// What exactly a caller wants.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Wanted {
    /// The path.
    pub path: StorePath,
    /// The build that was seen before. Two sources can hold different builds under one name.
    pub nar_hash: Option<NarHash>,
    /// Whether nobody is waiting for it, so that it gives way to those who are.
    pub in_background: bool,
    /// Whether a signed index is enough for now, so that [`Cache::read`] fetches what is read.
    pub in_part: bool,
}

impl From<StorePath> for Wanted {
    fn from(path: StorePath) -> Self {
        Self { path, nar_hash: None, in_background: false, in_part: false }
    }
}

/// A cache folder, and the store that fills it. Clones share everything.
#[derive(Clone)]
pub struct Cache(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub options: CacheOptions,
    /// The folder that takes new entries, then any that is only read.
    pub folders: Vec<Folder>,
    pub sources: Arc<Sources>,
    pub stats: Arc<Stats>,
    pub open: Mutex<OpenEntries>,
    pub recent_infos: Mutex<RecentInfos>,
    pub flights: Flights,
    pub appetite: Appetite,
    pub housekeeping: Housekeeping,
    /// Work that nobody waits for, but that should be over before the process is.
    pub unfinished: TaskTracker,
}

impl Cache {
    /// Opens the folder, and reads none of its entries. With no store, the cache is offline.
    pub fn open(options: CacheOptions, store: Option<Arc<dyn Store>>) -> Result<Self, FolderError> {
        let mut folders = vec![Folder::open(&options.dir)?];
        if let (false, Some(_), Some(private)) =
            (folders[0].is_writable, &store, &options.private_dir)
        {
            folders.insert(0, Folder::open(private)?);
        }
        let stats = Arc::new(Stats::default());
        Ok(Self(Arc::new(Shared {
            sources: Sources::new(store, options.policy.clone(), stats.clone()),
            options,
            folders,
            stats,
            open: Mutex::default(),
            recent_infos: Mutex::new(RecentInfos::unbounded()),
            flights: Flights::default(),
            appetite: Appetite::default(),
            housekeeping: Housekeeping::default(),
            unfinished: TaskTracker::new(),
        })))
    }

    /// The options that it was opened with.
    pub fn options(&self) -> &CacheOptions {
        &self.0.options
    }

    /// The folder that takes new entries.
    pub fn dir(&self) -> &Path {
        self.folder().dir()
    }

    /// Whether that folder can be written to.
    pub fn is_writable(&self) -> bool {
        self.folder().is_writable
    }

    /// The sources of its store, in the order in which they were configured.
    pub fn sources(&self) -> Vec<Arc<dyn Source>> {
        self.0.sources.all()
    }

    /// The entry, if it is open already. Never waits.
    pub fn peek(&self, path: &StorePath, nar_hash: Option<NarHash>) -> Option<Arc<Entry>> {
        let entry = self.0.open.lock().get(path.hash())?;
        let info = entry.info();
        (info.path == *path && nar_hash.is_none_or(|hash| hash == info.nar_hash)).then(|| {
            entry.touch();
            entry
        })
    }

    /// The entry of a path: from memory, from the folder, or from the first source that delivers.
    pub async fn get(&self, path: &StorePath) -> Result<Arc<Entry>, FetchError> {
        self.fetch(path.clone().into()).await
    }

    /// The same, with more said of what is wanted. Callers who want one path share one fetch.
    pub async fn fetch(&self, wanted: Wanted) -> Result<Arc<Entry>, FetchError> {
        if let Some(entry) = self
            .peek(&wanted.path, wanted.nar_hash)
            .filter(|it| wanted.in_part || it.partial().is_none())
        {
            return Ok(entry);
        }
        let start = Instant::now();
        let result = self.join_flight(&wanted).await;
        if !wanted.in_background {
            self.0.stats.counts.lock().waiting_seconds += start.elapsed().as_secs_f64();
        }
        result
    }

    /// What it has done and is doing.
    pub fn status(&self) -> Status {
        let cache_bytes = self.0.folders.iter().flat_map(Folder::usage).sum();
        Status { cache_bytes, cache_limit: self.0.options.size_limit, ..self.0.stats.snapshot() }
    }

    /// A file with no name, on the cache's disk if that can be written to.
    pub fn scratch_file(&self) -> std::io::Result<std::fs::File> {
        tempfile::tempfile_in(self.dir().join("tmp")).or_else(|_| tempfile::tempfile())
    }

    /// For a process that is about to end: finishes writing through, and removes unfinished downloads.
    pub async fn close(&self) {
        self.0.unfinished.close();
        self.0.unfinished.wait().await;
        self.folder().abandon_claims();
    }

    /// With no cause, the path is absent. Otherwise this is the one line that is logged.
    pub(crate) fn give_up(&self, path: impl ToString, causes: Vec<String>) -> FetchError {
        if causes.is_empty() {
            return FetchError::NotFound(path.to_string());
        }
        let error = FetchError::Failed { path: path.to_string(), cause: causes.join("; ") };
        self.0.stats.report(&error);
        error
    }

    pub(crate) fn folder(&self) -> &Folder {
        &self.0.folders[0]
    }

    /// Runs work that may wait for the disk.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let cache = self.clone();
        match tokio::task::spawn_blocking(move || work(&cache)).await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and will drop this task.
            Err(_) => std::future::pending().await,
        }
    }
}
