//! Fetching a path's listing beside its narinfo.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use narfs_store_client::{Route, UnsignedListing};
use narfs_types::{Grounds, StorePathHash};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{Candidate, Resolver, TrackedSource};
use crate::Listings;
use crate::policy::listings::{MAX_FETCHED_WHOLE, longest_wait};

/// A listing that was fetched on a guess is not kept for long.
const READY_TTL: Duration = Duration::from_secs(60);

#[derive(Clone)]
struct Request {
    answer: Shared<BoxFuture<'static, Option<UnsignedListing>>>,
    /// Frees its answer. The request goes on to its end, so that its connection can be used again.
    done: CancellationToken,
}

/// The requests under way, and the answers that nobody has taken, by source and path.
#[derive(Default)]
pub struct ListingRequests(Mutex<HashMap<(usize, StorePathHash), Request>>);

impl Resolver {
    /// Starts to fetch a listing, if this source's listings are of use.
    pub(super) fn ask_for_listing(self: &Arc<Self>, route: &Route, hash: StorePathHash) {
        let from = self.tracked(&route.source);
        let mode = self.listings.unwrap_or_else(|| Listings::default_for(&*from.source));
        let (key, mut requests) = ((from.id, hash), self.listing_requests.0.lock());
        if mode == Listings::Off
            || from.source.file_access().is_none()
            || !from.is_worth_asking_for_listings()
            || self.ready_bytes.available_permits() == 0
            || requests.contains_key(&key)
        {
            return;
        }
        let request =
            Request { answer: fetch(from, hash).boxed().shared(), done: CancellationToken::new() };
        requests.insert(key, request.clone());
        tokio::spawn(request.answer.clone().map(drop));
        let resolver = self.clone();
        tokio::spawn(async move {
            let hold = async {
                let len = request.answer.await.map_or(0, |listing| listing.file_len());
                let budget = &resolver.ready_bytes;
                let _share = budget.try_acquire_many(len.min(budget.available_permits()) as u32);
                std::future::pending::<()>().await
            };
            request.done.run_until_cancelled(tokio::time::timeout(READY_TTL, hold)).await;
            resolver.listing_requests.0.lock().remove(&key);
        });
    }

    /// Frees a listing that will not be used.
    pub fn drop_listing(&self, from: &TrackedSource, hash: StorePathHash) {
        if let Some(request) = self.listing_requests.0.lock().get(&(from.id, hash)) {
            request.done.cancel();
        }
    }

    /// The listing that was asked for beside this offer, unless the NAR is the better way.
    pub async fn take_listing(&self, candidate: &Candidate) -> Option<UnsignedListing> {
        let (from, hash) = (&candidate.from, candidate.info().path.hash());
        let request = self.listing_requests.0.lock().get(&(from.id, hash)).cloned()?;
        let _done = request.done.drop_guard();
        candidate.has_given_listing.store(true, Ordering::Relaxed);
        if !candidate.is_worth_a_listing() {
            let from = from.clone();
            tokio::spawn(request.answer.map(move |listing| from.note_listing(listing.is_some())));
            return None;
        }
        let limit = longest_wait(from.link(), candidate.download_size());
        let listing = tokio::time::timeout(limit, request.answer).await.ok().flatten();
        if listing.is_none() {
            from.note_listing(false);
        }
        listing
    }
}

impl Candidate {
    /// Only its content vouches for a path with just an address, and a signed index beats a listing.
    pub(super) fn is_worth_a_listing(&self) -> bool {
        self.grounds != Grounds::ContentAddress
            && self.published().is_none()
            && self.download_size() > MAX_FETCHED_WHOLE
    }
}

/// A listing that cannot be had costs only the download that it would have saved.
async fn fetch(from: Arc<TrackedSource>, hash: StorePathHash) -> Option<UnsignedListing> {
    let _turn = from.queries.acquire().await;
    let fetched = UnsignedListing::fetch(from.source.file_access()?, hash, &from.meter).await;
    fetched.inspect_err(|error| tracing::debug!("{}: {error}", from.name())).ok()?
}
