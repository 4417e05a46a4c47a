//! Sharing one fetch among its callers, and letting those that are waited for go first.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use narfs_types::{NarHash, StorePath};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, watch};

use crate::{Cache, Entry, FetchError, Wanted};

/// Each download takes a thread or two, and a decompressor's memory.
const MAX_DOWNLOADS: usize = 64;
const MAX_BACKGROUND_REQUESTS: usize = 24;
const MAX_WRITE_THROUGHS: usize = 4;
/// A download that gives way still takes a chunk this often, or its source would hang up. And it
/// stops giving way once those that are waited for have stood still this long: they may be waiting
/// for its connection, for its claim, or for a source that hangs.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

type Flight = Shared<BoxFuture<'static, Result<Arc<Entry>, FetchError>>>;

/// The path, the build, and whether a part will do.
type Key = (StorePath, Option<NarHash>, bool);

pub struct Flights {
    background_requests: Semaphore,
    under_way: Mutex<HashMap<Key, (Flight, Urgency)>>,
    /// How many callers are waiting.
    waiting: watch::Sender<usize>,
    /// When a wait last began, or a download that is waited for last moved.
    urgent_moved_at: Mutex<Instant>,
    pub downloads: Semaphore,
    pub write_throughs: Semaphore,
}

impl Default for Flights {
    fn default() -> Self {
        Self {
            under_way: Mutex::default(),
            background_requests: Semaphore::new(MAX_BACKGROUND_REQUESTS),
            waiting: watch::Sender::new(0),
            urgent_moved_at: Mutex::new(Instant::now()),
            downloads: Semaphore::new(MAX_DOWNLOADS),
            write_throughs: Semaphore::new(MAX_WRITE_THROUGHS),
        }
    }
}

/// Whether anybody has waited for a fetch.
#[derive(Debug, Clone, Default)]
pub struct Urgency(Arc<AtomicBool>);

/// Counts a caller as waiting for as long as it lives.
pub struct Waiting<'a>(&'a Flights);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.send_modify(|count| *count -= 1);
    }
}

impl Flights {
    pub fn wait_for(&self, urgency: &Urgency) -> Waiting<'_> {
        urgency.0.store(true, Ordering::Relaxed);
        *self.urgent_moved_at.lock() = Instant::now();
        self.waiting.send_modify(|count| *count += 1);
        Waiting(self)
    }

    /// Waits for a place among the background requests, or until a caller waits for this one.
    pub async fn turn(&self, urgency: &Urgency) -> Option<SemaphorePermit<'_>> {
        let mut waiting = self.waiting.subscribe();
        tokio::select! {
            biased;
            permit = self.background_requests.acquire() => permit.ok(),
            _ = waiting.wait_for(|_| urgency.0.load(Ordering::Relaxed)) => None,
        }
    }

    /// Called before each chunk. Holds a background download back while callers wait for others.
    pub async fn give_way(&self, urgency: &Urgency) {
        let may_go = |waiting: &usize| *waiting == 0 || urgency.0.load(Ordering::Relaxed);
        if urgency.0.load(Ordering::Relaxed) {
            *self.urgent_moved_at.lock() = Instant::now();
        } else if !may_go(&self.waiting.borrow())
            && self.urgent_moved_at.lock().elapsed() < LONGEST_PAUSE
        {
            let _ = tokio::time::timeout(LONGEST_PAUSE, self.waiting.subscribe().wait_for(may_go))
                .await;
        }
    }
}

impl Cache {
    pub(crate) async fn join_flight(&self, wanted: &Wanted) -> Result<Arc<Entry>, FetchError> {
        let flights = &self.0.flights;
        let key = (wanted.path.clone(), wanted.nar_hash, wanted.in_part);
        let start = || {
            let (cache, wanted, key, urgency) =
                (self.clone(), wanted.clone(), key.clone(), Urgency::default());
            let own_urgency = urgency.clone();
            let flight = async move {
                let result = cache.load_or_download(&wanted, own_urgency).await;
                cache.0.flights.under_way.lock().remove(&key);
                result
            };
            let flight = flight.boxed().shared();
            // It goes on even if every caller gives up, since they tend to come back.
            tokio::spawn(flight.clone());
            (flight, urgency)
        };
        let (flight, urgency) =
            flights.under_way.lock().entry(key.clone()).or_insert_with(start).clone();
        let _waiting = (!wanted.in_background).then(|| flights.wait_for(&urgency));
        flight.await
    }
}
