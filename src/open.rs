use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use narfs_cache::{Cache, CacheOptions};
use narfs_config::{Settings, builtin_stores};
use narfs_store_client::{Chain, Store};

/// Opens the cache. If its folder is read-only, what is fetched goes to `private_dir`.
pub fn cache(settings: &Settings, private_dir: Option<PathBuf>) -> Result<Cache> {
    cache_over(settings.store(&builtin_stores())?, settings, private_dir)
}

/// The same, with one more store that is asked first.
pub fn cache_behind(
    first: Arc<dyn Store>,
    settings: &Settings,
    private_dir: Option<PathBuf>,
) -> Result<Cache> {
    let members = [first].into_iter().chain(settings.store(&builtin_stores())?).collect();
    cache_over(Some(Arc::new(Chain::new(members))), settings, private_dir)
}

fn cache_over(
    store: Option<Arc<dyn Store>>,
    settings: &Settings,
    private_dir: Option<PathBuf>,
) -> Result<Cache> {
    let mut options = settings.cache_options();
    options.private_dir = private_dir;
    cache_with(options, store)
}

pub fn cache_with(options: CacheOptions, store: Option<Arc<dyn Store>>) -> Result<Cache> {
    narfs_sys::tune_allocator(options.memory_limit);
    Ok(Cache::open(options, store)?)
}

pub fn without_sources(settings: &Settings) -> Result<Cache> {
    cache_over(None, settings, None)
}

/// Opens the cache with no sources, and creates and changes nothing.
pub fn as_it_is(settings: &Settings) -> Result<Cache> {
    let mut options = settings.cache_options();
    options.read_only = true;
    Ok(Cache::open(options, None)?)
}

pub fn is_read_only(dir: &Path) -> bool {
    dir.exists() && rustix::fs::access(dir, rustix::fs::Access::WRITE_OK).is_err()
}

/// Fails unless the cache's folder is writable.
pub fn writable(cache: Cache) -> Result<Cache> {
    anyhow::ensure!(
        cache.is_writable(),
        "the cache folder {} is read-only; choose another with --cache-dir",
        cache.dir().display()
    );
    Ok(cache)
}

/// A temporary folder for fetched paths, which is made only if the cache is read-only. Dropping
/// this value removes it.
pub struct PrivateDir(Option<tempfile::TempDir>);

impl PrivateDir {
    pub fn for_cache_of(settings: &Settings) -> Self {
        let is_read_only = is_read_only(&settings.cache_options().dir);
        // If the folder cannot be made, the cache still serves what it has.
        let made = is_read_only.then(|| tempfile::Builder::new().prefix("narfs-").tempdir().ok());
        Self(made.flatten())
    }

    pub fn path(&self) -> Option<PathBuf> {
        self.0.as_ref().map(|dir| dir.path().to_owned())
    }
}
