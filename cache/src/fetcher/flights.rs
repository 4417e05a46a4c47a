//! Sharing one fetch among all who want its path.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use narfs_types::{NarHash, StorePath};
use parking_lot::Mutex;

use super::Fetcher;
use crate::scheduler::Urgency;
use crate::{Entry, FetchError, Wanted};

type Flight = Shared<BoxFuture<'static, Result<Arc<Entry>, FetchError>>>;

/// The path, the build, and whether a part will do.
type Key = (StorePath, Option<NarHash>, bool);

/// The fetches under way.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Key, (Flight, Urgency)>>);

impl Fetcher {
    pub async fn fetch(self: &Arc<Self>, wanted: Wanted) -> Result<Arc<Entry>, FetchError> {
        let open = self.local.peek(&wanted.path, wanted.nar_hash);
        let entry = match open.filter(|entry| wanted.is_met_by(entry)) {
            Some(entry) => entry,
            None => {
                let (flight, urgency) = self.join_flight(&wanted);
                let _waiting = (!wanted.in_background)
                    .then(|| (self.scheduler.wait_for(&urgency), self.stats.begin_wait()));
                flight.await?
            }
        };
        if wanted.is_by_a_program() {
            self.local.note_use(wanted.path.hash());
        }
        Ok(entry)
    }

    fn join_flight(self: &Arc<Self>, wanted: &Wanted) -> (Flight, Urgency) {
        let key = (wanted.path.clone(), wanted.nar_hash, wanted.in_part);
        let start = || {
            let (fetcher, wanted, key) = (self.clone(), wanted.clone(), key.clone());
            let urgency = Urgency::default();
            let own_urgency = urgency.clone();
            let flight = async move {
                let attempt = || fetcher.load_or_download(&wanted, &own_urgency);
                let result = fetcher.with_descriptors(attempt).await;
                fetcher.flights.0.lock().remove(&key);
                result.map_err(|failure| fetcher.stats.report(&wanted.path, failure))
            };
            let flight = flight.boxed().shared();
            // It goes on even if every caller gives up, since they tend to come back.
            tokio::spawn(flight.clone());
            (flight, urgency)
        };
        self.flights.0.lock().entry(key.clone()).or_insert_with(start).clone()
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
