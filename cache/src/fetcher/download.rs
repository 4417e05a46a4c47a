//! Making a new entry, from a whole NAR or from a signed index.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use narfs_store_client::{MemoryBudget, SignedIndex, StoreError};
use narfs_types::Grounds;
use tokio::runtime::Handle;

use super::Fetcher;
use super::first_frames::FirstFrames;
use super::transfer::{Transfer, TransferError};
use crate::disk::{Claim, EntryWriter, IndexProof};
use crate::policy::prediction::MISSES_OF_A_PROGRAM;
use crate::rebuild::Guess;
use crate::resolver::Candidate;
use crate::trust::judge_index;
use crate::{Entry, NarCheck, Summary, Wanted};

/// A background download up to this size is asked for at once, so that its round trip is over when
/// its turn comes. It takes the link only until its buffers are full.
const MAX_ASKED_OUT_OF_TURN: u64 = 16 << 20;
/// A tree up to this size is covered by the memory that every download is granted.
const UNCOUNTED_TREE_BYTES: u64 = 128 << 10;
/// About how much larger a tree is in memory, while it is built, than its compressed index.
const INDEX_EXPANSION: u64 = 16;

impl Fetcher {
    /// Brings a candidate into the folder, and opens it.
    pub(super) async fn download(
        self: &Arc<Self>,
        transfer: &Transfer,
        claim: &Arc<Claim>,
        wanted: &Wanted,
        may_keep: bool,
    ) -> Result<Arc<Entry>, TransferError> {
        let _counted = self.stats.begin_transfer(&wanted.path, transfer.received.clone());
        let candidate = transfer.candidate.clone();
        let guesses = self.local.run(move |local| {
            let earlier = local.other_builds(candidate.info()).into_iter();
            Vec::from_iter(earlier.map(|entry| Guess::new(entry, candidate.info())))
        });
        let guesses = guesses.await;
        let indexed = match wanted.in_part {
            true => self.open_by_index(transfer, claim, !guesses.is_empty()).await?,
            false => None,
        };
        let (entry, first_frames) = match indexed {
            Some(indexed) => indexed,
            None => (self.reuse_or_download(transfer, claim, guesses).await?, None),
        };
        let (claim, candidate) = (claim.clone(), transfer.candidate.clone());
        let is_by_a_program = wanted.is_by_a_program();
        let stored = self.run(move |fetcher| {
            let (local, info) = (&fetcher.local, candidate.info());
            if is_by_a_program {
                local.note_use(info.path.hash());
            }
            let is_kept = may_keep && local.keep(&claim, &entry)?;
            let entry = local.adopt(entry, is_kept);
            if let Some(request) = first_frames {
                fetcher.take_first_frames(&entry, request);
            }
            fetcher.write_through(&candidate.route.copy_to, info);
            tracing::debug!("fetched {} from {}", info.path, candidate.from.name());
            io::Result::Ok(entry)
        });
        let entry = stored.await?;
        if wanted.in_part {
            self.pattern.note(&entry);
        }
        self.stats.note_fetch(entry.info().path.hash());
        Ok(entry)
    }

    pub(super) async fn download_nar(
        self: &Arc<Self>,
        transfer: &Transfer,
        claim: &Arc<Claim>,
    ) -> Result<Entry, TransferError> {
        let Candidate { from, offer, .. } = &*transfer.candidate;
        let (info, progress) = (offer.info(), transfer.taken.clone());
        let _shown = self.stats.begin_download(&info.path, from.name(), info.nar_size, progress);
        if info.nar_size > MAX_ASKED_OUT_OF_TURN {
            transfer.permit.yield_to_callers().await;
        }
        let start = Instant::now();
        let nar = from.source.nar_within(offer, transfer.received.clone(), transfer.permit.clone());
        let mut nar = transfer.unless_stopped(nar).await??;
        let (transfer, claim) = (transfer.clone(), claim.clone());
        // This runs on a thread of its own, beside the source's work, which is the other half.
        self.run(move |fetcher| {
            let entry = fetcher.ingest(&transfer, &claim, |take| {
                while let Some(chunk) = transfer.next_chunk(&mut nar)? {
                    take(&chunk)?;
                }
                Ok(())
            });
            let (len, time) = (transfer.received.get(), start.elapsed());
            transfer.candidate.from.measure(|link| link.carried(len, time));
            entry
        })
        .await
    }

