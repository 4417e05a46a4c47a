//! Neighbouring frames that come by one request.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use narfs_store_client::{FrameTable, NarStream, StoreError};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Fetcher;
use super::first_frames::FirstFrames;
use super::frames::FrameError;
use super::transfer::{Transfer, TransferError};
use crate::Entry;
use crate::failure::Failure;
use crate::policy::admission::Lane;
use crate::resolver::{Candidate, Search};
use crate::scheduler::Urgency;

/// The frames of a run are stored one by one, so its buffers never hold more than this.
const MAX_BUFFERED: u64 = 2 << 20;

pub struct Run {
    pub frames: Range<usize>,
    pub urgency: Urgency,
    lane: Lane,
    /// Its request, if that was sent ahead and no transfer has taken it yet.
    sent_ahead: Mutex<Option<FirstFrames>>,
    /// The next frame to arrive, and why it will not.
    state: watch::Sender<(usize, Option<FrameError>)>,
}

/// The answer to a request for `len` bytes. It starts with the run's next frame.
struct Answer {
    chunks: NarStream,
    len: u64,
    /// `None` if it has waited for its run, so that its time says nothing of the link.
    asked_at: Option<Instant>,
}

/// How a run ended that did not fail.
#[derive(PartialEq, Eq)]
enum Outcome {
    Stored,
    /// These frames cannot be had in part.
    NeedsWholeNar,
}

impl Run {
    pub fn new(frames: Range<usize>, lane: Lane) -> Self {
        let state = watch::Sender::new((frames.start, None));
        Self { frames, urgency: Urgency::default(), lane, sent_ahead: Mutex::default(), state }
    }

    pub fn of_first_frames(request: FirstFrames, table: &FrameTable) -> Self {
        let run = Self::new(0..request.count_in(table), Lane::Background);
        Self { sent_ahead: Mutex::new(Some(request)), ..run }
    }

    /// Waits for a frame. The error has the frame at which the run failed.
    pub async fn until(&self, frame: usize) -> Result<(), (usize, FrameError)> {
        let mut state = self.state.subscribe();
        let reached = state.wait_for(|(next, error)| *next > frame || error.is_some()).await;
        match reached.expect("the run holds the sender").clone() {
            (next, Some(error)) if next <= frame => Err((next, error)),
            _ => Ok(()),
        }
    }

    pub fn end(&self, result: Result<(), FrameError>) {
        self.state.send_modify(|(_, error)| *error = result.err());
    }

    fn rest(&self) -> Range<usize> {
        self.state.borrow().0..self.frames.end
    }
}

impl Fetcher {
    pub(super) async fn fetch_run(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        run: &Arc<Run>,
    ) -> Result<(), FrameError> {
        loop {
            let before = run.rest();
            match self.with_descriptors(|| self.search_for_run(entry, run)).await {
                Ok(Outcome::Stored) => return Ok(()),
                Ok(Outcome::NeedsWholeNar) | Err(Failure::Absent) => {
                    return Err(FrameError::NeedsWholeNar);
                }
                // The tries are counted from the latest frame that arrived.
                Err(_) if run.rest() != before => {}
                Err(failure) => return Err(FrameError::Failed(failure)),
            }
        }
    }

    async fn search_for_run(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        run: &Arc<Run>,
    ) -> Result<Outcome, Failure> {
        let mut search = self.resolver.search(entry.info().path.hash());
        let mut is_there_whole = false;
        while let Some(candidate) = search.next().await {
            match self.fetch_run_from(&candidate, &search, entry, run).await {
                Ok(Outcome::Stored) => return Ok(Outcome::Stored),
                Ok(Outcome::NeedsWholeNar) => is_there_whole = true,
                Err(TransferError::Source(error)) => search.reject(&candidate, error),
                Err(TransferError::Disk(error)) => return Err(self.local.cause(error).into()),
                Err(_) => search.postpone(&candidate),
            }
            // A whole NAR from a source that is well beats frames from one that is slow.
            if is_there_whole && search.has_only_slow_ones_left() {
                break;
            }
        }
        if is_there_whole { Ok(Outcome::NeedsWholeNar) } else { Err(search.failure()) }
    }

