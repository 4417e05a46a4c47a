//! Path info without the NAR.

use std::sync::Arc;

use narfs_types::{Grounds, PathInfo, StorePath, StorePathHash};

use crate::failure::{Cause, Failure};
use crate::folder::LocalStore;
use crate::paths::{StoredInfo, stored_info};
use crate::runtime::blocking;
use crate::stats::Notice;
use crate::supply::listings;
use crate::{Cache, FetchError};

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
        named(path, self.ask_sources(path.hash(), Some(path), (Vec::new(), None), false).await?)
    }

    /// Makes sure that a path is there and trusted, and keeps its info, so that the next process
    /// need not ask. Its NAR is fetched only if that is its proof.
    pub async fn check(&self, path: &StorePath) -> Result<(), FetchError> {
        let info = match self.paths.known_info(path.hash()).await {
            Ok(info) => info,
            Err((_, Some((info, true)))) => *info,
            Err(unknown) => self.ask_sources(path.hash(), Some(path), unknown, true).await?,
        };
        named(path, info).map(drop)
    }

    /// Those of `paths` that still need a [`check`](Self::check), since the folder has no trusted
    /// info of them. This is much quicker than to check each one.
    pub async fn unchecked(&self, mut paths: Vec<StorePath>) -> Vec<StorePath> {
        paths.retain(|path| self.local.peek_info(path.hash()).is_none_or(|it| it.path != *path));
        if paths.is_empty() {
            return paths;
        }
        let supply = self.paths.supply.clone();
        let is_known = move |path: &StorePath| match stored_info(&supply, path.hash()) {
            Ok(info) => info.path == *path,
            Err((_, Some((info, true)))) => info.path == *path,
            Err(_) => false,
        };
        blocking(move || paths.into_iter().filter(|path| !is_known(path)).collect()).await
    }

    /// Every trusted info that is at hand without asking a source. A path may come twice.
    pub async fn known_infos(&self) -> Vec<Arc<PathInfo>> {
        let mut infos = self.local.run(LocalStore::trusted_infos).await;
        infos.extend(self.paths.sources().remembered());
        infos
    }

    /// Forgets what sources said of a path, after it was added to one.
    pub fn forget_answers(&self, path: &StorePath) {
        let sources = self.paths.sources();
        sources.all().iter().for_each(|from| sources.forget(from, path.hash()));
    }

    /// Nix neither builds nor uploads a path that it hears is valid, so a stored info counts here
    /// only if no source can be asked.
    async fn resolve(
        &self,
        hash: StorePathHash,
        path: Option<&StorePath>,
    ) -> Result<PathInfo, FetchError> {
        match self.paths.known_info(hash).await {
            Ok(info) => Ok(info),
            Err(unknown) => {
                let info = self.ask_sources(hash, path, unknown, false).await;
                info.inspect(|info| self.stats.announce(Notice::Queried, info))
            }
        }
    }

    pub(super) async fn ask_sources(
        &self,
        hash: StorePathHash,
        path: Option<&StorePath>,
        (refusals, stored): (Vec<Cause>, StoredInfo),
        keeps_info: bool,
    ) -> Result<PathInfo, FetchError> {
        let is_offline = self.paths.sources().is_offline();
        let offer = match (self.paths.offer(hash, &self.waiter()).await, stored) {
            (Ok(offer), _) => offer,
            (Err(failure), Some((info, _)))
                if is_offline || !matches!(failure, Failure::Absent) =>
            {
                return Ok(*info);
            }
            (Err(failure), _) => {
                let name = path.map_or(hash.to_string(), StorePath::to_string);
                return Err(self.stats.report(name, failure.and(refusals)));
            }
        };
        let info = offer.info().clone();
        if offer.grounds == Grounds::ContentAddress && path.is_none_or(|path| *path == info.path) {
            return Ok(self.get(&info.path).await?.info().clone());
        } else if keeps_info && offer.grounds != Grounds::ContentAddress {
            let supply = self.paths.supply.clone();
            blocking(move || listings::keep_info(&supply, &offer)).await;
        }
        Ok(info)
    }
}

fn named(path: &StorePath, info: PathInfo) -> Result<PathInfo, FetchError> {
    if info.path == *path { Ok(info) } else { Err(FetchError::NotFound(path.to_string())) }
}
