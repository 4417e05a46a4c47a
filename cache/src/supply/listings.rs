//! Taking a path's listing in place of its NAR, from a source or from the folder.
//!
//! What the folder has stored counts only as far as this process would believe its source.

use std::io;
use std::sync::Arc;

use narfs_nar::Index;
use narfs_store_client::UnsignedListing;
use narfs_types::{Grounds, PathInfo, StorePathHash};
use tokio_util::task::AbortOnDropHandle;

use super::Supply;
use crate::disk::{ListedAs, ReadListing, StoredListing};
use crate::failure::Failure;
use crate::policy::admission::Lane;
use crate::queue::{Permit, Requester};
use crate::runtime::{blocking, now, wall_time};
use crate::sources::{Candidate, TrackedSource, Walk};
use crate::stats::Activity;
use crate::trust::judge_stored_info;
use crate::view::{Outline, is_too_old};
use crate::{Listing, Listings, View};

/// A listing that is on its way. Its permit holds its memory.
type Request = AbortOnDropHandle<Option<(UnsignedListing, Arc<Permit>)>>;

/// The listing of the first source that has the path. `None` if the entry is the way to go.
pub async fn fetch(
    supply: Arc<Supply>,
    hash: StorePathHash,
    by: Requester,
) -> Result<Option<View>, Failure> {
    // Another request for it may have ended since the caller looked.
    let open = supply.local.peek_tree(hash);
    if let Some(view) = open.filter(|it| matches!(it, View::Listing(_)) && !it.is_too_old()) {
        return Ok(Some(view));
    }
    let (mut walk, mut requests) = (Walk::new(&supply.sources, hash, &by).await, Vec::new());
    // A signed index beats a listing.
    let is_of_use = |it: &Candidate| it.is_worth_a_tree_alone() && it.published().is_none();
    let beside = |from: &Arc<TrackedSource>, offer: Option<&Candidate>| {
        if offer.map_or(!from.has_indexes(), is_of_use) && is_worth_asking(&supply, from) {
            requests.push((from.id, ask(&supply, from, hash, &by)));
        }
    };
    let candidate = walk.next_with(beside).await;
    let giver = candidate.as_deref().filter(|it| is_of_use(it)).map(|it| &it.from);
    let request = giver.and_then(|from| {
        // A source may have indexes for only some of its paths, as a cache server has.
        let late = || is_worth_asking(&supply, from).then(|| ask(&supply, from, hash, &by));
        requests.pop_if(|(source, _)| *source == from.id).map(|(_, it)| it).or_else(late)
    });
    // A request that is not used goes on to its end, so that its connection can be used again.
    requests.into_iter().for_each(|(_, request)| drop(request.detach()));
    reconcile_after(&supply, hash, candidate.as_deref(), walk, &by).await?;
    let Some((candidate, request)) = candidate.zip(request) else { return Ok(None) };
    let from = &candidate.from;
    let patience = from.listings.lock().patience(from.link(), candidate.download_size());
    let mut taken = AbortOnDropHandle::new(tokio::spawn(take(supply, request, candidate)));
    let view = tokio::time::timeout(patience, &mut taken).await;
    // A listing that is too late for this caller still serves the next.
    drop(taken.detach());
    Ok(view.ok().and_then(|view| view.ok()?))
}

/// The first offer for a path.
pub async fn offer(
    supply: &Arc<Supply>,
    hash: StorePathHash,
    by: &Requester,
) -> Result<Arc<Candidate>, Failure> {
    let mut walk = Walk::new(&supply.sources, hash, by).await;
    let candidate = walk.next().await;
    reconcile_after(supply, hash, candidate.as_deref(), walk, by).await?;
    candidate.ok_or(Failure::Absent)
}

/// Fails if the walk has given no offer.
async fn reconcile_after(
    supply: &Arc<Supply>,
    hash: StorePathHash,
    offer: Option<&Candidate>,
    walk: Walk,
    by: &Requester,
) -> Result<(), Failure> {
    let result = offer.map(drop).ok_or_else(|| walk.failure());
    if matches!(result, Ok(()) | Err(Failure::Absent)) {
        reconcile(supply, hash, offer, by).await;
    }
    result
}

pub fn is_worth_asking(supply: &Supply, from: &TrackedSource) -> bool {
    from.source.file_access().is_some()
        && mode_of(supply, from) != Listings::Off
        && from.listings.lock().is_worth_asking(now())
        && !supply.local.are_listings_known_false(from.name())
}

fn mode_of(supply: &Supply, from: &TrackedSource) -> Listings {
    supply.listings.unwrap_or_else(|| Listings::default_for(&*from.source))
}

fn ask(supply: &Supply, from: &Arc<TrackedSource>, hash: StorePathHash, by: &Requester) -> Request {
    let (queue, from, by) = (supply.sources.queue.clone(), from.clone(), by.clone());
    AbortOnDropHandle::new(tokio::spawn(async move {
        let permit = queue.admit(from.id, Lane::Background, 0, &by.urgency).await;
        let (files, meter) = (from.source.file_access()?, from.meter.part());
        let _shown = by.stats.begin(Activity::Arrival(meter.clone()));
        let file = UnsignedListing::fetch_within(files, hash, &meter, permit.clone()).await;
        permit.note_arrival();
        // A listing that cannot be had costs only the download that it would have saved.
        let file = file.inspect_err(|error| tracing::debug!("{}: {error}", from.name()));
        Some((file.ok()??, permit))
    }))
}

