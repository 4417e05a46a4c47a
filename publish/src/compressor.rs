//! Cutting a NAR into frames, and compressing them on all processors.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use narfs_cache::{Cache, Entry, NarCheck};
use narfs_nar::Index;
use narfs_store_client::{Frame, FrameTable, NarStream, StoreError};
use narfs_types::PathInfo;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

const FRAME_LEN: usize = FrameTable::USUAL_FRAME_LEN as usize;
/// One job takes this much of an entry.
const BATCH_LEN: u64 = 16 * FRAME_LEN as u64;
/// One job takes less of a stream, since its bytes wait in memory.
const STREAMED_BATCH_LEN: usize = 4 * FRAME_LEN;

type Frames = Result<Vec<Frame>, StoreError>;

/// Few jobs run at once, and each is long, which makes good use of the processor's caches.
pub struct Compressor {
    processors: usize,
    turns: Arc<Semaphore>,
}

impl Compressor {
    pub fn new(processors: usize) -> Self {
        Self { processors, turns: Semaphore::new(processors + 1).into() }
    }

    /// The frames of an entry, in order.
    pub fn of_entry(&self, cache: &Cache, entry: &Arc<Entry>) -> impl Stream<Item = Frames> {
        let size = entry.info().nar_size;
        let compress = move |start: u64| {
            let (cache, entry) = (cache.clone(), entry.clone());
            self.run(move || compress_entry(&cache, &entry, start..size.min(start + BATCH_LEN)))
        };
        stream::iter((0..size).step_by(BATCH_LEN as usize))
            .map(compress)
            .buffered(2 * self.processors)
    }

    /// The frames of a stream, in order.
    pub fn of_batches(&self, batches: &mut CheckedBatches) -> impl Stream<Item = Frames> {
        stream::try_unfold(batches, |batches| async move {
            Ok(batches.next().await?.map(|batch| (batch, batches)))
        })
        .map_ok(|batch| self.run(move || batch.chunks(FRAME_LEN).map(Frame::new).collect()))
        .try_buffered(2 * self.processors)
    }

    async fn run(&self, job: impl FnOnce() -> io::Result<Vec<Frame>> + Send + 'static) -> Frames {
        let turn = self.turns.clone().acquire_owned().await;
        let frames = spawn_blocking(move || {
            let _turn = turn;
            job()
        });
        Ok(frames.await??)
    }
}

/// Blocks.
fn compress_entry(cache: &Cache, entry: &Arc<Entry>, bytes: Range<u64>) -> io::Result<Vec<Frame>> {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    let frame = |start| {
        let range = start..start + FRAME_LEN as u64;
        BUFFER.with_borrow_mut(|buffer| match entry.read_now(range.clone(), buffer) {
            Some(content) => Frame::new(content),
            None => {
                let content = Handle::current().block_on(cache.read(entry, range));
                Frame::new(&content.map_err(io::Error::other)?)
            }
        })
    };
    bytes.step_by(FRAME_LEN).map(frame).collect()
}

/// A NAR that is checked as it passes. Its batches count as verified only after `finish`.
pub struct CheckedBatches {
    nar: stream::Fuse<NarStream>,
    /// What has arrived beyond the last batch.
    rest: Bytes,
    /// `None` after a failure.
    check: Option<NarCheck>,
}

impl CheckedBatches {
    pub fn new(info: &PathInfo, nar: NarStream) -> Self {
        Self { nar: nar.fuse(), rest: Bytes::new(), check: Some(NarCheck::new(info, None)) }
    }

    async fn next(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        let mut batch = Vec::with_capacity(STREAMED_BATCH_LEN);
        while batch.len() < STREAMED_BATCH_LEN {
            if self.rest.is_empty() {
                let Some(chunk) = self.nar.try_next().await? else { break };
                self.rest = chunk;
            }
            let len = self.rest.len().min(STREAMED_BATCH_LEN - batch.len());
            batch.extend_from_slice(&self.rest.split_to(len));
        }
        let Some(mut check) = self.check.take_if(|_| !batch.is_empty()) else { return Ok(None) };
        let checked = spawn_blocking(move || check.push(&batch).map(|()| (check, batch)));
        let (check, batch) = checked.await?.map_err(StoreError::permanent)?;
        self.check = Some(check);
        Ok(Some(batch))
    }

    /// The NAR's tree, which proves that all of it was in order.
    pub fn finish(self) -> Result<Index, StoreError> {
        let check = self.check.ok_or_else(|| StoreError::permanent("the NAR failed its check"))?;
        check.finish().map_err(StoreError::permanent)
    }
}
