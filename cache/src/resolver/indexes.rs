//! Fetching a candidate's signed index.

use std::sync::atomic::Ordering;
use std::time::Duration;

use narfs_store_client::{Meter, SignedIndex, StoreError};
use narfs_types::Grounds;
use tokio::sync::OwnedSemaphorePermit;

use super::search::retry_pauses;
use super::{Candidate, Resolver};
use crate::policy::listings::MAX_FETCHED_WHOLE;

/// An index that was fetched on a guess is not kept for long.
const READY_INDEX_TTL: Duration = Duration::from_secs(60);

/// An index that was fetched ahead, and counts against the budget for those until it is dropped.
pub struct ReadyIndex {
    index: SignedIndex,
    _share: Option<OwnedSemaphorePermit>,
}

impl Resolver {
    pub(super) async fn keep_index_ready(&self, candidate: &Candidate) {
        {
            let (_turn, mut ready) = (self.lookahead.acquire().await, candidate.index.lock().await);
            let budget = &self.ready_bytes;
            let is_too_late = candidate.has_given_index.load(Ordering::Relaxed);
            if ready.is_some() || is_too_late || budget.available_permits() == 0 {
                return;
            }
            let Some(Ok(index)) = candidate.fetch_index(&candidate.from.meter).await else {
                return;
            };
            // One that is larger than what is left is kept too, or it would be downloaded twice.
            let share = index.body_len().min(budget.available_permits()) as u32;
            let share = budget.clone().try_acquire_many_owned(share).ok();
            *ready = Some(ReadyIndex { index, _share: share });
        }
        tokio::time::sleep(READY_INDEX_TTL).await;
        candidate.index.lock().await.take();
    }
}

impl Candidate {
    /// Its index, unchecked. `None` if it has none, or is better fetched whole.
    pub async fn index(&self, meter: &Meter) -> Option<Result<SignedIndex, StoreError>> {
        let mut fetched_ahead = self.index.lock().await;
        self.has_given_index.store(true, Ordering::Relaxed);
        if let Some(ready) = fetched_ahead.take() {
            return Some(Ok(ready.index));
        }
        for pause in retry_pauses() {
            match self.fetch_index(meter).await {
                Some(Err(error)) if error.is_transient() => tokio::time::sleep(pause).await,
                answer => return answer,
            }
        }
        self.fetch_index(meter).await
    }

    /// Whether it is going to be read in part, and its index has yet to arrive.
    pub fn must_wait_for_index(&self) -> bool {
        self.is_read_in_part() && !self.has_index_ready()
    }

    fn is_read_in_part(&self) -> bool {
        // Writing through and checking a content address both take the whole NAR.
        let needs_whole = !self.route.copy_to.is_empty() || self.grounds == Grounds::ContentAddress;
        !needs_whole && self.download_size() > MAX_FETCHED_WHOLE && self.from.range_tries() > 0
    }

    async fn fetch_index(&self, meter: &Meter) -> Option<Result<SignedIndex, StoreError>> {
        let (files, narinfo) = self.published().filter(|_| self.is_read_in_part())?;
        Some(SignedIndex::fetch(files, narinfo, meter).await)
    }
}
