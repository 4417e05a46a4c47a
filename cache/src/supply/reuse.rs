//! Making a rebuilt path, or its frames, from an earlier build in the cache.

use std::io;
use std::sync::Arc;

use super::Supply;
use super::nar::Ingest;
use super::rebuild::{Rebuild, Sink};
use super::transfer::Consumer;
use crate::Entry;
use crate::disk::Claim;
use crate::queue::Requester;
use crate::sources::Candidate;

/// An earlier build is given up once this many more of its frames were wrong than right.
const MAX_WRONG_FRAMES: i32 = 8;

/// The entry, if one of the `earlier` builds gives the right NAR. Any failure is left to the
/// download, which reports it. Blocks.
pub fn rebuilt_entry(
    supply: &Supply,
    earlier: Vec<Entry>,
    candidate: &Arc<Candidate>,
    claim: &Claim,
    by: &Requester,
) -> Option<Entry> {
    let (info, saved) = (candidate.info(), candidate.download_size());
    let whole = earlier.into_iter().filter(|entry| entry.partial().is_none());
    let rebuilds = Vec::from_iter(whole.map(|entry| Rebuild::new(entry, info)));
    let link = candidate.from.link();
    if rebuilds.is_empty() || !supply.reuse.lock().is_worth_a_try(link, info.nar_size, saved) {
        return None;
    }
    let right = rebuilds.into_iter().find(|rebuild| rebuild.is_right(info));
    supply.reuse.lock().note(right.is_some());
    // It is verified once more as it is written, like any NAR.
    let (right, mut ingest) = (right?, Ingest::new(supply, candidate, claim, by).ok()?);
    let take = |bytes: &[u8]| ingest.take(bytes).map_err(|_| io::ErrorKind::Other.into());
    right.write_nar(Sink(take)).ok()?;
    let entry = ingest.finish().ok()?;
    by.stats.count(|counts| counts.bytes_saved_by_reuse += saved);
    Some(entry)
}

/// The earlier build of a partial entry, which is looked for once.
#[derive(Default)]
pub struct FrameReuse {
    rebuild: Option<Option<Rebuild>>,
    balance: i32,
}

impl FrameReuse {
    /// Stores those of `frames` that an earlier build gives, and leaves the others. Blocks.
    pub fn supply(
        &mut self,
        supply: &Supply,
        entry: &Entry,
        frames: &mut Vec<usize>,
        by: &Requester,
    ) {
        let (local, info) = (&supply.local, entry.info());
        let find = || Some(Rebuild::new(local.other_builds(info).into_iter().next()?, info));
        let (Some(rebuild), Some(partial)) =
            (self.rebuild.get_or_insert_with(find), entry.partial())
        else {
            return;
        };
        let Ok(writer) = partial.writer(entry) else { return };
        frames.retain(|&frame| {
            let range = Some(partial.table.nar_range(frame));
            let range = range.filter(|_| self.balance > -MAX_WRONG_FRAMES);
            let Some(content) = range.and_then(|range| rebuild.range(range)) else { return true };
            let is_right = partial.table.check(frame, &content).is_ok();
            self.balance = (self.balance + if is_right { 1 } else { -1 }).min(MAX_WRONG_FRAMES);
            let is_stored =
                is_right && local.put_frame(&writer, frame, &content, &by.urgency).is_ok();
            if is_stored {
                let saved = partial.table.file_range(frame..frame + 1);
                by.stats.count(|counts| counts.bytes_saved_by_reuse += saved.end - saved.start);
            }
            !is_stored
        });
    }
}
