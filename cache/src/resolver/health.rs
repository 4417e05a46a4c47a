//! How each source has fared.

use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_store_client::{Backoff, Cooldown, Meter, Offer, Source, StoreError};
use narfs_types::StorePathHash;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::SourceStatus;
use crate::policy::link::Link;
use crate::policy::listings::ListingRecord;

/// For how long a source that is down or slow is asked last.
const DEMOTION: Backoff = Backoff::new(Duration::from_secs(30), Duration::from_secs(120));
/// For how long a source that has ignored ranges is asked only for whole files.
const WITHOUT_RANGES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(600));

/// A source, with what this process has learnt of it.
pub struct TrackedSource {
    /// Its number, for the scheduler.
    pub id: usize,
    pub source: Arc<dyn Source>,
    /// Counts the bytes that came from it.
    pub meter: Meter,
    /// Each query under way may take a descriptor.
    pub(super) queries: Semaphore,
    health: Mutex<Health>,
}

struct Health {
    is_healthy: bool,
    errors: u64,
    last_error: Option<String>,
    outage: Cooldown,
    /// Apart from `outage`, since a slow source still answers its small queries well.
    slowness: Cooldown,
    ranges: Cooldown,
    has_ignored_ranges: bool,
    link: Link,
    listings: ListingRecord,
    /// Whether its latest offer had a signed index, which beats a listing.
    has_indexes: bool,
    has_false_listings: bool,
    has_warned_of_builds: bool,
}

impl TrackedSource {
    pub(super) fn new(id: usize, source: Arc<dyn Source>, max_queries: usize) -> Self {
        let health = Mutex::new(Health {
            is_healthy: true,
            errors: 0,
            last_error: None,
            outage: Cooldown::new(DEMOTION),
            slowness: Cooldown::new(DEMOTION),
            ranges: Cooldown::new(WITHOUT_RANGES),
            has_ignored_ranges: false,
            link: Link::default(),
            listings: ListingRecord::default(),
            has_indexes: false,
            has_false_listings: false,
            has_warned_of_builds: false,
        });
        Self { id, source, meter: Meter::default(), queries: Semaphore::new(max_queries), health }
    }

    pub fn name(&self) -> &str {
        self.source.name()
    }

    pub fn status(&self) -> SourceStatus {
        let health = self.health.lock();
        SourceStatus {
            name: self.name().to_owned(),
            healthy: health.is_healthy,
            errors: health.errors,
            last_error: health.last_error.clone(),
            bytes_downloaded: self.meter.get(),
        }
    }

    /// Asks about a path, and measures the time from the request on.
    pub(super) async fn timed_offer(
        &self,
        hash: StorePathHash,
    ) -> (Result<Option<Offer>, StoreError>, Duration) {
        let (_turn, start) = (self.queries.acquire().await, Instant::now());
        (self.source.offer(hash).await, start.elapsed())
    }

    pub(super) fn answered_in(&self, time: Duration) {
        let mut health = self.health.lock();
        health.is_healthy = true;
        if health.errors == 0 {
            health.last_error = None;
        }
        health.outage.succeed();
        health.link.answered_in(time);
    }

    pub(super) fn doubt(&self) {
        let mut health = self.health.lock();
        (health.is_healthy, health.last_error) = (false, Some("it has not answered yet".into()));
    }

    /// `is_outage` tells a source that is down from one bad answer.
    pub fn failed(&self, error: &StoreError, is_outage: bool) {
        if error.shortage() == Some(narfs_store_client::Shortage::Descriptors) {
            return;
        }
        let mut health = self.health.lock();
        health.errors += 1;
        (health.is_healthy, health.last_error) = (false, Some(error.to_string()));
        if is_outage {
            health.outage.fail(Instant::now());
        }
    }

    pub(super) fn was_slow(&self) {
        let (now, slowness) = (Instant::now(), &mut self.health.lock().slowness);
        if !slowness.is_active(now) {
            tracing::warn!("{} is very slow, so the other stores are asked first", self.name());
        }
        slowness.fail(now);
    }

    pub(super) fn is_down(&self) -> bool {
        self.health.lock().outage.is_active(Instant::now())
    }

    pub(super) fn warn_of_builds_without_it(&self) {
        let mut health = self.health.lock();
        if !std::mem::replace(&mut health.has_warned_of_builds, true) {
            let error = health.last_error.as_deref().unwrap_or("it failed");
            tracing::warn!("Nix will build what only {} has: {error}", self.name());
        }
    }

    pub(super) fn is_demoted(&self) -> bool {
        let (now, health) = (Instant::now(), self.health.lock());
        health.outage.is_active(now) || health.slowness.is_active(now)
    }

    pub fn link(&self) -> Link {
        self.health.lock().link
    }

    pub fn measure(&self, note: impl FnOnce(&mut Link)) {
        note(&mut self.health.lock().link);
    }

    pub(super) fn is_worth_asking_for_listings(&self) -> bool {
        let health = self.health.lock();
        !(health.has_indexes || health.has_false_listings)
            && health.listings.is_worth_asking(Instant::now())
    }

    pub(super) fn note_index(&self, has_one: bool) {
        self.health.lock().has_indexes = has_one;
    }

    /// Notes whether a path that it has came with a listing that could be used.
    pub fn note_listing(&self, had_one: bool) {
        self.health.lock().listings.note(had_one, Instant::now());
    }

    pub fn note_false_listing(&self) {
        self.health.lock().has_false_listings = true;
    }

    /// How often to ask for a range now. A proxy may send the whole file once, as it fills its cache.
    pub fn range_tries(&self) -> usize {
        let health = self.health.lock();
        match (health.ranges.is_active(Instant::now()), health.has_ignored_ranges) {
            (true, _) => 0,
            (false, true) => 1,
            (false, false) => 2,
        }
    }

    pub fn honoured_range(&self) {
        self.health.lock().ranges.succeed();
    }

    pub fn ignored_ranges(&self) {
        let mut health = self.health.lock();
        health.ranges.fail(Instant::now());
        if !std::mem::replace(&mut health.has_ignored_ranges, true) {
            tracing::warn!("{} ignores ranges, so its NARs are fetched whole for now", self.name());
        }
    }
}
