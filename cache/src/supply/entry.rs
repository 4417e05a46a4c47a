//! Making a new entry: from a signed index, else from an earlier build, else from a whole NAR.

use std::sync::Arc;

use narfs_store_client::{MemoryBudget, SignedIndex, StoreError};

use super::claims::admit_and_claim;
use super::transfer::Transfer;
use super::{Supply, listings, nar, reuse};
use crate::disk::{Claim, EntryWriter, IndexProof};
use crate::failure::{Cause, Failure};
use crate::folder::Found;
use crate::queue::Requester;
use crate::runtime::blocking;
use crate::sources::{Candidate, Setback, Walk};
use crate::stats::Notice;
use crate::trust::judge_index;
use crate::{Entry, Summary, Wanted};

/// The buffers of a download hold at most this much of its NAR.
const MAX_BUFFERED: u64 = 10 << 20;
/// About how much larger a tree is in memory, while it is built, than its compressed index.
const INDEX_EXPANSION: u64 = 16;
/// The index of a larger NAR may be too large to fetch on a guess.
const MAX_INDEXED_ON_A_GUESS: u64 = 256 << 20;
/// About the disk space of an entry that has no frames yet.
const EMPTY_ENTRY_LEN: u64 = 64 << 10;

/// When a signed index is taken in place of a NAR.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IndexUse {
    Always,
    /// If an earlier build may give most frames, so that the rest is less than the NAR.
    ForReuse,
    Never,
}

/// Brings a path into the folder from the first source that delivers, and opens it.
pub async fn fetch(
    supply: Arc<Supply>,
    wanted: Wanted,
    index_use: IndexUse,
    by: Requester,
) -> Result<Arc<Entry>, Failure> {
    let mut walk = Walk::new(&supply.sources, wanted.path.hash(), &by).await;
    let mut other_builds = Vec::new();
    while let Some(candidate) = walk.next().await {
        let (info, store) = (candidate.info(), candidate.from.name().to_owned());
        if info.path != wanted.path {
            return Err(Failure::Absent);
        } else if let Some(in_use) = wanted.nar_hash.filter(|seen| *seen != info.nar_hash) {
            listings::reconcile(&supply, info.path.hash(), Some(&candidate), &by).await;
            other_builds.push(Cause::OtherBuild { store, offered: info.nar_hash, in_use });
            continue;
        }
        match fetch_from(&supply, &walk, &candidate, &wanted, index_use).await {
            Ok(entry) => return Ok(entry),
            Err(setback) => walk.note(&candidate, setback).map_err(|it| supply.failure_of(it))?,
        }
    }
    let failure = walk.failure().and(other_builds);
    if let Failure::Absent = failure {
        listings::reconcile(&supply, wanted.path.hash(), None, &by).await;
    }
    Err(failure)
}

async fn fetch_from(
    supply: &Arc<Supply>,
    walk: &Walk,
    candidate: &Arc<Candidate>,
    wanted: &Wanted,
    index_use: IndexUse,
) -> Result<Arc<Entry>, Setback> {
    let starts_with_index = index_use == IndexUse::Always && is_read_in_part(candidate);
    if !starts_with_index {
        walk.by.afford(candidate.download_size())?;
    }
    let buffered = if starts_with_index { 0 } else { candidate.info().nar_size.min(MAX_BUFFERED) };
    let (mut transfer, claim) = admit_and_claim(supply, walk, candidate, buffered).await?;
    let (asked, offered) = (wanted.clone(), candidate.clone());
    // Another process may have fetched the path since we looked.
    let looked =
        supply.local.run(move |local| (local.find(&asked), local.other_builds(offered.info())));
    let result = match looked.await {
        (Found::Usable(entry), _) if wanted.is_met_by(&entry) => Ok(entry),
        (found, earlier) => {
            match make(supply, &mut transfer, claim.share(), earlier, index_use).await {
                Ok(entry) => {
                    let may_keep = !matches!(found, Found::OtherBuild(_));
                    keep(supply, &transfer, claim.share(), entry, may_keep).await
                }
                Err(setback) => Err(setback),
            }
        }
    };
    claim.release().await;
    result
}

