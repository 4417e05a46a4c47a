use std::path::PathBuf;

use anyhow::Result;
use narfs_cache::Cache;
use narfs_config::{Settings, builtin_stores};

/// Opens the cache. If its folder is read-only, what is fetched goes to `private_dir`.
pub fn cache(settings: &Settings, private_dir: Option<PathBuf>) -> Result<Cache> {
    let store = settings.store(&builtin_stores())?;
    let mut options = settings.cache_options();
    options.private_dir = private_dir;
    Ok(Cache::open(options, store)?)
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
    pub fn for_cache_of(settings: &Settings) -> Result<Self> {
        let dir = settings.cache_options().dir;
        let is_read_only =
            dir.exists() && rustix::fs::access(&dir, rustix::fs::Access::WRITE_OK).is_err();
        // If the folder cannot be made, the cache still serves what it has.
        let made = is_read_only.then(|| tempfile::Builder::new().prefix("narfs-").tempdir().ok());
        Ok(Self(made.flatten()))
    }

    pub fn path(&self) -> Option<PathBuf> {
        self.0.as_ref().map(|dir| dir.path().to_owned())
    }
}
