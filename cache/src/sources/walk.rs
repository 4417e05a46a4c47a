//! The walk over the sources for one path. This is the cache's only retry loop.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_store_client::{Backoff, Route, Shortage, StoreError};
use narfs_types::StorePathHash;
use tokio::time::{timeout, timeout_at};

use super::{Candidate, Fault, PATIENCE_WITH_COPIES, Sources, TrackedSource};
use crate::failure::{Cause, Failure};
use crate::policy::admission::Lane;
use crate::queue::Requester;
use crate::runtime::now;

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));
const MAX_RETRIES: u32 = 2;
/// Descriptors come free as other requests end, so their lack is worth more tries.
const MAX_RETRIES_FOR_DESCRIPTORS: u32 = 5;
/// A program is waiting, so a server's wish for a longer pause is granted only so far.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(5);
/// How long a silent source gets to show that it is back, beside the round trips of a new connection.
const GRACE: Duration = Duration::from_millis(250);
/// The same, in the walk that found it silent, since only one connection may have died.
const FIRST_GRACE: Duration = Duration::from_secs(2);
const ROUND_TRIPS_OF_A_CONNECTION: u32 = 4;
/// How long a build waits to hear whether a source has an output.
const PATIENCE_OF_A_BUILD: Duration = Duration::from_secs(5);

/// Why a candidate did not deliver.
pub enum Setback {
    /// Another source, or another try, may do better.
    Source(StoreError),
    /// The folder has failed.
    Disk(io::Error),
    /// It is slow, and another source has the path.
    Overtaken,
    /// It is slow, and has to wait for a place in the slow lane.
    Requeued,
    /// The source has ignored a range, and is to be asked again.
    RangeIgnored,
    /// No source can help.
    Final(Failure),
}

impl From<StoreError> for Setback {
    fn from(error: StoreError) -> Self {
        Self::Source(error)
    }
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::Final(failure)
    }
}

pub struct Walk {
    sources: Arc<Sources>,
    hash: StorePathHash,
    pub by: Requester,
    /// The lane for the next download.
    pub lane: Lane,
    began_at: Instant,
    is_for_a_build: bool,
    pending: VecDeque<Route>,
    /// The routes that were too slow, which are waited for once no other is left.
    postponed: VecDeque<Route>,
    /// The routes for the next round.
    again: VecDeque<Route>,
    retries: u32,
    failures: Vec<(Arc<TrackedSource>, StoreError)>,
    /// The offers that have failed for good, whose sources are asked once more.
    refused: Vec<(Arc<Candidate>, StoreError)>,
}

impl Walk {
    pub async fn new(sources: &Arc<Sources>, hash: StorePathHash, by: &Requester) -> Self {
        let mut routes = match sources.store.clone() {
            Some(store) => store.routes().await,
            None => Vec::new(),
        };
        // A source that is down or slow goes last, so it is skipped only if another has the path.
        routes.sort_by_cached_key(|route| sources.tracked(&route.source).is_demoted());
        Self {
            sources: sources.clone(),
            hash,
            by: by.clone(),
            lane: Lane::Background,
            began_at: now(),
            is_for_a_build: false,
            pending: routes.into(),
            postponed: VecDeque::new(),
            again: VecDeque::new(),
            retries: 0,
            failures: Vec::new(),
            refused: Vec::new(),
        }
    }

    /// Whether a source offers the path soon. Each one that is down gets one warning.
    pub async fn finds_an_offer_for_a_build(mut self) -> Result<bool, Failure> {
        self.is_for_a_build = true;
        if self.next().await.is_some() {
            return Ok(true);
        }
        for (from, error) in self.failures.iter().filter(|(from, _)| from.is_down()) {
            from.warn_of_builds_without_it(error);
        }
        if self.failures.is_empty() { Ok(false) } else { Err(self.failure()) }
    }

    /// The next candidate to try. After `None`, see [`failure`](Self::failure).
    pub async fn next(&mut self) -> Option<Arc<Candidate>> {
        self.next_with(|_, _| {}).await
    }