async fn take(supply: Arc<Supply>, request: Request, candidate: Arc<Candidate>) -> Option<View> {
    let (from, start) = (candidate.from.clone(), now());
    let file = request.await.ok().flatten();
    from.listings.lock().note_delay(now() - start);
    let view = match file {
        Some((file, _permit)) => {
            let (own, _turn) = (supply.clone(), supply.tree_decoders.acquire().await);
            blocking(move || keep(&own, &file, &candidate)).await
        }
        None => None,
    };
    from.listings.lock().note(view.is_some(), now());
    view
}

/// Blocks.
fn keep(supply: &Supply, file: &UnsignedListing, candidate: &Candidate) -> Option<View> {
    let (info, from) = (candidate.info(), &candidate.from);
    let tree = file.decode(info.nar_size).inspect_err(|error| {
        tracing::debug!("the listing of {} in {} is of no use: {error}", info.path, from.name())
    });
    let tree = tree.ok().filter(|_| !supply.local.are_listings_false(from.name()))?;
    let default_mode = Listings::default_for(&*from.source);
    let listed_as = ListedAs { default_mode, download_size: candidate.download_size() };
    let stored = to_stored(candidate, Some(listed_as));
    supply.local.keep_listing(&stored, Some(&tree), || true);
    open(supply, ReadListing { stored, tree: Some(tree), asked_at: wall_time() }, true)
}

/// Opens the listing that the folder has stored, however old it is. Blocks.
pub fn stored(supply: &Supply, hash: StorePathHash) -> Option<View> {
    let read = supply.local.listing(hash, true).ok()??;
    let counts = is_source_believed(supply, &read.stored)
        && !supply.local.are_listings_false(&read.stored.source);
    open(supply, Some(read).filter(|_| counts)?, false)
}

/// The info that the folder has stored of a path that has no entry, and whether it is fresh. Blocks.
///
/// A signed info is true whoever sent it, but is fresh only if that source can still be asked.
pub fn stored_info(supply: &Supply, hash: StorePathHash) -> io::Result<Option<(PathInfo, bool)>> {
    let Some(ReadListing { stored, asked_at, .. }) = supply.local.listing(hash, false)? else {
        return Ok(None);
    };
    Ok(match is_source_believed(supply, &stored) {
        true => Some((stored.info, supply.sources.is_offline() || !is_too_old(asked_at))),
        false => is_signed(supply, &stored.info).then_some((stored.info, false)),
    })
}

/// Stores an offer's info, so that the next process need not ask. Blocks.
pub fn keep_info(supply: &Supply, candidate: &Candidate) {
    supply.local.keep_listing(&to_stored(candidate, None), None, || {
        let read = supply.local.listing(candidate.info().path.hash(), false).ok().flatten();
        !read.is_some_and(|read| is_source_believed(supply, &read.stored))
    });
}

/// Brings what is stored into line with a source's offer, or with there being none. A guess must not
/// change what a lookup answers, and so does nothing.
pub async fn reconcile(
    supply: &Arc<Supply>,
    hash: StorePathHash,
    offer: Option<&Candidate>,
    by: &Requester,
) {
    if by.is_guess() || supply.sources.is_offline() {
        return;
    }
    let offered = offer.map(|candidate| candidate.info().nar_hash);
    let reconciled = supply.local.run(move |local| {
        let stored = local.listing(hash, false).ok().flatten().map(|it| it.stored.info.nar_hash);
        let open = local.peek_tree(hash).filter(|it| matches!(it, View::Listing(_)));
        let known = stored.into_iter().chain(open.map(|view| view.info().nar_hash));
        match known.map(|build| Some(build) == offered).reduce(|a, b| a && b) {
            Some(true) => local.folder().renew_listing(hash),
            Some(false) => local.discard_listing(hash),
            None => {}
        }
    });
    reconciled.await
}

/// Offline no source is configured, and all that the user's keys accept counts, as entries do.
fn is_source_believed(supply: &Supply, stored: &StoredListing) -> bool {
    let is_believed = |from: Arc<TrackedSource>| {
        stored.grounds != Grounds::TrustedSource
            || from.source.is_trusted()
            || is_signed(supply, &stored.info)
    };
    supply.sources.is_offline() || supply.sources.named(&stored.source).is_some_and(is_believed)
}

fn is_signed(supply: &Supply, info: &PathInfo) -> bool {
    judge_stored_info(supply.local.policy(), info, Grounds::Signature).is_ok()
}

fn open(supply: &Supply, read: ReadListing, is_new: bool) -> Option<View> {
    let ReadListing { stored: StoredListing { info, source, tree: listed_as, .. }, tree, asked_at } =
        read;
    let (ListedAs { default_mode, download_size }, tree): (_, Index) = listed_as.zip(tree)?;
    let from = supply.sources.named(&source);
    let mode = match &from {
        Some(from) => mode_of(supply, from),
        None => supply.listings.unwrap_or(default_mode),
    };
    if mode == Listings::Off {
        return None;
    }
    let outline = Outline::new(info, tree, mode == Listings::Trust, &source);
    if is_new || from.is_none() {
        outline.set_current();
    }
    let asked_at = from.map(|_| asked_at).into();
    let listing = Listing { outline, mode, download_size, asked_at };
    Some(supply.local.adopt_outline(View::Listing(listing.into())))
}

fn to_stored(candidate: &Candidate, tree: Option<ListedAs>) -> StoredListing {
    let (info, source) = (candidate.info().clone(), candidate.from.name().to_owned());
    StoredListing { info, grounds: candidate.grounds, source, tree }
}
