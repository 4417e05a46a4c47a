use std::sync::Arc;

use narfs_store_client::Route;
use narfs_types::Grounds;

use crate::{Cache, Entry};

impl Cache {
    /// Copies a verified path to the stores that are nearer than its source. No reader waits for it.
    pub(crate) fn write_through(&self, route: &Route, entry: &Arc<Entry>) {
        for near in route.copy_to.clone() {
            let (cache, entry) = (self.clone(), entry.clone());
            self.0.unfinished.spawn(async move {
                let Some(writer) = near.writer() else { return };
                let _turn = cache.0.flights.write_throughs.acquire().await;
                let mut info = entry.info().clone();
                // Neither our key nor a trusted store may vouch for what nobody has checked.
                let is_unchecked = entry.summary().grounds == Grounds::Unchecked;
                if is_unchecked && near.is_trusted() {
                    return tracing::warn!(
                        "not copying the unchecked {} to the trusted {}",
                        info.path,
                        near.name()
                    );
                }
                if let (false, Some(key)) = (is_unchecked, &cache.0.options.secret_key) {
                    info.sign(key);
                }
                if let Err(error) = writer.add(&info, entry).await {
                    tracing::warn!(
                        "cannot write {} through to {}: {error}",
                        info.path,
                        near.name()
                    );
                    cache.0.stats.failed(&near, error.to_string(), false);
                }
                cache.0.sources.forget_at(&near, info.path.hash());
            });
        }
    }
}
