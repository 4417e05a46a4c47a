//! Sharing one fetch among all who want its path.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use narfs_types::{NarHash, StorePath};
use parking_lot::Mutex;

use super::Fetcher;
use crate::scheduler::Urgency;
use crate::{Entry, FetchError, View, Wanted};

type Flight = Shared<BoxFuture<'static, Result<View, FetchError>>>;

/// The path, the build, whether a part will do, and whether a listing will.
type Key = (StorePath, Option<NarHash>, bool, bool);

/// The fetches under way.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Key, (Flight, Urgency)>>);

impl Fetcher {
    pub async fn fetch(self: &Arc<Self>, wanted: Wanted) -> Result<Arc<Entry>, FetchError> {
        match self.fetch_view(wanted, false).await? {
            View::Entry(entry) => Ok(entry),
            _ => unreachable!("only a caller that accepts a listing gets one"),
        }
    }

    /// The entry, or else the listing if that spares a download.
    pub async fn look_up(self: &Arc<Self>, wanted: Wanted) -> Result<View, FetchError> {
        let hash = wanted.path.hash();
        match self.local.peek_listing(hash).filter(|it| wanted.is_listed_by(it)) {
            Some(listing) => Ok(View::Listing(listing)),
            None => self.fetch_view(wanted, !self.is_expected(hash)).await,
        }
    }

    async fn fetch_view(
        self: &Arc<Self>,
        wanted: Wanted,
        accepts_listing: bool,
    ) -> Result<View, FetchError> {
        let open = self.local.peek(&wanted.path, wanted.nar_hash);
        let view = match open.filter(|entry| wanted.is_met_by(entry)) {
            Some(entry) => View::Entry(entry),
            None => {
                let (flight, urgency) = self.join_flight(&wanted, accepts_listing);
                let _waiting = (!wanted.in_background)
                    .then(|| (self.scheduler.wait_for(&urgency), self.stats.begin_wait()));
                flight.await?
            }
        };
        if wanted.is_by_a_program() && matches!(view, View::Entry(_)) {
            self.local.note_use(wanted.path.hash());
        }
        Ok(view)
    }

    fn join_flight(self: &Arc<Self>, wanted: &Wanted, accepts_listing: bool) -> (Flight, Urgency) {
        let key = (wanted.path.clone(), wanted.nar_hash, wanted.in_part, accepts_listing);
        let start = || {
            let (fetcher, wanted, key) = (self.clone(), wanted.clone(), key.clone());
            let urgency = Urgency::default();
            let own_urgency = urgency.clone();
            let flight = async move {
                let attempt = || fetcher.load_or_download(&wanted, accepts_listing, &own_urgency);
                let result = fetcher.with_descriptors(attempt).await;
                fetcher.flights.0.lock().remove(&key);
                result.map_err(|failure| fetcher.stats.report(&wanted.path, failure))
            };
            let flight = flight.boxed().shared();
            // It goes on even if every caller gives up, since they tend to come back.
            tokio::spawn(flight.clone());
            (flight, urgency)
        };
        let mut flights = self.flights.0.lock();
        // A listing is of no use once the entry is on its way.
        let of_any_build = (wanted.path.clone(), None, wanted.in_part, false);
        if let Some(flight) = flights.get(&of_any_build).filter(|_| wanted.nar_hash.is_none()) {
            return flight.clone();
        }
        flights.entry(key.clone()).or_insert_with(start).clone()
    }
}

impl Wanted {
    pub(super) fn is_met_by(&self, entry: &Entry) -> bool {
        self.in_part || entry.partial().is_none()
    }

    /// Only a mount both waits for a path and takes it in part.
    pub(super) fn is_by_a_program(&self) -> bool {
        self.in_part && !self.in_background
    }
}