    /// The same, and `beside` is called with each source as it is asked, and with its offer if
    /// that is known already.
    pub async fn next_with(
        &mut self,
        mut beside: impl FnMut(&Arc<TrackedSource>, Option<&Candidate>),
    ) -> Option<Arc<Candidate>> {
        loop {
            let has_others = self.pending.len() + self.postponed.len() > 1;
            let may_postpone = has_others && !self.pending.is_empty();
            let Some(route) = self.pending.pop_front().or_else(|| self.postponed.pop_front())
            else {
                self.pause_before_next_round().await?;
                continue;
            };
            let from = self.sources.tracked(&route.source);
            if self.by.is_guess() && from.is_demoted() {
                self.fail(&from, StoreError::permanent("it is down or slow"));
            } else if let Some(candidate) = self.ask(route, from, may_postpone, &mut beside).await {
                return Some(candidate);
            }
        }
    }

    async fn ask(
        &mut self,
        route: Route,
        from: Arc<TrackedSource>,
        may_postpone: bool,
        beside: &mut impl FnMut(&Arc<TrackedSource>, Option<&Candidate>),
    ) -> Option<Arc<Candidate>> {
        let (query, silence) = (self.sources.ask(&route, self.hash, &self.by), from.silence());
        match query.answer.outcome() {
            Some(Some((Ok(Some(candidate)), _))) => beside(&from, Some(&candidate)),
            Some(Some((Ok(None), _))) => {}
            _ => beside(&from, None),
        }
        let has_failed = self.failures.extract_if(.., |(it, _)| it.id == from.id).count() > 0;
        let deadline = if silence.is_some() {
            let grace = if has_failed { FIRST_GRACE.min(self.sources.timeout) } else { GRACE };
            Some(query.asked_at + grace + ROUND_TRIPS_OF_A_CONNECTION * from.link().round_trip())
        } else if self.is_for_a_build {
            Some(now() + PATIENCE_OF_A_BUILD.min(self.sources.timeout))
        } else {
            now().checked_add(self.patience_with(&from)).filter(|_| may_postpone)
        };
        let answer = query.answer.join(&self.by.urgency);
        let answer = match deadline {
            Some(deadline) => timeout_at(deadline.into(), answer).await.ok(),
            None => Some(answer.await),
        };
        match (answer, silence) {
            (Some(Some((Ok(Some(candidate)), _))), _) => return self.unless_refused(candidate),
            (Some(Some((Ok(None), _))), _) => {}
            (Some(Some((Err(error), _))), None) => self.fail_for_now(route, &from, error),
            (Some(Some((Err(error), _))), Some(_)) | (None, Some(error)) => self.fail(&from, error),
            (Some(None), _) => self.pending.push_front(route),
            (None, None) if self.is_for_a_build => {
                let error = StoreError::transient("it does not answer in time");
                from.failed(&error, Fault::Silence);
                self.fail(&from, error);
            }
            (None, None) => self.postpone(route, &from),
        }
        None
    }

    /// How long a source may hardly move before the next one is asked.
    pub fn patience_with(&self, from: &TrackedSource) -> Duration {
        let mut targets = self.pending.iter().flat_map(|route| &route.copy_to);
        match targets.any(|target| Arc::ptr_eq(target, &from.source)) {
            true => PATIENCE_WITH_COPIES.min(self.sources.timeout),
            false => self.sources.timeout,
        }
    }

    fn unless_refused(&mut self, candidate: Arc<Candidate>) -> Option<Arc<Candidate>> {
        let refusal = self.refused.iter().find(|(it, _)| it.offers_the_same_as(&candidate));
        let Some((_, error)) = refusal else { return Some(candidate) };
        self.fail(&candidate.from, error.clone());
        None
    }

    /// Says why a candidate did not deliver. An error means that the walk is over.
    pub fn note(&mut self, candidate: &Arc<Candidate>, setback: Setback) -> Result<(), Setback> {
        let (route, from) = (candidate.route.clone(), &candidate.from);
        match setback {
            Setback::Source(error) => self.reject(candidate, error),
            Setback::Disk(error) if Shortage::behind(&error) == Some(Shortage::Descriptors) => {
                self.fail_for_now(route, from, error.into());
            }
            Setback::Overtaken => self.postpone(route, from),
            Setback::Requeued => {
                self.lane = Lane::Slow;
                self.pending.push_front(route);
            }
            Setback::RangeIgnored if self.by.is_guess() => return Err(Failure::Abandoned.into()),
            Setback::RangeIgnored => self.pending.push_front(route),
            Setback::Disk(_) | Setback::Final(_) => return Err(setback),
        }
        Ok(())
    }

