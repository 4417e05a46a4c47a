//! Fetching a candidate's signed index.

use std::time::Duration;

use narfs_store_client::{SignedIndex, StoreError};
use narfs_types::Grounds;

use super::search::BACK_OFF;
use super::{Candidate, Sources};

/// A compressed NAR of this size costs hardly more than its index, and spares a round trip.
const MAX_FETCHED_WHOLE: u64 = 32 << 10;
/// An index that was fetched on a guess is kept only if it is small, and not for long.
const MAX_READY_INDEX_LEN: usize = 256 << 10;
const READY_INDEX_TTL: Duration = Duration::from_secs(60);

impl Sources {
    pub(super) async fn keep_index_ready(&self, candidate: &Candidate) {
        {
            let (_turn, mut index) = (self.lookahead.acquire().await, candidate.index.lock().await);
            if index.is_some() {
                return;
            }
            let fetched = self.fetch_index(candidate).await.and_then(Result::ok);
            *index = fetched.filter(|index| index.body_len() <= MAX_READY_INDEX_LEN);
        }
        tokio::time::sleep(READY_INDEX_TTL).await;
        candidate.index.lock().await.take();
    }

    /// A candidate's index, unchecked. `None` if it has none, or is better fetched whole.
    pub async fn index_of(&self, candidate: &Candidate) -> Option<Result<SignedIndex, StoreError>> {
        let mut fetched_ahead = candidate.index.lock().await;
        if let Some(index) = fetched_ahead.take() {
            return Some(Ok(index));
        }
        for pause in BACK_OFF {
            match self.fetch_index(candidate).await {
                Some(Err(error)) if error.is_transient() => tokio::time::sleep(pause).await,
                answer => return answer,
            }
        }
        self.fetch_index(candidate).await
    }

    async fn fetch_index(&self, candidate: &Candidate) -> Option<Result<SignedIndex, StoreError>> {
        let ((remote, narinfo), source) = (candidate.published()?, &candidate.route.source);
        // Writing through and checking a content address both take the whole NAR.
        let needs_whole =
            !candidate.route.copy_to.is_empty() || candidate.grounds == Grounds::ContentAddress;
        let is_small = narinfo.file_size.unwrap_or(narinfo.info.nar_size) <= MAX_FETCHED_WHOLE;
        if needs_whole || is_small || self.stats.ignores_ranges(source) {
            return None;
        }
        Some(remote.index(narinfo, &self.stats.meter(source)).await)
    }
}
