use std::sync::Arc;

use narfs_store_client::{Route, Source, StoreError};
use narfs_types::{Grounds, PathInfo};

use super::Found;
use crate::{Cache, Wanted};

impl Cache {
    /// Copies a verified path to the stores that are nearer than its source. No reader waits for it.
    pub(super) fn write_through(&self, route: &Route, info: &PathInfo) {
        for near in route.copy_to.clone() {
            let (cache, wanted) = (
                self.clone(),
                Wanted { nar_hash: Some(info.nar_hash), ..info.path.clone().into() },
            );
            self.0.unfinished.spawn(async move {
                let (_turn, path) =
                    (cache.0.flights.write_throughs.acquire().await, wanted.path.clone());
                if let Err(error) = cache.copy_to(&near, wanted).await {
                    tracing::warn!("cannot write {path} through to {}: {error}", near.name());
                    cache.0.stats.failed(&near, error.to_string(), false);
                }
                cache.0.sources.forget_at(&near, path.hash());
            });
        }
    }

    /// The entry is opened only now, so that a long queue holds no descriptors or disk space.
    async fn copy_to(&self, near: &Arc<dyn Source>, wanted: Wanted) -> Result<(), StoreError> {
        let Some(writer) = near.writer() else { return Ok(()) };
        let Found::Usable(entry) = self.blocking(move |cache| cache.find(&wanted)).await else {
            return Err(StoreError::permanent("it left the cache before its turn"));
        };
        let mut info = entry.info().clone();
        // Neither our key nor a trusted store may vouch for what nobody has checked.
        match (entry.summary().grounds, &self.0.options.secret_key) {
            (Grounds::Unchecked, _) if near.is_trusted() => {
                return Err(StoreError::permanent("it is unchecked, and that store is trusted"));
            }
            (Grounds::Unchecked, _) | (_, None) => {}
            (_, Some(key)) => info.sign(key),
        }
        // The store may only have been down when it was asked, and what it has may be an upload.
        match near.offer(info.path.hash()).await {
            Ok(Some(offer)) if offer.info().nar_hash != info.nar_hash => {
                Err(StoreError::permanent("it has another build of it"))
            }
            Err(error) if error.is_transient() => Err(error),
            _ => writer.add(&info, entry).await,
        }
    }
}
