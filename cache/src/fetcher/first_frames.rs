//! Asking for the start of a published NAR beside its index, which saves the round trip between them.
//!
//! A NAR is sorted by name, so it usually starts with `bin`.

use std::sync::Arc;
use std::time::Instant;

use narfs_store_client::{FrameTable, NarStream};
use tokio_util::task::AbortOnDropHandle;

use crate::resolver::Candidate;

/// A request for the first bytes of a NAR's file, sent before any index has said where frames end.
pub struct FirstFrames {
    pub len: u64,
    pub asked_at: Instant,
    candidate: Arc<Candidate>,
    answer: AbortOnDropHandle<Option<NarStream>>,
}

impl FirstFrames {
    pub fn ask_for(candidate: &Arc<Candidate>, len: u64) -> Self {
        let asked = candidate.clone();
        let answer = tokio::spawn(async move {
            let (files, narinfo) = asked.published()?;
            // After a failure, the frames are asked for in the usual way, which reports it.
            files.range(&narinfo.url, 0..len).await.ok()?
        });
        let answer = AbortOnDropHandle::new(answer);
        Self { len, asked_at: Instant::now(), candidate: candidate.clone(), answer }
    }

    /// How many frames lie wholly in those bytes.
    pub fn count_in(&self, table: &FrameTable) -> usize {
        (0..table.count()).take_while(|&it| table.file_range(it..it + 1).end <= self.len).count()
    }

    pub fn are_from(&self, candidate: &Candidate) -> bool {
        self.candidate.from.id == candidate.from.id
    }

    pub async fn answer(self) -> Option<NarStream> {
        self.answer.await.ok()?
    }
}
