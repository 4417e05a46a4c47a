//! Finding out whether sources answer, when no program is asking them anything.

use std::time::Instant;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use narfs_store_client::{Source, StoreError};
use narfs_types::StorePathHash;

use super::Resolver;

/// The answer "absent" shows that a source is reachable, and accepts our credentials.
async fn probe(source: &dyn Source) -> Result<(), StoreError> {
    source.offer(StorePathHash::from_digest(&[0; 20])).await.map(drop)
}

impl Resolver {
    pub fn recheck_sources(&self) {
        for from in self.tracked.lock().clone() {
            from.doubt();
            tokio::spawn(async move {
                let start = Instant::now();
                match probe(&*from.source).await {
                    Ok(()) => from.answered_in(start.elapsed()),
                    Err(error) => from.failed(&error, true),
                }
            });
        }
    }

    /// A source that failed may have recovered since, so it is asked.
    pub async fn has_working_source(&self) -> bool {
        let all = self.tracked.lock().clone();
        let probes = FuturesUnordered::from_iter(all.iter().map(|from| probe(&*from.source)));
        all.iter().any(|from| from.status().healthy) || probes.any(async |it| it.is_ok()).await
    }
}
