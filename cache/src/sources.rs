//! Asking the sources about a path: trust, order, retries, and a short memory of answers.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use lru::LruCache;
use narfs_store_client::{BinaryCache, Offer, Route, SignedIndex, Source, Store, StoreError};
use narfs_types::{Grounds, NarInfo, PathInfo, StorePath, StorePathHash, TrustPolicy};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::stats::Stats;

/// Long enough for Nix's probes around one name, short enough for an upload to be found.
const ABSENCE_TTL: Duration = Duration::from_secs(2);
const OFFER_TTL: Duration = Duration::from_secs(600);
const REMEMBERED_ANSWERS: NonZeroUsize = NonZeroUsize::new(32 << 10).unwrap();
/// The pauses before the second and third round over the sources that failed.
const BACK_OFF: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];
/// A program is waiting, so a server's wish for a longer pause is granted only so far.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(5);
/// Lets the request that a program waits for take the open connection, before guesses open more.
const HEAD_START: Duration = Duration::from_millis(2);
/// A path with more references than this is a collection, of which little will be used.
const MAX_LOOKAHEAD_REFERENCES: usize = 256;

/// A compressed NAR of this size costs hardly more than its index, and spares a round trip.
const MAX_FETCHED_WHOLE: u64 = 32 << 10;
/// The index of a larger NAR may be too large to fetch on a guess.
const MAX_INDEXED_AHEAD: u64 = 256 << 20;

/// An index that was fetched on a guess is kept only if it is small, and not for long.
const MAX_READY_INDEX_LEN: usize = 256 << 10;
const READY_INDEX_TTL: Duration = Duration::from_secs(60);

/// An offer that the trust policy accepts. Its NAR is not verified yet.
pub struct Candidate {
    pub route: Route,
    pub offer: Offer,
    pub grounds: Grounds,
    /// Its index, between being fetched ahead and being used.
    index: tokio::sync::Mutex<Option<SignedIndex>>,
}

impl Candidate {
    pub fn info(&self) -> &PathInfo {
        self.offer.info()
    }

    /// Its cache and its narinfo, if that names an index.
    pub fn published(&self) -> Option<(&BinaryCache, &NarInfo)> {
        let Offer::NarInfo(narinfo) = &self.offer else { return None };
        SignedIndex::url_in(narinfo).and(self.route.source.binary_cache()).zip(Some(narinfo))
    }
}

type Answer = (Result<Option<Arc<Candidate>>, StoreError>, Instant);

type Question = Shared<BoxFuture<'static, Answer>>;

pub struct Sources {
    store: Option<Arc<dyn Store>>,
    policy: TrustPolicy,
    stats: Arc<Stats>,
    /// Answers and questions under way, by the source's address in memory and the hash.
    answers: Mutex<LruCache<(usize, StorePathHash), Question>>,
    lookahead: Semaphore,
    looks_ahead: bool,
}

fn key(source: &Arc<dyn Source>, hash: StorePathHash) -> (usize, StorePathHash) {
    (Arc::as_ptr(source).addr(), hash)
}

fn is_fresh((answer, at): &Answer) -> bool {
    match answer {
        Ok(Some(_)) => at.elapsed() < OFFER_TTL,
        Ok(None) => at.elapsed() < ABSENCE_TTL,
        Err(_) => false,
    }
}

impl Sources {
    pub fn new(store: Option<Arc<dyn Store>>, policy: TrustPolicy, stats: Arc<Stats>) -> Arc<Self> {
        let all = store.clone().map(Store::sources).unwrap_or_default();
        all.iter().for_each(|source| stats.answered(source));
        let width = all.iter().map(|source| source.lookahead()).max().unwrap_or(0);
        let mut answers = LruCache::unbounded();
        answers.resize(REMEMBERED_ANSWERS);
        let (answers, lookahead) = (Mutex::new(answers), Semaphore::new(width));
        Arc::new(Self { store, policy, stats, answers, lookahead, looks_ahead: width > 0 })
    }

    pub fn all(&self) -> Vec<Arc<dyn Source>> {
        self.store.clone().map(Store::sources).unwrap_or_default()
    }

