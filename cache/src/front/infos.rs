//! Path info without the NAR.

use std::sync::Arc;

use narfs_types::{Grounds, PathInfo, StorePath, StorePathHash};

use crate::failure::{Cause, Failure};
use crate::local::LocalStore;
use crate::resolver::{Beside, Candidate};
use crate::{Cache, FetchError};

const MAX_ASKED_AHEAD: usize = 1024;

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

    /// Makes sure that a path is there and trusted, and keeps its info, so that the next process
    /// need not ask. Its tree follows in the background, and its NAR only if that is its proof.
    pub async fn check(&self, path: &StorePath) -> Result<(), FetchError> {
        let hash = path.hash();
        let refusals = match self.known_info(hash).await {
            Ok(info) => return named(path, info).map(drop),
            Err(refusals) => refusals,
        };
        let found = self.with_trees_ahead().find_offer(hash, Some(path), refusals).await?;
        named(path, found.info().clone())?;
        if found.grounds == Grounds::ContentAddress {
            return self.get(path).await.map(drop);
        }
        self.fetcher.keep_offer(found);
        Ok(())
    }

    /// Those of `paths` that still need a [`check`](Self::check), since the folder has no trusted
    /// info of them. This is much quicker than to check each one.
    pub async fn unchecked(&self, mut paths: Vec<StorePath>) -> Vec<StorePath> {
        let names =
            |info: Option<PathInfo>, path: &StorePath| info.is_some_and(|it| it.path == *path);
        paths.retain(|path| !names(self.local.peek_info(path.hash()), path));
        if paths.is_empty() {
            return paths;
        }
        let read = move |local: &LocalStore| {
            paths.retain(|path| !names(local.trusted_info(path.hash()).ok(), path));
            paths
        };
        self.local.run(read).await
    }

    /// Every trusted info that is at hand without asking a source. A path may come twice.
    pub async fn known_infos(&self) -> Vec<Arc<PathInfo>> {
        let mut infos = self.local.run(LocalStore::trusted_infos).await;
        infos.extend(self.resolver.remembered().into_iter().map(Arc::new));
        infos
    }

    /// Forgets what sources said of a path, after it was added to one.
    pub fn forget_answers(&self, path: &StorePath) {
        self.resolver.forget(path.hash());
    }

    async fn resolve(
        &self,
        hash: StorePathHash,
        path: Option<&StorePath>,
    ) -> Result<PathInfo, FetchError> {
        if let Some(info) = self.local.peek_info(hash) {
            return Ok(info);
        }
        match self.known_info(hash).await {
            Ok(info) => Ok(info),
            Err(refusals) => self.ask_sources(hash, path, refusals).await,
        }
    }

    /// The info from the folder or the bundle. Otherwise, the cause for each entry that was refused.
    pub(super) async fn known_info(&self, hash: StorePathHash) -> Result<PathInfo, Vec<Cause>> {
        match self.local.run(move |local| local.trusted_info(hash)).await {
            Err(refusals) => {
                self.bundle.get().await.and_then(|it| it.info(hash).cloned()).ok_or(refusals)
            }
            found => found,
        }
    }

    async fn find_offer(
        &self,
        hash: StorePathHash,
        path: Option<&StorePath>,
        refusals: Vec<Cause>,
    ) -> Result<Arc<Candidate>, FetchError> {
        let attempt = || async {
            let search = self.resolver.search(hash);
            let mut search = search.with_listings(self.beside_infos == Beside::Tree);
            search.next().await.ok_or_else(|| search.failure())
        };
        self.fetcher.with_descriptors(attempt).await.map_err(|failure: Failure| {
            let name = path.map_or(hash.to_string(), StorePath::to_string);
            self.stats.report(name, failure.and(refusals))
        })
    }

    async fn ask_sources(
        &self,
        hash: StorePathHash,
        path: Option<&StorePath>,
        refusals: Vec<Cause>,
    ) -> Result<PathInfo, FetchError> {
        let found = self.find_offer(hash, path, refusals).await?;
        let info = found.info();
        if found.grounds == Grounds::ContentAddress && path.is_none_or(|path| *path == info.path) {
            return Ok(self.get(&info.path).await?.info().clone());
        }
        match self.beside_infos {
            // Nix asks about a whole closure, one path after another.
            Beside::Tree => {
                self.fetcher.ask_ahead(info.other_references().take(MAX_ASKED_AHEAD), Beside::Tree)
            }
            beside => self.fetcher.look_ahead(info, beside),
        }
        Ok(info.clone())
    }
}

fn named(path: &StorePath, info: PathInfo) -> Result<PathInfo, FetchError> {
    if info.path == *path { Ok(info) } else { Err(FetchError::NotFound(path.to_string())) }
}