    fn reject(&mut self, candidate: &Arc<Candidate>, error: StoreError) {
        let (route, from) = (candidate.route.clone(), &candidate.from);
        self.sources.forget(from, self.hash);
        if self.by.urgency.is_demanded() {
            from.failed(&error, Fault::OnePath);
        }
        if !error.is_transient() && candidate.offered_at < self.began_at && !self.by.is_guess() {
            // The offer was remembered, and the source may have another by now.
            self.refused.push((candidate.clone(), error));
            self.pending.push_front(route);
        } else {
            self.fail_for_now(route, from, error);
        }
    }

    /// The retries are counted anew from here, since a part of what is wanted has arrived.
    pub fn note_progress(&mut self) {
        self.retries = 0;
    }

    /// Whether a failure now would be the last one, were it of a passing kind.
    pub fn is_last_round(&self) -> bool {
        self.retries >= MAX_RETRIES || self.by.is_guess()
    }

    pub fn has_only_slow_ones_left(&self) -> bool {
        let is_slow = |route: &Route| self.sources.tracked(&route.source).is_slow();
        self.pending.iter().all(is_slow) && self.pending.len() + self.postponed.len() > 0
    }

    /// Whether a source that has not been tried yet offers the same build. Changes nothing.
    pub async fn has_alternative_to(&self, candidate: &Candidate) -> bool {
        for route in &self.pending {
            let query = self.sources.ask(route, self.hash, &self.by);
            let answer = timeout(self.sources.timeout, query.answer.join(&self.by.urgency)).await;
            if let Ok(Some((Ok(Some(other)), _))) = answer
                && other.info().nar_hash == candidate.info().nar_hash
            {
                return true;
            }
        }
        false
    }

    /// Why no candidate is left.
    pub fn failure(self) -> Failure {
        Failure::Absent.and(self.failures.into_iter().map(|(from, error)| {
            match from.silence().is_some() || from.has_stalled(self.hash) {
                true => Cause::SilentSource(from.name().into(), error),
                false => Cause::Source(from.name().into(), error),
            }
        }))
    }

    fn postpone(&mut self, route: Route, from: &TrackedSource) {
        if self.by.urgency.is_demanded() {
            from.was_slow();
        }
        self.postponed.push_back(route);
    }

    fn fail(&mut self, from: &Arc<TrackedSource>, error: StoreError) {
        tracing::debug!("{} failed for {}: {error}", from.name(), self.hash);
        self.failures.push((from.clone(), error));
    }

    /// Notes a failure, after which the route comes again in the next round if that may help.
    fn fail_for_now(&mut self, route: Route, from: &Arc<TrackedSource>, error: StoreError) {
        let is_short = error.shortage() == Some(Shortage::Descriptors);
        if is_short {
            (self.sources.free_descriptors)();
        }
        let most = match is_short {
            _ if self.by.is_guess() => 0,
            true => MAX_RETRIES_FOR_DESCRIPTORS,
            false if !error.is_transient() || (self.is_for_a_build && from.is_down()) => 0,
            false if from.has_stalled(self.hash) => 1,
            false => MAX_RETRIES,
        };
        if self.retries < most {
            self.again.push_back(route);
        }
        self.fail(from, error);
    }

    async fn pause_before_next_round(&mut self) -> Option<()> {
        self.again.front()?;
        let jittered = BACKOFF.pause(self.retries).mul_f64(0.75 + fastrand::f64() / 2.0);
        let asked_for = self.failures.iter().map(|(_, it)| it.retry_after().min(MAX_RETRY_AFTER));
        tokio::time::sleep(asked_for.fold(jittered, Duration::max)).await;
        self.retries += 1;
        self.pending = std::mem::take(&mut self.again);
        Some(())
    }
}
