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

/// What a flight brings of its path.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Kind {
    nar_hash: Option<NarHash>,
    in_part: bool,
    accepts_listing: bool,
}

/// The fetches under way.
#[derive(Default)]
pub struct Flights(Mutex<Table>);

#[derive(Default)]
struct Table(HashMap<StorePath, PathFlights>);

/// The flights of a path share one urgency. One of them may hold the claim that a waiting caller's
/// flight needs, and would otherwise yield to that very caller.
#[derive(Default)]
struct PathFlights {
    urgency: Urgency,
    by_kind: HashMap<Kind, Flight>,
}

impl Table {
    fn get(&self, path: &StorePath, kind: Kind) -> Option<(Flight, Urgency)> {
        let PathFlights { urgency, by_kind } = self.0.get(path)?;
        Some((by_kind.get(&kind)?.clone(), urgency.clone()))
    }

    fn join(
        &mut self,
        path: &StorePath,
        kind: Kind,
        start: impl FnOnce(Urgency) -> Flight,
    ) -> (Flight, Urgency) {
        // A listing is of no use once the entry is on its way.
        self.get(path, Kind { accepts_listing: false, ..kind }).unwrap_or_else(|| {
            let PathFlights { urgency, by_kind } = self.0.entry(path.clone()).or_default();
            let flight = by_kind.entry(kind).or_insert_with(|| start(urgency.clone()));
            (flight.clone(), urgency.clone())
        })
    }

    fn end(&mut self, path: &StorePath, kind: Kind, urgency: &Urgency) {
        // An abandoned flight has left the table, and another may have taken its place.
        if let Some(flights) = self.0.get_mut(path).filter(|_| !urgency.is_abandoned()) {
            flights.by_kind.remove(&kind);
            if flights.by_kind.is_empty() {
                self.0.remove(path);
            }
        }
    }

    fn abandon(&mut self, paths: &HashSet<StorePath>) {
        self.0.retain(|path, it| !(paths.contains(path) && it.urgency.abandon_unless_urgent()));
    }
}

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
            let ahead = Kind { nar_hash: None, in_part: wanted.in_part, accepts_listing: false };
            let joined = self.flights.0.lock().get(&wanted.path, ahead).map(|it| self.wait_for(it));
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

    /// Ends the fetches of these paths that nobody has waited for.
    pub fn abandon(&self, paths: &HashSet<StorePath>) {
        self.flights.0.lock().abandon(paths);
    }

    fn join_flight(
        self: &Arc<Self>,
        flights: &mut Table,
        wanted: &Wanted,
        accepts_listing: bool,
    ) -> (Flight, Urgency) {
        let kind = Kind { nar_hash: wanted.nar_hash, in_part: wanted.in_part, accepts_listing };
        flights.join(&wanted.path, kind, |urgency| {
            let (fetcher, wanted) = (self.clone(), wanted.clone());
            let flight = async move {
                let attempt = || fetcher.load_or_download(&wanted, accepts_listing, &urgency);
                let result = fetcher.with_descriptors(attempt).await;
                fetcher.flights.0.lock().end(&wanted.path, kind, &urgency);
                result.map_err(|failure| fetcher.stats.report(&wanted.path, failure))
            };
            let flight = flight.boxed().shared();
            // It goes on even if every caller gives up, since they tend to come back.
            tokio::spawn(flight.clone());
            flight
        })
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::admission::Limits;
    use crate::scheduler::Scheduler;

    const GUESS: Kind = Kind { nar_hash: None, in_part: true, accepts_listing: false };
    const WHOLE: Kind = Kind { in_part: false, ..GUESS };

    fn path(number: u32) -> StorePath {
        format!("/nix/store/{number:032}-path").parse().unwrap()
    }

    fn start(table: &mut Table, number: u32, kind: Kind) -> Urgency {
        table.join(&path(number), kind, |_| std::future::pending().boxed().shared()).1
    }

    #[test]
    fn a_wait_for_one_flight_hurries_all_of_its_path_until_the_last_has_ended() {
        let scheduler = Scheduler::new(Limits { downloads: 1, bytes: 1, sources: 1 });
        let table = &mut Table::default();
        let [guess, whole, other] =
            [(1, GUESS), (1, WHOLE), (2, GUESS)].map(|(number, kind)| start(table, number, kind));
        drop(scheduler.wait_for(&whole));
        assert!(guess.is_urgent() && !other.is_urgent());

        table.end(&path(1), WHOLE, &whole);
        assert!(table.get(&path(1), GUESS).is_some());
        table.end(&path(1), GUESS, &guess);
        assert!(!start(table, 1, GUESS).is_urgent());
    }

    #[test]
    fn the_end_of_an_abandoned_flight_leaves_its_successor_alone() {
        let table = &mut Table::default();
        let abandoned = start(table, 1, GUESS);
        table.abandon(&[path(1)].into());
        assert!(abandoned.is_abandoned() && !start(table, 1, GUESS).is_abandoned());
        table.end(&path(1), GUESS, &abandoned);
        assert!(table.get(&path(1), GUESS).is_some());
    }
}
