//! Sharing one fetch among all who want its path.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use narfs_types::{NarHash, StorePath};
use parking_lot::Mutex;

use super::Fetcher;
use crate::scheduler::{Urgency, Waiting};
use crate::stats::Shown;
use crate::{Entry, FetchError, View, Wanted};

type Flight = Shared<BoxFuture<'static, Result<View, FetchError>>>;

/// The path, the build, whether a part will do, and whether a listing will.
type Key = (StorePath, Option<NarHash>, bool, bool);

/// The fetches under way.
#[derive(Default)]
pub struct Flights(Mutex<Table>);

type Table = HashMap<Key, (Flight, Urgency)>;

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
        match self.local.peek_listing(hash).filter(|it| wanted.is_described_by(&it.info)) {
            Some(listing) => Ok(View::Listing(listing)),
            None => self.fetch_view(wanted, !self.is_expected(hash)).await,
        }
    }

    async fn fetch_view(
        self: &Arc<Self>,
        wanted: Wanted,
        accepts_listing: bool,
    ) -> Result<View, FetchError> {
        // A fetch ahead of need names no build, and nearly always brings the right one.
        if wanted.nar_hash.is_some() && !wanted.in_background {
            let ahead = (wanted.path.clone(), None, wanted.in_part, false);
            let joined = self.flights.0.lock().get(&ahead).map(|it| self.wait_for(it.clone()));
            if let Some((flight, _waiting)) = joined
                && let Err(error @ FetchError::Failed { .. }) = flight.await
            {
                return Err(error);
            }
        }
        let open = self.local.peek(&wanted.path, wanted.nar_hash);
        let view = match open.filter(|entry| wanted.is_met_by(entry)) {
            Some(entry) => View::Entry(entry),
            None => {
                let (flight, _waiting) = {
                    // The lock keeps the flight from being abandoned before it is urgent.
                    let mut flights = self.flights.0.lock();
                    let joined = self.join_flight(&mut flights, &wanted, accepts_listing);
                    if wanted.in_background { (joined.0, None) } else { self.wait_for(joined) }
                };
                flight.await?
            }
        };
        if wanted.is_by_a_program() && matches!(view, View::Entry(_)) {
            self.local.note_use(wanted.path.hash());
        }
        Ok(view)
    }

    fn wait_for(
        &self,
        (flight, urgency): (Flight, Urgency),
    ) -> (Flight, Option<(Waiting<'_>, Shown)>) {
        (flight, Some((self.scheduler.wait_for(&urgency), self.stats.begin_wait())))
    }

    /// Makes every fetch of a path urgent. One of them may hold the claim that a waiting caller's
    /// fetch needs, and would otherwise yield to that very caller.
    pub(super) fn hurry_fetches_of(&self, path: &StorePath) {
        let flights = self.flights.0.lock();
        let of_path = flights.iter().filter(|((other, ..), _)| other == path);
        of_path.for_each(|(_, (_, urgency))| drop(self.scheduler.wait_for(urgency)));
    }

    /// Ends the fetches of these paths that nobody has waited for.
    pub fn abandon(&self, paths: &HashSet<StorePath>) {
        let mut flights = self.flights.0.lock();
        flights.retain(|(path, ..), (_, urgency)| {
            !(paths.contains(path) && urgency.abandon_unless_urgent())
        });
    }

    fn join_flight(
        self: &Arc<Self>,
        flights: &mut Table,
        wanted: &Wanted,
        accepts_listing: bool,
    ) -> (Flight, Urgency) {
        let key = (wanted.path.clone(), wanted.nar_hash, wanted.in_part, accepts_listing);
        let start = || {
            let (fetcher, wanted, key) = (self.clone(), wanted.clone(), key.clone());
            let urgency = Urgency::default();
            let own_urgency = urgency.clone();
            let flight = async move {
                let attempt = || fetcher.load_or_download(&wanted, accepts_listing, &own_urgency);
                let result = fetcher.with_descriptors(attempt).await;
                // An abandoned flight has left the table, and another may have taken its place.
                let mut flights = fetcher.flights.0.lock();
                if !own_urgency.is_abandoned() {
                    flights.remove(&key);
                }
                drop(flights);
                result.map_err(|failure| fetcher.stats.report(&wanted.path, failure))
            };
            let flight = flight.boxed().shared();
            // It goes on even if every caller gives up, since they tend to come back.
            tokio::spawn(flight.clone());
            (flight, urgency)
        };
        // A listing is of no use once the entry is on its way.
        let for_entry = (wanted.path.clone(), wanted.nar_hash, wanted.in_part, false);
        if let Some(flight) = flights.get(&for_entry) {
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