    pub async fn search(self: &Arc<Self>, hash: StorePathHash) -> Search {
        let mut routes = match self.store.clone() {
            Some(store) => store.routes().await,
            None => Vec::new(),
        };
        // A source that is down goes last, so it is skipped only if another has the path.
        routes.sort_by_cached_key(|route| self.stats.is_down(&route.source));
        let (pending, again, failures) = (routes.into(), VecDeque::new(), Vec::new());
        Search { sources: self.clone(), hash, pending, again, failures, pauses: &BACK_OFF }
    }

    /// Asks in the background about the references of `info` that are `needed`, since they come next.
    pub fn look_ahead(
        self: &Arc<Self>,
        info: &PathInfo,
        with_indexes: bool,
        needed: impl Fn(&StorePath) -> bool,
    ) {
        if info.references.len() <= MAX_LOOKAHEAD_REFERENCES {
            self.ask_ahead(info.other_references().filter(|path| needed(path)), with_indexes);
        }
    }

    /// Asks about paths in the background, unless the sources are so near that it would not pay.
    pub fn ask_ahead<'a>(
        self: &Arc<Self>,
        paths: impl Iterator<Item = &'a StorePath>,
        with_indexes: bool,
    ) {
        if !self.looks_ahead {
            return;
        }
        for hash in paths.map(StorePath::hash) {
            let sources = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(HEAD_START).await;
                let turn = sources.lookahead.acquire().await;
                let mut search = Search { pauses: &[], ..sources.search(hash).await };
                search.pending.retain(|route| !sources.stats.is_down(&route.source));
                let found = search.next().await;
                drop(turn);
                if let Some(found) =
                    found.filter(|it| with_indexes && it.info().nar_size <= MAX_INDEXED_AHEAD)
                {
                    sources.keep_index_ready(&found).await;
                }
            });
        }
    }

    async fn keep_index_ready(&self, candidate: &Candidate) {
        {
            let (_turn, mut index) = (self.lookahead.acquire().await, candidate.index.lock().await);
            if index.is_some() {
                return;
            }
            let fetched = self.fetch_index(candidate).await.and_then(Result::ok);
            *index = fetched.filter(|index| index.body_len() <= MAX_READY_INDEX_LEN);
        }
        tokio::time::sleep(READY_INDEX_TTL).await;
        candidate.index.lock().await.take();
    }

    /// A candidate's index, unchecked. `None` if it has none, or is better fetched whole.
    pub async fn index_of(&self, candidate: &Candidate) -> Option<Result<SignedIndex, StoreError>> {
        let mut fetched_ahead = candidate.index.lock().await;
        if let Some(index) = fetched_ahead.take() {
            return Some(Ok(index));
        }
        for pause in BACK_OFF {
            match self.fetch_index(candidate).await {
                Some(Err(error)) if error.is_transient() => tokio::time::sleep(pause).await,
                answer => return answer,
            }
        }
        self.fetch_index(candidate).await
    }

    async fn fetch_index(&self, candidate: &Candidate) -> Option<Result<SignedIndex, StoreError>> {
        let ((remote, narinfo), source) = (candidate.published()?, &candidate.route.source);
        // Writing through and checking a content address both take the whole NAR.
        let needs_whole =
            !candidate.route.copy_to.is_empty() || candidate.grounds == Grounds::ContentAddress;
        let is_small = narinfo.file_size.unwrap_or(narinfo.info.nar_size) <= MAX_FETCHED_WHOLE;
        if needs_whole || is_small || self.stats.ignores_ranges(source) {
            return None;
        }
        Some(remote.index(narinfo, &self.stats.meter(source)).await)
    }

    pub fn forget(&self, hash: StorePathHash) {
        self.all().iter().for_each(|source| self.forget_at(source, hash));
    }

    pub fn forget_at(&self, source: &Arc<dyn Source>, hash: StorePathHash) {
        self.answers.lock().pop(&key(source, hash));
    }

    /// The offers that are remembered, and need no content to prove them.
    pub fn remembered(&self) -> Vec<PathInfo> {
        let answers = self.answers.lock();
        let offers = answers.iter().filter_map(|(_, answer)| answer.peek()?.0.clone().ok()?);
        offers
            .filter(|it| it.grounds != Grounds::ContentAddress)
            .map(|it| it.info().clone())
            .collect()
    }

    fn ask(self: &Arc<Self>, route: &Route, hash: StorePathHash) -> Question {
        let mut answers = self.answers.lock();
        let known = answers.get(&key(&route.source, hash));
        if let Some(answer) = known.filter(|answer| answer.peek().is_none_or(is_fresh)) {
            return answer.clone();
        }
        let (sources, asked) = (self.clone(), route.clone());
        let answer = async move { (sources.judged_offer(asked, hash).await, Instant::now()) }
            .boxed()
            .shared();
        answers.put(key(&route.source, hash), answer.clone());
        // Driven on its own, so that a caller who gives up leaves no question half asked.
        tokio::spawn(answer.clone());
        answer
    }

    async fn judged_offer(
        &self,
        route: Route,
        hash: StorePathHash,
    ) -> Result<Option<Arc<Candidate>>, StoreError> {
        let source = &route.source;
        let (start, offer) = (Instant::now(), source.offer(hash).await);
        let offer =
            offer.inspect_err(|error| self.stats.failed(source, error.to_string(), true))?;
        self.stats.answered(source);
        self.stats.measure(source, |link| link.answered_in(start.elapsed()));
        let Some(offer) = offer else { return Ok(None) };
        let info = offer.info();
        let grounds = match self.policy.judge(info, source.is_trusted()) {
            _ if info.path.hash() != hash => {
                Err(format!("it answered with another path, {}", info.path))
            }
            judged => judged.map_err(|untrusted| untrusted.to_string()),
        };
        let grounds = grounds.inspect_err(|cause| self.stats.failed(source, cause.clone(), false));
        Ok(Some(Arc::new(Candidate {
            grounds: grounds.map_err(StoreError::permanent)?,
            route,
            offer,
            index: Default::default(),
        })))
    }
}

