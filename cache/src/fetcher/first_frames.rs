//! Asking for the start of a published NAR beside its index, which saves the round trip between them.
//!
//! A NAR is sorted by name, so it usually starts with `bin`.

use std::sync::Arc;

use narfs_store_client::{FrameTable, NarStream};
use tokio_util::task::AbortOnDropHandle;

use super::Fetcher;
use crate::policy::prediction::first_bytes_worth_asking_for;
use crate::resolver::Candidate;

/// A request for the first bytes of a NAR's file, sent before any index has said where frames end.
pub struct FirstFrames {
    pub len: u64,
    candidate: Arc<Candidate>,
    answer: AbortOnDropHandle<Option<NarStream>>,
}

impl Fetcher {
    /// Sends the request, if a program is about to be run from this path and no profile says more.
    pub(super) fn guess_first_frames(&self, candidate: &Arc<Candidate>) -> Option<FirstFrames> {
        let (path, len) =
            (&candidate.info().path, first_bytes_worth_asking_for(candidate.from.link())?);
        let is_useful = self.starts_with_program(path.hash())
            && !self.is_in_profile(path.hash())
            && candidate.must_wait_for_index();
        is_useful.then(|| {
            self.stats.note_guess(path);
            FirstFrames::ask_for(candidate, len.min(candidate.download_size()))
        })
    }
}

impl FirstFrames {
    fn ask_for(candidate: &Arc<Candidate>, len: u64) -> Self {
        let asked = candidate.clone();
        let answer = tokio::spawn(async move {
            let (files, narinfo) = asked.published()?;
            // After a failure, the frames are asked for in the usual way, which reports it.
            files.range(&narinfo.url, 0..len).await.ok()?
        });
        let answer = AbortOnDropHandle::new(answer);
        Self { len, candidate: candidate.clone(), answer }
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
