//! Fetching neighbouring frames of a partial entry by one request.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use narfs_store_client::StoreError;

use super::Supply;
use super::transfer::{Consumer, Transfer};
use crate::Entry;
use crate::failure::{Cause, Failure};
use crate::queue::{Requester, Watched};
use crate::runtime::now;
use crate::sources::{Candidate, Setback, Walk};

/// The frames of a request are stored one by one, so its buffers never hold more than this.
const MAX_BUFFERED: u64 = 3 << 20;

/// Why frames did not arrive.
#[derive(Debug, Clone)]
pub enum FrameError {
    /// They cannot be had in part, but the whole NAR may be there.
    NeedsWholeNar,
    Failed(Failure),
}

impl From<Cause> for FrameError {
    fn from(cause: Cause) -> Self {
        Self::Failed(cause.into())
    }
}

/// Neighbouring frames of an entry.
#[derive(Clone)]
pub struct FrameRange {
    pub entry: Arc<Entry>,
    pub frames: Range<usize>,
    /// The first of them that has not been stored.
    pub next: Arc<Watched<usize>>,
}

impl FrameRange {
    pub fn rest(&self) -> Range<usize> {
        self.next.get()..self.frames.end
    }
}

/// Stores the frames from the first source that delivers them.
pub async fn fetch(
    supply: &Arc<Supply>,
    range: &FrameRange,
    by: &Requester,
) -> Result<(), FrameError> {
    let mut walk = Walk::new(&supply.sources, range.entry.info().path.hash(), by).await;
    let mut is_there_whole = false;
    while let Some(candidate) = walk.next().await {
        let before = range.rest();
        let result = fetch_from(supply, &walk, &candidate, range).await;
        if range.rest() != before {
            walk.note_progress();
        }
        match result {
            _ if range.rest().is_empty() => return Ok(()),
            Ok(()) => is_there_whole = true,
            Err(setback) => {
                let noted = walk.note(&candidate, setback);
                noted.map_err(|it| FrameError::Failed(supply.failure_of(it)))?;
            }
        }
        // A whole NAR from a source that is well beats frames from one that is slow.
        if is_there_whole && walk.has_only_slow_ones_left() {
            break;
        }
    }
    match walk.failure() {
        failure @ Failure::Failed(_) if !is_there_whole => Err(FrameError::Failed(failure)),
        _ => Err(FrameError::NeedsWholeNar),
    }
}

/// Stores nothing if the candidate does not have these frames.
async fn fetch_from(
    supply: &Arc<Supply>,
    walk: &Walk,
    candidate: &Arc<Candidate>,
    range: &FrameRange,
) -> Result<(), Setback> {
    let (from, entry) = (&candidate.from, &range.entry);
    let (Some((files, narinfo)), Some(partial), Some(proof)) =
        (candidate.published(), entry.frames(), &entry.summary().index)
    else {
        return Ok(());
    };
    if narinfo.url != proof.nar_url
        || narinfo.info.nar_hash != entry.info().nar_hash
        || !from.takes_ranges()
    {
        return Ok(());
    }
    let bytes = partial.table.file_range(range.rest());
    let mut transfer = Transfer::admit(supply, walk, candidate, MAX_BUFFERED).await;
    let (_shown, asked_at) = (transfer.show(bytes.end - bytes.start), now());
    let work = async {
        let answer = files.range(&narinfo.url, bytes).await?;
        if answer.is_some() || walk.by.urgency.is_demanded() {
            from.note_range(answer.is_some());
        }
        let answer = transfer.received.counting(answer.ok_or(Setback::RangeIgnored)?);
        from.measure(|link| link.answered_in(now() - asked_at));
        let (supply, candidate) = (supply.clone(), candidate.clone());
        let (range, by, arrived) = (range.clone(), walk.by.clone(), BytesMut::new());
        let frames = Frames { supply, candidate, range, by, asked_at, len: 0, arrived };
        // Only a connection whose answer was read to its end can be used again.
        transfer.pump(answer, frames).await?;
        Ok(())
    };
    transfer.supervise(work).await?;
    Err(StoreError::transient("the range was cut short").into())
}

/// Verifies and stores frames as their bytes arrive.
struct Frames {
    supply: Arc<Supply>,
    candidate: Arc<Candidate>,
    range: FrameRange,
    by: Requester,
    asked_at: Instant,
    len: u64,
    arrived: BytesMut,
}

impl Consumer for Frames {
    fn take(&mut self, chunk: &[u8]) -> Result<(), Setback> {
        let FrameRange { entry, next, .. } = &self.range;
        let partial = entry.frames().filter(|_| !self.range.rest().is_empty());
        let partial = partial.ok_or_else(|| StoreError::permanent("the range is too long"))?;
        self.arrived.extend_from_slice(chunk);
        self.len += chunk.len() as u64;
        for frame in self.range.rest() {
            let Range { start, end } = partial.table.file_range(frame..frame + 1);
            if (self.arrived.len() as u64) < end - start {
                break;
            }
            let content =
                partial.table.open(frame, &self.arrived.split_to((end - start) as usize))?;
            let writer = partial.writer(entry)?;
            self.supply.local.put_frame(&writer, frame, &content, &self.by.urgency)?;
            self.candidate.from.measure(|link| link.carried(self.len, now() - self.asked_at));
            self.by.stats.note_fetch(&entry.info().path, true);
            next.change(|next| *next = (frame + 1).max(*next));
        }
        Ok(())
    }
}
