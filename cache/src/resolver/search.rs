use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use narfs_store_client::{Backoff, Route, StoreError};
use narfs_types::StorePathHash;

use super::{Answer, Candidate, Question, Resolver};
use crate::failure::{Cause, Failure};

const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));
/// If the order of the sources takes longer to learn, it is costing a round trip.
const QUICK_ORDER: Duration = Duration::from_millis(15);
/// How long a build waits to hear whether a source has an output.
const PATIENCE_OF_A_BUILD: Duration = Duration::from_secs(5);
const MAX_RETRIES: usize = 2;
/// A program is waiting, so a server's wish for a longer pause is granted only so far.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(5);

/// The pause before each further try of a request that failed for a passing reason.
pub(super) fn retry_pauses() -> impl Iterator<Item = Duration> {
    RETRY_BACKOFF.pauses().take(MAX_RETRIES)
}

impl Resolver {
    pub fn search(self: &Arc<Self>, hash: StorePathHash) -> Search {
        Search {
            resolver: self.clone(),
            hash,
            has_routes: false,
            is_a_guess: false,
            pending: VecDeque::new(),
            postponed: VecDeque::new(),
            again: VecDeque::new(),
            failures: Vec::new(),
            pauses: retry_pauses().collect(),
            with_listings: false,
        }
    }
}

/// The walk over the sources for one path.
pub struct Search {
    resolver: Arc<Resolver>,
    hash: StorePathHash,
    has_routes: bool,
    is_a_guess: bool,
    pending: VecDeque<Route>,
    /// The routes that were too slow, which are waited for once no other is left.
    postponed: VecDeque<(Route, Question)>,
    /// The routes for the next round.
    again: VecDeque<Route>,
    failures: Vec<(Route, StoreError)>,
    pauses: VecDeque<Duration>,
    with_listings: bool,
}

impl Search {
    /// A guess is worth neither a second round nor a source that is down.
    pub fn for_a_guess(self) -> Self {
        Self { is_a_guess: true, pauses: VecDeque::new(), ..self }
    }

    /// Whether a source that is up offers the path. Each of the others gets one warning.
    pub async fn ask_those_that_are_up(mut self) -> bool {
        self.find_routes().await;
        let resolver = self.resolver.clone();
        let up = std::mem::take(&mut self.pending).into_iter().filter(|route| {
            let source = resolver.tracked(&route.source);
            !source.is_down() || {
                source.warn_of_builds_without_it();
                false
            }
        });
        let ask = async |route: Route| {
            let (source, patience) =
                (resolver.tracked(&route.source), PATIENCE_OF_A_BUILD.min(resolver.timeout));
            let mut search =
                Self { has_routes: true, pending: [route].into(), ..resolver.search(self.hash) };
            match tokio::time::timeout(patience, search.next()).await {
                Ok(Some(_)) => return true,
                Ok(None) if search.failures.is_empty() => return false,
                Ok(None) => {}
                Err(_) => source.failed(
                    &StoreError::transient(format_args!("no answer in {patience:?}")),
                    true,
                ),
            }
            source.warn_of_builds_without_it();
            false
        };
        let mut answers = FuturesUnordered::from_iter(Vec::from_iter(up).into_iter().map(ask));
        while let Some(is_offered) = answers.next().await {
            if is_offered {
                return true;
            }
        }
        false
    }

    async fn find_routes(&mut self) {
        let Some(store) = self.resolver.store.clone() else { return };
        let mut ordered = store.routes();
        let mut routes = match tokio::time::timeout(QUICK_ORDER, &mut ordered).await {
            Ok(routes) => routes,
            Err(_) => {
                self.resolver.ask_early(self.hash, self.with_listings);
                ordered.await
            }
        };
        let is_demoted = |route: &Route| self.resolver.tracked(&route.source).is_demoted();
        // A source that is down or slow goes last, so it is skipped only if another has the path.
        routes.sort_by_cached_key(is_demoted);
        routes.retain(|route| !(self.is_a_guess && is_demoted(route)));
        self.pending = routes.into();
    }

    /// Whether each source is asked for the path's listing too, beside its narinfo.
    pub fn with_listings(self, with_listings: bool) -> Self {
        Self { with_listings, ..self }
    }