/// The walk over the sources for one path.
pub struct Search {
    sources: Arc<Sources>,
    hash: StorePathHash,
    pending: VecDeque<Route>,
    /// The routes for the next round.
    again: VecDeque<Route>,
    failures: Vec<(Arc<dyn Source>, StoreError)>,
    pauses: &'static [Duration],
}

impl Search {
    /// The next candidate to try. After `None`, see [`failures`](Self::failures).
    pub async fn next(&mut self) -> Option<Arc<Candidate>> {
        loop {
            while let Some(route) = self.pending.pop_front() {
                self.failures.retain(|(source, _)| !Arc::ptr_eq(source, &route.source));
                match self.sources.ask(&route, self.hash).await.0 {
                    Ok(Some(candidate)) => return Some(candidate),
                    Ok(None) => {}
                    Err(error) => self.note(route, error),
                }
            }
            let (pause, later) = self.pauses.split_first().filter(|_| !self.again.is_empty())?;
            let asked_for =
                self.failures.iter().map(|(_, error)| error.retry_after().min(MAX_RETRY_AFTER));
            tokio::time::sleep(
                asked_for.fold(pause.mul_f64(0.75 + fastrand::f64() / 2.0), Duration::max),
            )
            .await;
            (self.pending, self.pauses) = (std::mem::take(&mut self.again), later);
        }
    }

    /// Says that a candidate did not deliver.
    pub fn reject(&mut self, candidate: &Candidate, error: StoreError) {
        let source = &candidate.route.source;
        self.sources.forget_at(source, self.hash);
        self.sources.stats.failed(source, error.to_string(), error.is_transient());
        self.note(candidate.route.clone(), error);
    }

    /// Each source that failed, and why. Empty if all said "absent".
    pub fn failures(&self) -> Vec<String> {
        self.failures.iter().map(|(source, error)| format!("{}: {error}", source.name())).collect()
    }

    fn note(&mut self, route: Route, error: StoreError) {
        tracing::debug!("{} failed for {}: {error}", route.source.name(), self.hash);
        if error.is_transient() {
            self.again.push_back(route.clone());
        }
        self.failures.push((route.source, error));
    }
}