    async fn fetch_run_from(
        self: &Arc<Self>,
        candidate: &Arc<Candidate>,
        search: &Search,
        entry: &Arc<Entry>,
        run: &Arc<Run>,
    ) -> Result<Outcome, TransferError> {
        let mut lane = run.lane;
        loop {
            let permit = self.admit(candidate, lane, MAX_BUFFERED, &run.urgency).await;
            let transfer = Transfer::new(candidate, permit);
            let work = self.transfer_run(&transfer, entry, run);
            match transfer.supervise(search, (lane, self.timeout), work).await {
                Err(TransferError::Requeued) => lane = Lane::Slow,
                result => return result,
            }
        }
    }

    async fn transfer_run(
        self: &Arc<Self>,
        transfer: &Transfer,
        entry: &Arc<Entry>,
        run: &Arc<Run>,
    ) -> Result<Outcome, TransferError> {
        let (from, tries) = (&transfer.candidate.from, transfer.candidate.from.range_tries());
        let (Some((files, narinfo)), Some(partial), Some(proof)) =
            (transfer.candidate.published(), entry.frames(), &entry.summary().index)
        else {
            return Ok(Outcome::NeedsWholeNar);
        };
        if run.rest().is_empty() {
            return Ok(Outcome::Stored);
        } else if narinfo.url != proof.nar_url || tries == 0 {
            return Ok(Outcome::NeedsWholeNar);
        }
        let bytes = partial.table.file_range(run.rest());
        let _counted = self.stats.begin_transfer(&entry.info().path, transfer.received.clone());
        let sent_ahead = run.sent_ahead.lock().take();
        if let Some(request) = sent_ahead.filter(|it| it.are_from(&transfer.candidate)) {
            let len = request.len;
            if let Some(chunks) = transfer.unless_stopped(request.answer()).await? {
                let answer = Answer { chunks, len, asked_at: None };
                return self.take_answer(answer, transfer, entry, run).await;
            }
        }
        for _ in 0..tries {
            let (asked_at, answer) = (Instant::now(), files.range(&narinfo.url, bytes.clone()));
            let Some(chunks) = transfer.unless_stopped(answer).await?? else { continue };
            from.measure(|link| link.answered_in(asked_at.elapsed()));
            let answer = Answer { chunks, len: bytes.end - bytes.start, asked_at: Some(asked_at) };
            return self.take_answer(answer, transfer, entry, run).await;
        }
        from.ignored_ranges();
        Ok(Outcome::NeedsWholeNar)
    }

    async fn take_answer(
        self: &Arc<Self>,
        answer: Answer,
        transfer: &Transfer,
        entry: &Arc<Entry>,
        run: &Arc<Run>,
    ) -> Result<Outcome, TransferError> {
        let (path, from) = (&entry.info().path, &transfer.candidate.from);
        from.honoured_range();
        let _shown =
            self.stats.begin_download(path, from.name(), answer.len, transfer.taken.clone());
        let (transfer, entry, run) = (transfer.clone(), entry.clone(), run.clone());
        self.run(move |it| it.store_frames(answer, &transfer, &entry, &run)).await
    }

    fn store_frames(
        &self,
        Answer { mut chunks, len, asked_at }: Answer,
        transfer: &Transfer,
        entry: &Entry,
        run: &Run,
    ) -> Result<Outcome, TransferError> {
        let Some(partial) = entry.frames() else { return Ok(Outcome::Stored) };
        let writer = partial.writer(entry)?;
        let mut arrived = bytes::BytesMut::new();
        for frame in run.rest() {
            let Range { start, end } = partial.table.file_range(frame..frame + 1);
            while (arrived.len() as u64) < end - start {
                let chunk = transfer.next_chunk(&mut chunks)?;
                let chunk =
                    chunk.ok_or_else(|| StoreError::transient("the range was cut short"))?;
                transfer.received.add(chunk.len());
                if let Some(time) = asked_at.map(|it| it.elapsed()) {
                    transfer
                        .candidate
                        .from
                        .measure(|link| link.carried(transfer.received.get(), time));
                }
                arrived.extend_from_slice(&chunk);
            }
            let content = partial.table.open(frame, &arrived.split_to((end - start) as usize))?;
            self.local.put_frame(&writer, frame, &content)?;
            run.state.send_modify(|(next, _)| *next = frame + 1);
        }
        // Only a connection whose answer was read to its end can be used again.
        while transfer.received.get() <= len
            && let Ok(Some(rest)) = transfer.next_chunk(&mut chunks)
        {
            transfer.received.add(rest.len());
        }
        Ok(Outcome::Stored)
    }
}
