//! One request to a source, which is given up if it hardly moves and another can take over.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::Fuse;
use futures_util::{FutureExt, StreamExt};
use narfs_store_client::{MemoryBudget, Meter, NarStream, StoreError};

use super::Supply;
use crate::DownloadStatus;
use crate::policy::admission::Lane;
use crate::policy::pace::Pace;
use crate::queue::Permit;
use crate::runtime::{blocking, now};
use crate::sources::{Candidate, Setback, Walk};
use crate::stats::{Activity, Shown};

/// What any download takes for its connection and its threads.
const BASE_MEMORY: u64 = 256 << 10;
/// A slow download that finds the slow lane full starts again there, unless it has more than this.
const MAX_RESTARTED_BYTES: u64 = 1 << 20;
/// A download this small has crossed the link before holding it back could free any of it.
const MAX_UNYIELDING: u64 = 1 << 20;
/// Chunks go to the disk together, since each trip to its thread costs two wake-ups.
const BATCH_LEN: usize = 1 << 20;
const CHECK_INTERVAL: (Duration, Duration) =
    (Duration::from_millis(20), Duration::from_millis(250));
/// How long a download may stand still if the last one of its path has, beside a few round trips.
const GRACE_AFTER_A_STALL: Duration = Duration::from_secs(1);

/// Takes the chunks of an answer, on a thread that may wait for the disk.
pub trait Consumer: Send + 'static {
    fn take(&mut self, chunk: &[u8]) -> Result<(), Setback>;

    /// The memory that it has come to need since the last call.
    fn growth(&mut self) -> u64 {
        0
    }
}

pub struct Transfer<'a> {
    supply: &'a Supply,
    pub walk: &'a Walk,
    pub candidate: &'a Arc<Candidate>,
    pub permit: Arc<Permit>,
    /// The bytes that crossed the link.
    pub received: Meter,
    /// The bytes that were taken from the stream, which are far more if they compress well.
    taken: Meter,
}

impl<'a> Transfer<'a> {
    /// Waits until a download may start whose buffers hold up to `buffered` bytes.
    pub async fn admit(
        supply: &'a Supply,
        walk: &'a Walk,
        candidate: &'a Arc<Candidate>,
        buffered: u64,
    ) -> Self {
        let (from, memory) = (&candidate.from, BASE_MEMORY + buffered);
        let permit = supply.downloads.admit(from.id, walk.lane, memory, &walk.by.urgency).await;
        Self {
            supply,
            walk,
            candidate,
            permit,
            received: from.meter.part(),
            taken: Meter::default(),
        }
    }

    /// Shows it in the status as a download of `total` bytes, and counts what it receives from now on.
    pub fn show(&mut self, total: u64) -> Shown {
        let (path, from) = (self.candidate.info().path.clone(), &self.candidate.from);
        self.received = from.meter.part();
        self.walk.by.stats.begin(Activity::Download {
            shown: DownloadStatus { path, source: from.name().into(), bytes: 0, total },
            progress: self.taken.clone(),
            received: self.received.clone(),
            is_guess: self.walk.by.is_guess(),
        })
    }

    /// Passes a whole answer to `consumer`, which works on one batch while the next arrives.
    pub async fn pump<C: Consumer>(
        &self,
        answer: NarStream,
        mut consumer: C,
    ) -> Result<C, Setback> {
        let mut answer = answer.fuse();
        let mut next = self.next_chunk(&mut answer).await;
        while let Some(first) = next.transpose()? {
            let (mut len, mut batch, mut end) = (first.len(), vec![first], None);
            while len < BATCH_LEN && end.is_none() {
                match answer.next().now_or_never() {
                    Some(Some(Ok(chunk))) => {
                        len += chunk.len();
                        batch.push(chunk);
                    }
                    Some(last) => end = Some(last),
                    None => break,
                }
            }
            self.taken.add(len);
            let work = blocking(move || {
                batch.iter().try_for_each(|it| consumer.take(it)).map(|()| consumer)
            });
            let wait = async {
                Ok(match end {
                    Some(last) => last,
                    None => self.next_chunk(&mut answer).await,
                })
            };
            (consumer, next) = futures_util::future::try_join(work, wait).await?;
            self.permit.reserve(consumer.growth()).await;
        }
        Ok(consumer)
    }

    async fn next_chunk(&self, answer: &mut Fuse<NarStream>) -> Option<Result<Bytes, StoreError>> {
        if self.permit.must_yield() && self.taken.get() > MAX_UNYIELDING {
            self.permit.give_way().await;
        }
        answer.next().await
    }

    /// Drives `work` while watching its pace.
    pub async fn supervise<T>(
        &self,
        work: impl Future<Output = Result<T, Setback>>,
    ) -> Result<T, Setback> {
        let (from, hash) = (&self.candidate.from, self.candidate.info().path.hash());
        let mut moved_at = now();
        let result = tokio::select! {
            biased;
            result = work => result,
            verdict = self.until_too_slow(&mut moved_at) => return Err(verdict),
        };
        if self.walk.by.urgency.is_demanded() {
            let is_timeout = self.supply.sources.is_timeout(now() - moved_at);
            from.note_stall(hash, is_timeout && matches!(result, Err(Setback::Source(_))));
        }
        result
    }

    async fn until_too_slow(&self, moved_at: &mut std::time::Instant) -> Setback {
        let (from, timeout) = (&self.candidate.from, self.supply.sources.timeout);
        let grace = GRACE_AFTER_A_STALL + 4 * from.link().round_trip();
        let has_stalled = from.has_stalled(self.candidate.info().path.hash());
        let window = self.walk.patience_with(from);
        let (mut pace, mut moved, mut pauses_seen) = (Pace::new(window, now(), 0), 0, 0);
        let mut is_in_slow_lane = self.walk.lane == Lane::Slow;
        loop {
            tokio::time::sleep((timeout / 8).clamp(CHECK_INTERVAL.0, CHECK_INTERVAL.1)).await;
            let before = std::mem::replace(&mut moved, self.received.get().max(self.taken.get()));
            let was_paused = self.permit.was_paused(&mut pauses_seen);
            if moved > before || was_paused {
                *moved_at = now();
            } else if has_stalled && now() - *moved_at > grace {
                // The message is that of the first stall, so that the log does not repeat it.
                return StoreError::permanent(format_args!("nothing moved for {timeout:?}")).into();
            }
            if was_paused {
                pace = Pace::new(window, now(), moved);
            } else if pace.is_slow(now(), moved) {
                if self.walk.has_alternative_to(self.candidate).await {
                    return Setback::Overtaken;
                }
                is_in_slow_lane = is_in_slow_lane || self.permit.enter_slow_lane();
                if !is_in_slow_lane && self.received.get() <= MAX_RESTARTED_BYTES {
                    return Setback::Requeued;
                }
                pace = Pace::new(window, now(), moved);
            }
        }
    }
}
