//! Path info without the NAR.

use lru::LruCache;
use narfs_types::{Grounds, PathInfo, StorePath, StorePathHash};

use crate::{Cache, FetchError};

const MAX_RECENT_INFOS: usize = 16 << 10;

/// Infos from the folder that have been judged, which spares a read and a signature check.
pub type RecentInfos = LruCache<StorePathHash, PathInfo>;

impl Cache {
    /// Trusted info of a path. Its NAR is fetched only if the content is its only proof.
    pub async fn info(&self, path: &StorePath) -> Result<PathInfo, FetchError> {
        named(path, self.resolve(path.hash(), Some(path)).await?)
    }

    /// The same, for the path that has this hash part.
    pub async fn info_by_hash(&self, hash: StorePathHash) -> Result<PathInfo, FetchError> {
        self.resolve(hash, None).await
    }

    /// The same, but only if a source has the path: an entry, which may be evicted, does not count.
    pub async fn stored_info(&self, path: &StorePath) -> Result<PathInfo, FetchError> {
        named(path, self.ask_sources(path.hash(), Some(path), Vec::new()).await?)
    }

    /// Forgets what sources said of a path, after it was added to one.
    pub fn forget_answers(&self, path: &StorePath) {
        self.0.sources.forget(path.hash());
    }

    async fn resolve(
        &self,
        hash: StorePathHash,
        path: Option<&StorePath>,
    ) -> Result<PathInfo, FetchError> {
        if let Some(entry) = self.0.open.lock().get(hash) {
            return Ok(entry.info().clone());
        } else if let Some(info) = self.0.recent_infos.lock().get(&hash) {
            return Ok(info.clone());
        }
        let mut refusals = Vec::new();
        for summary in self.0.folders.iter().map(|folder| folder.summary(hash)) {
            let summary = match summary {
                Ok(summary) => summary,
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                Err(error) => {
                    refusals.push(format!("the cache: {error}"));
                    continue;
                }
            };
            if let Err(untrusted) = self.judge(&summary) {
                refusals.push(format!("the cache: {untrusted}"));
                continue;
            }
            let mut recent = self.0.recent_infos.lock();
            if recent.len() == MAX_RECENT_INFOS {
                recent.pop_lru();
            }
            recent.put(hash, summary.info.clone());
            return Ok(summary.info);
        }
        self.ask_sources(hash, path, refusals).await
    }

    async fn ask_sources(
        &self,
        hash: StorePathHash,
        path: Option<&StorePath>,
        refusals: Vec<String>,
    ) -> Result<PathInfo, FetchError> {
        let mut search = self.0.sources.search(hash).await;
        let Some(found) = search.next().await else {
            let name = path.map_or(hash.to_string(), StorePath::to_string);
            return Err(self.give_up(name, [search.failures(), refusals].concat()));
        };
        let info = found.info();
        if found.grounds == Grounds::ContentAddress && path.is_none_or(|path| *path == info.path) {
            return Ok(self.get(&info.path).await?.info().clone());
        }
        // Whoever asks about a path tends to ask about its references next.
        self.0.sources.look_ahead(info, false, |path| !self.contains(path));
        Ok(info.clone())
    }
}

fn named(path: &StorePath, info: PathInfo) -> Result<PathInfo, FetchError> {
    if info.path == *path { Ok(info) } else { Err(FetchError::NotFound(path.to_string())) }
}
