//! How each source has fared.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_store_client::{Backoff, Cooldown, Meter, Shortage, Source, StoreError};
use narfs_types::StorePathHash;
use parking_lot::Mutex;

use crate::SourceStatus;
use crate::policy::link::Link;
use crate::policy::listings::ListingRecord;
use crate::runtime::now;

/// For how long a source that is down or slow is asked last.
const DEMOTION: Backoff = Backoff::new(Duration::from_secs(30), Duration::from_secs(120));
/// For how long a source that has ignored ranges is asked only for whole files.
const WITHOUT_RANGES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(600));
/// For how long a download that has stalled is given little time when it is tried again.
const STALL_MEMORY: Duration = Duration::from_secs(60);

/// What a failure says of a source.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Nothing, since it may concern one path alone.
    OnePath,
    /// It is down.
    Outage,
    /// It is down, and finding that out takes a whole timeout.
    Silence,
}

/// A source, with what this process has learnt of it.
pub struct TrackedSource {
    /// Its number, for the queue.
    pub id: usize,
    pub source: Arc<dyn Source>,
    /// Counts the bytes that came from it.
    pub meter: Meter,
    pub listings: Mutex<ListingRecord>,
    health: Mutex<Health>,
}

struct Health {
    is_healthy: bool,
    errors: u64,
    last_error: Option<String>,
    outage: Cooldown,
    /// The error of the question that it left unanswered, until it answers another.
    silence: Option<StoreError>,
    stalled_at: HashMap<StorePathHash, Instant>,
    /// Apart from `outage`, since a slow source still answers its small queries well.
    slowness: Cooldown,
    ranges: Cooldown,
    ranges_ignored_in_a_row: u32,
    link: Link,
    answered_at: Option<Instant>,
    /// Whether its latest offer had a signed index, which beats a listing.
    has_indexes: bool,
    has_warned_of_builds: bool,
    has_warned_of_ranges: bool,
}

impl TrackedSource {
    pub(super) fn new(id: usize, source: Arc<dyn Source>) -> Self {
        let health = Mutex::new(Health {
            is_healthy: true,
            errors: 0,
            last_error: None,
            outage: Cooldown::new(DEMOTION),
            silence: None,
            stalled_at: HashMap::new(),
            slowness: Cooldown::new(DEMOTION),
            ranges: Cooldown::new(WITHOUT_RANGES),
            ranges_ignored_in_a_row: 0,
            link: Link::default(),
            answered_at: None,
            has_indexes: false,
            has_warned_of_builds: false,
            has_warned_of_ranges: false,
        });
        Self { id, source, meter: Meter::default(), listings: Mutex::default(), health }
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

    pub(super) fn answered_in(&self, time: Duration) {
        let mut health = self.health.lock();
        health.is_healthy = true;
        health.silence = None;
        if health.errors == 0 {
            health.last_error = None;
        }
        health.outage.succeed();
        health.link.answered_in(time);
        health.answered_at = Some(now());
    }

    pub(super) fn has_answered_since(&self, time: Instant) -> bool {
        self.health.lock().answered_at > Some(time)
    }

    pub(super) fn doubt(&self) {
        let mut health = self.health.lock();
        health.is_healthy = false;
        health.last_error = Some("it has not answered yet".into());
    }

    pub fn failed(&self, error: &StoreError, fault: Fault) {
        if error.shortage() == Some(Shortage::Descriptors) {
            return;
        }
        let mut health = self.health.lock();
        health.errors += 1;
        health.last_error = Some(error.to_string());
        if fault != Fault::OnePath {
            health.silence = (fault == Fault::Silence).then(|| error.clone());
            health.is_healthy = false;
            health.outage.fail(now());
        }
    }

    pub(super) fn silence(&self) -> Option<StoreError> {
        self.health.lock().silence.clone()
    }

    /// Notes whether a download of a path has ended in a long wait for nothing.
    pub fn note_stall(&self, hash: StorePathHash, has_stalled: bool) {
        let stalled_at = &mut self.health.lock().stalled_at;
        stalled_at.retain(|other, at| *other != hash && now() - *at < STALL_MEMORY);
        stalled_at.extend(has_stalled.then(|| (hash, now())));
    }

    pub fn has_stalled(&self, hash: StorePathHash) -> bool {
        self.health.lock().stalled_at.get(&hash).is_some_and(|at| now() - *at < STALL_MEMORY)
    }

    pub(super) fn was_slow(&self) {
        let slowness = &mut self.health.lock().slowness;
        if !slowness.is_active(now()) {
            tracing::warn!("{} is very slow, so the other stores are asked first", self.name());
        }
        slowness.fail(now());
    }

    pub(super) fn is_down(&self) -> bool {
        self.health.lock().outage.is_active(now())
    }

    pub(super) fn is_slow(&self) -> bool {
        self.health.lock().slowness.is_active(now())
    }

    pub(super) fn is_demoted(&self) -> bool {
        self.is_down() || self.is_slow()
    }

    pub(super) fn warn_of_builds_without_it(&self, error: &StoreError) {
        if !std::mem::replace(&mut self.health.lock().has_warned_of_builds, true) {
            tracing::warn!("Nix will build what only {} has: {error}", self.name());
        }
    }

    pub fn link(&self) -> Link {
        self.health.lock().link
    }

    pub fn measure(&self, note: impl FnOnce(&mut Link)) {
        note(&mut self.health.lock().link);
    }

    pub fn has_indexes(&self) -> bool {
        self.health.lock().has_indexes
    }

    pub(super) fn note_index(&self, has_one: bool) {
        self.health.lock().has_indexes = has_one;
    }

    pub fn takes_ranges(&self) -> bool {
        !self.health.lock().ranges.is_active(now())
    }

    /// A proxy may send the whole file once, as it fills its cache, so one refusal does not count.
    pub fn note_range(&self, was_honoured: bool) {
        let mut health = self.health.lock();
        if was_honoured {
            health.ranges_ignored_in_a_row = 0;
            return health.ranges.succeed();
        }
        health.ranges_ignored_in_a_row = health.ranges_ignored_in_a_row.saturating_add(1);
        if health.ranges_ignored_in_a_row > 1 {
            health.ranges.fail(now());
            if !std::mem::replace(&mut health.has_warned_of_ranges, true) {
                let name = self.name();
                tracing::warn!("{name} ignores ranges, so its NARs are fetched whole for now");
            }
        }
    }
}