    /// Verifies and stores the NAR that `produce` passes on, piece by piece. Blocks.
    pub(super) fn ingest(
        &self,
        transfer: &Transfer,
        claim: &Claim,
        produce: impl FnOnce(
            &mut dyn FnMut(&[u8]) -> Result<(), TransferError>,
        ) -> Result<(), TransferError>,
    ) -> Result<Entry, TransferError> {
        let (candidate, local) = (&transfer.candidate, &self.local);
        let info = candidate.info();
        let mut check =
            NarCheck::new(info, info.ca.filter(|_| candidate.grounds == Grounds::ContentAddress));
        // Emptying the cache is no use to a NAR that is larger than the disk.
        let left = Cell::new(info.nar_size);
        let make_room = || {
            local.folder().room_at_best().is_ok_and(|room| room >= left.get()) && local.make_room()
        };
        claim.reset()?;
        let mut writer = EntryWriter::new(&claim.file, info, &make_room);
        let mut tree_budget = UNCOUNTED_TREE_BYTES;
        produce(&mut |chunk| {
            check.push(chunk)?;
            writer.write(chunk)?;
            left.set(left.get() - chunk.len() as u64);
            if check.tree_len() > tree_budget {
                // The tree's vectors grow by doubling.
                let more = 2 * check.tree_len() - tree_budget;
                Handle::current().block_on(transfer.permit.reserve(more));
                tree_budget += more;
            }
            Ok(())
        })?;
        let index = check.finish()?;
        let summary = Summary::new(info.clone(), candidate.grounds, candidate.from.name(), &index);
        Ok(writer.finish(summary, index, None)?)
    }

    /// Makes an entry from a candidate's index alone. `None` if its whole NAR is the way to go.
    async fn open_by_index(
        self: &Arc<Self>,
        transfer: &Transfer,
        claim: &Arc<Claim>,
        has_earlier_build: bool,
    ) -> Result<Option<(Entry, Option<FirstFrames>)>, TransferError> {
        let candidate = &transfer.candidate;
        let Some((_, narinfo)) = candidate.published() else { return Ok(None) };
        let (link, size) = (candidate.from.link(), candidate.download_size());
        let is_read_through = self.pattern.is_for_whole_paths()
            && size <= self.pattern.worth_of_a_round_trip(link)
            && !candidate.has_index_ready();
        // The index and the misses after it would take longer than all of the NAR.
        let is_small_program = self.holds_program(candidate.info().path.hash())
            && link.is_known_far()
            && size <= link.round_trip_bytes().saturating_mul(MISSES_OF_A_PROGRAM);
        if (is_read_through || is_small_program) && !has_earlier_build {
            return Ok(None);
        }
        let first_frames =
            if has_earlier_build { None } else { self.guess_first_frames(candidate) };
        let Some(index) = transfer.unless_stopped(candidate.index(&transfer.received)).await?
        else {
            return Ok(None);
        };
        if let Ok(index) = &index {
            transfer.permit.reserve(index.body_len() as u64 * INDEX_EXPANSION).await;
        }
        let (claim, found, nar_url) = (claim.clone(), candidate.clone(), narinfo.url.clone());
        match self.run(move |fetcher| fetcher.ingest_index(&index?, &found, nar_url, &claim)).await
        {
            Err(TransferError::Source(error)) if error.shortage().is_none() => {
                let (path, source) = (&candidate.info().path, candidate.from.name());
                tracing::warn!(
                    "fetching all of {path}, since its index in {source} is of no use: {error}"
                );
                Ok(None)
            }
            opened => opened.map(|entry| Some((entry, first_frames))),
        }
    }

    fn ingest_index(
        &self,
        index: &SignedIndex,
        candidate: &Candidate,
        nar_url: String,
        claim: &Claim,
    ) -> Result<Entry, TransferError> {
        let (info, make_room) = (candidate.info(), || self.local.make_room());
        judge_index(self.resolver.policy(), info, index.signature(), index.body_hash())
            .map_err(StoreError::permanent)?;
        let (table, tree) = index.decode(info.nar_size)?;
        let mut summary =
            Summary::new(info.clone(), candidate.grounds, candidate.from.name(), &tree);
        summary.index = Some(IndexProof::new(index, &table, nar_url));
        claim.reset()?;
        Ok(EntryWriter::new(&claim.file, info, &make_room).finish(summary, tree, Some(table))?)
    }
}