async fn make(
    supply: &Arc<Supply>,
    transfer: &mut Transfer<'_>,
    claim: Arc<Claim>,
    earlier: Vec<Entry>,
    index_use: IndexUse,
) -> Result<Entry, Setback> {
    let (candidate, by) = (transfer.candidate.clone(), transfer.walk.by.clone());
    let wants_index =
        index_use == IndexUse::Always || (index_use == IndexUse::ForReuse && !earlier.is_empty());
    if wants_index && is_read_in_part(&candidate) {
        match by_index(supply, transfer, claim.clone()).await? {
            Some(entry) => return Ok(entry),
            None => transfer.permit.reserve(candidate.info().nar_size.min(MAX_BUFFERED)).await,
        }
    }
    by.stats.announce(Notice::Download, candidate.info());
    if by.is_guess() || !earlier.is_empty() {
        let (own, claim) = (supply.clone(), claim.clone());
        let rebuilt = blocking(move || {
            if by.is_guess() && !own.local.has_spare_room(candidate.info().nar_size) {
                return Err(Failure::Abandoned);
            }
            Ok(reuse::rebuilt_entry(&own, earlier, &candidate, &claim, &by))
        });
        if let Some(entry) = rebuilt.await? {
            return Ok(entry);
        }
    }
    nar::download(supply, transfer, claim).await
}

async fn keep(
    supply: &Arc<Supply>,
    transfer: &Transfer<'_>,
    claim: Arc<Claim>,
    entry: Entry,
    may_keep: bool,
) -> Result<Arc<Entry>, Setback> {
    let (supply, candidate, by) =
        (supply.clone(), transfer.candidate.clone(), transfer.walk.by.clone());
    let kept = blocking(move || {
        let info = candidate.info();
        let is_kept = may_keep && supply.local.keep(&claim, &entry, &by.urgency)?;
        let entry = supply.local.adopt(entry, is_kept);
        (supply.on_entry)(&candidate.route, info);
        // An index that came on a guess is no more than a listing, until frames follow.
        if !by.is_guess() || entry.partial().is_none() {
            by.stats.note_fetch(&info.path, false);
        }
        tracing::debug!("fetched {} from {}", info.path, candidate.from.name());
        Ok(entry)
    });
    kept.await
}

/// Writing through takes the whole NAR.
fn is_read_in_part(candidate: &Candidate) -> bool {
    candidate.published().is_some()
        && candidate.is_worth_a_tree_alone()
        && candidate.route.copy_to.is_empty()
        && candidate.from.takes_ranges()
}

/// Makes an entry from a candidate's index alone. `None` if its whole NAR is the way to go.
async fn by_index(
    supply: &Arc<Supply>,
    transfer: &mut Transfer<'_>,
    claim: Arc<Claim>,
) -> Result<Option<Entry>, Setback> {
    let (candidate, walk) = (transfer.candidate, transfer.walk);
    let Some((files, narinfo)) = candidate.published() else { return Ok(None) };
    if walk.by.is_guess() && candidate.info().nar_size > MAX_INDEXED_ON_A_GUESS {
        return Err(Failure::Abandoned.into());
    }
    let _shown = transfer.show(0);
    let index =
        SignedIndex::fetch_within(files, narinfo, &transfer.received, transfer.permit.clone());
    let index = transfer.supervise(async { Ok(index.await?) }).await;
    if let Ok(index) = &index {
        transfer.permit.reserve(index.body_len() as u64 * INDEX_EXPANSION).await;
    }
    let (own, offered, by, url) =
        (supply.clone(), candidate.clone(), walk.by.clone(), narinfo.url.clone());
    match blocking(move || ingest_index(&own, &index?, &offered, url, &claim, by)).await {
        Err(Setback::Source(error)) if is_hopeless(&error, walk) => {
            let (path, source) = (&candidate.info().path, candidate.from.name());
            tracing::warn!(
                "fetching all of {path}, since its index in {source} is of no use: {error}"
            );
            Ok(None)
        }
        entry => entry.map(Some),
    }
}

/// Whether another try at an index would be in vain. A guess leaves that to a demand, which warns.
fn is_hopeless(error: &StoreError, walk: &Walk) -> bool {
    !walk.by.is_guess()
        && error.shortage().is_none()
        && (!error.is_transient() || walk.is_last_round())
}

fn ingest_index(
    supply: &Supply,
    index: &SignedIndex,
    candidate: &Candidate,
    nar_url: String,
    claim: &Claim,
    by: Requester,
) -> Result<Entry, Setback> {
    let (info, local) = (candidate.info(), supply.local.clone());
    if by.is_guess() && !local.has_spare_room(EMPTY_ENTRY_LEN) {
        return Err(Failure::Abandoned.into());
    }
    judge_index(local.policy(), info, index.signature(), index.body_hash())
        .map_err(StoreError::permanent)?;
    let (table, tree) = index.decode(info.nar_size)?;
    let mut summary = Summary::new(info.clone(), candidate.grounds, candidate.from.name(), &tree);
    summary.index = Some(IndexProof::new(index, &table, nar_url));
    claim.reset()?;
    let make_room = move |_| by.urgency.is_demanded() && local.make_room();
    Ok(EntryWriter::new(&claim.file, info, make_room)?.finish(summary, tree, Some(table))?)
}