    /// The next candidate to try. After `None`, see [`failure`](Self::failure).
    pub async fn next(&mut self) -> Option<Arc<Candidate>> {
        if !std::mem::replace(&mut self.has_routes, true) {
            self.find_routes().await;
        }
        loop {
            while let Some((route, answer)) = self.next_answer().await {
                self.failures.retain(|(failed, _)| !Arc::ptr_eq(&failed.source, &route.source));
                if !matches!(answer, Ok(Some(_))) {
                    self.resolver.drop_listing(&self.resolver.tracked(&route.source), self.hash);
                }
                match answer {
                    Ok(Some(candidate)) => return Some(candidate),
                    Ok(None) => {}
                    Err(error) => self.note(route, error),
                }
            }
            let pause = self.pauses.pop_front().filter(|_| !self.again.is_empty())?;
            let asked_for =
                self.failures.iter().map(|(_, error)| error.retry_after().min(MAX_RETRY_AFTER));
            let jittered = pause.mul_f64(0.75 + fastrand::f64() / 2.0);
            tokio::time::sleep(asked_for.fold(jittered, Duration::max)).await;
            self.pending = std::mem::take(&mut self.again);
        }
    }

    async fn next_answer(&mut self) -> Option<(Route, Result<Option<Arc<Candidate>>, StoreError>)> {
        while let Some(route) = self.pending.pop_front() {
            let question = self.resolver.ask(&route, self.hash);
            if self.with_listings && question.peek().is_none_or(|it| self.needs_listing_after(it)) {
                self.resolver.ask_for_listing(&route, self.hash);
            }
            if self.pending.is_empty() && self.postponed.is_empty() {
                return Some((route, question.await.0));
            }
            match tokio::time::timeout(self.resolver.timeout, question.clone()).await {
                Ok((answer, _)) => return Some((route, answer)),
                Err(_) => {
                    self.resolver.tracked(&route.source).was_slow();
                    self.postponed.push_back((route, question));
                }
            }
        }
        let (route, question) = self.postponed.pop_front()?;
        Some((route, question.await.0))
    }

    fn needs_listing_after(&self, (answer, _): &Answer) -> bool {
        let Ok(Some(candidate)) = answer else { return false };
        let is_repeated = self.is_a_guess && candidate.has_given_listing.load(Ordering::Relaxed);
        candidate.is_worth_a_listing() && !is_repeated
    }

    /// Whether a source that has not been tried yet offers the same build. Changes nothing.
    pub async fn has_alternative_to(&self, candidate: &Candidate) -> bool {
        for route in &self.pending {
            let question = self.resolver.ask(route, self.hash);
            if let Ok((Ok(Some(other)), _)) =
                tokio::time::timeout(self.resolver.timeout, question).await
                && other.info().nar_hash == candidate.info().nar_hash
            {
                return true;
            }
        }
        false
    }

    pub fn has_only_slow_ones_left(&self) -> bool {
        self.pending.is_empty() && !self.postponed.is_empty()
    }

    /// Says that a candidate was too slow. It comes again if no other delivers.
    pub fn postpone(&mut self, candidate: &Candidate) {
        let route = candidate.route.clone();
        candidate.from.was_slow();
        self.postponed.push_back((route.clone(), self.resolver.ask(&route, self.hash)));
    }

    /// Says that a candidate did not deliver.
    pub fn reject(&mut self, candidate: &Candidate, error: StoreError) {
        self.resolver.forget_at(&candidate.from.source, self.hash);
        candidate.from.failed(&error, error.is_transient());
        self.note(candidate.route.clone(), error);
    }

    /// Why no candidate is left.
    pub fn failure(self) -> Failure {
        let cause = |(route, error): (Route, _)| Cause::Source(route.source.name().into(), error);
        Failure::Absent.and(self.failures.into_iter().map(cause))
    }

    fn note(&mut self, route: Route, error: StoreError) {
        tracing::debug!("{} failed for {}: {error}", route.source.name(), self.hash);
        // Only the caller can free descriptors.
        if error.is_transient() && error.shortage().is_none() {
            self.again.push_back(route.clone());
        }
        self.failures.push((route, error));
    }
}
