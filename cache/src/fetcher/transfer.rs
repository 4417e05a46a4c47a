//! One request to a source, which is given up if it hardly moves and another can take over.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use narfs_store_client::{Meter, NarStream, StoreError};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::Mismatch;
use crate::policy::admission::Lane;
use crate::policy::pace::Pace;
use crate::resolver::{Candidate, Search};
use crate::scheduler::Permit;

/// A slow download that finds the slow lane full starts again there, unless it has more than this.
const MAX_RESTARTED_BYTES: u64 = 1 << 20;
/// A download this small has crossed the link before holding it back could free any of it.
const MAX_UNYIELDING: u64 = 1 << 20;
const SHORTEST_CHECK: Duration = Duration::from_millis(20);

pub enum TransferError {
    /// Another source, or another try, may do better.
    Source(StoreError),
    Disk(io::Error),
    /// It is slow, and another source has the path.
    Overtaken,
    /// It is slow, and has to wait for a place in the slow lane.
    Requeued,
    /// Nobody waits for it, and it is no longer wanted.
    Abandoned,
    /// It was told to stop. [`Transfer::supervise`] turns this into one of the three above.
    Stopped,
}

impl From<StoreError> for TransferError {
    fn from(error: StoreError) -> Self {
        Self::Source(error)
    }
}

impl From<Mismatch> for TransferError {
    fn from(mismatch: Mismatch) -> Self {
        Self::Source(match mismatch {
            // Some transports cannot tell a cut from an end.
            Mismatch::Malformed(narfs_nar::Error::Truncated { .. }) => {
                StoreError::transient(mismatch)
            }
            _ => StoreError::permanent(mismatch),
        })
    }
}

impl From<io::Error> for TransferError {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

#[derive(Clone)]
pub struct Transfer {
    pub candidate: Arc<Candidate>,
    pub permit: Arc<Permit>,
    /// The bytes that crossed the link.
    pub received: Meter,
    /// The bytes that were taken from the stream, which are far more if they compress well.
    pub taken: Meter,
    /// The bytes of guesses that were checked in its place.
    pub checked: Meter,
    stop: CancellationToken,
}

impl Transfer {
    pub fn new(candidate: &Arc<Candidate>, permit: Arc<Permit>) -> Self {
        Self {
            received: candidate.from.meter.part(),
            taken: Meter::default(),
            checked: Meter::default(),
            stop: CancellationToken::new(),
            candidate: candidate.clone(),
            permit,
        }
    }

    /// The same transfer, but one that can also be stopped alone.
    pub fn branch(&self) -> Self {
        Self { stop: self.stop.child_token(), ..self.clone() }
    }

    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Every wait for the source goes through here.
    pub async fn unless_stopped<T>(
        &self,
        wait: impl Future<Output = T>,
    ) -> Result<T, TransferError> {
        self.stop.run_until_cancelled(wait).await.ok_or(TransferError::Stopped)
    }

    /// Blocks.
    pub fn next_chunk(&self, chunks: &mut NarStream) -> Result<Option<Bytes>, TransferError> {
        let next = Handle::current().block_on(self.unless_stopped(async {
            if self.candidate.download_size() > MAX_UNYIELDING {
                self.permit.yield_to_callers().await;
            }
            chunks.next().await.transpose()
        }));
        Ok(next??.inspect(|chunk| self.taken.add(chunk.len())))
    }

    /// Drives `work` while watching its pace over each span of `timeout`.
    pub async fn supervise<T>(
        &self,
        search: &Search,
        (lane, timeout): (Lane, Duration),
        work: impl Future<Output = Result<T, TransferError>>,
    ) -> Result<T, TransferError> {
        let mut work = std::pin::pin!(work);
        let verdict = tokio::select! {
            biased;
            result = &mut work => return result,
            verdict = self.until_too_slow(search, lane, timeout) => verdict,
            () = self.permit.abandoned() => TransferError::Abandoned,
        };
        self.stop.cancel();
        work.await.map_err(|error| if let TransferError::Stopped = error { verdict } else { error })
    }

    async fn until_too_slow(
        &self,
        search: &Search,
        lane: Lane,
        timeout: Duration,
    ) -> TransferError {
        let moved = || self.received.get().max(self.taken.get()) + self.checked.get();
        let (mut pace, mut pauses_seen) = (Pace::new(timeout, Instant::now(), 0), 0);
        let mut is_in_slow_lane = lane == Lane::Slow;
        loop {
            tokio::time::sleep((timeout / 8).max(SHORTEST_CHECK)).await;
            if self.permit.was_paused(&mut pauses_seen) {
                pace = Pace::new(timeout, Instant::now(), moved());
            } else if pace.is_slow(Instant::now(), moved()) {
                if search.has_alternative_to(&self.candidate).await {
                    return TransferError::Overtaken;
                }
                is_in_slow_lane = is_in_slow_lane || self.permit.enter_slow_lane();
                if !is_in_slow_lane && self.received.get() <= MAX_RESTARTED_BYTES {
                    return TransferError::Requeued;
                }
                pace = Pace::new(timeout, Instant::now(), moved());
            }
        }
    }
}
