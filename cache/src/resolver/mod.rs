//! The resolver asks the sources about a path. It owns their order and their health, judges their
//! offers, and remembers answers for a short time. It knows nothing of the folder.

mod ahead;
mod candidate;
mod health;
mod indexes;
mod listings;
mod probes;
mod search;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use lru::LruCache;
use narfs_store_client::{Offer, Route, Source, Store, StoreError};
use narfs_types::{Grounds, PathInfo, StorePathHash, TrustPolicy};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use ahead::Beside;
pub use candidate::Candidate;
pub use health::TrackedSource;
pub use search::Search;

use crate::policy::budgets::Budgets;
use crate::policy::link::Link;
use crate::{CacheOptions, Listings, SourceStatus};
use listings::ListingRequests;

/// Long enough for Nix's probes around one name, short enough for an upload to be found.
const ABSENCE_TTL: Duration = Duration::from_secs(2);
const OFFER_TTL: Duration = Duration::from_secs(600);
const REMEMBERED_ANSWERS: NonZeroUsize = NonZeroUsize::new(32 << 10).unwrap();

type Answer = (Result<Option<Arc<Candidate>>, StoreError>, Instant);

type Question = Shared<BoxFuture<'static, Answer>>;

type EarlyOffer = tokio::task::JoinHandle<(Result<Option<Offer>, StoreError>, Duration)>;

pub struct Resolver {
    store: Option<Arc<dyn Store>>,
    policy: TrustPolicy,
    timeout: Duration,
    max_queries: usize,
    /// The user's choice, which beats each source's default.
    listings: Option<Listings>,
    listing_requests: ListingRequests,
    tracked: Mutex<Vec<Arc<TrackedSource>>>,
    /// Answers and questions under way, by the source's address in memory and the hash.
    answers: Mutex<LruCache<(usize, StorePathHash), Question>>,
    lookahead: Semaphore,
    unlikely_lookahead: Semaphore,
    looks_ahead: bool,
    /// The offers that were asked for before the order of the sources was known.
    early_offers: Mutex<HashMap<(usize, StorePathHash), EarlyOffer>>,
    has_asked_early: AtomicBool,
    /// One permit for each byte that indexes and listings which were fetched ahead may still take.
    ready_bytes: Arc<Semaphore>,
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

impl Resolver {
    pub fn new(
        store: Option<Arc<dyn Store>>,
        options: &CacheOptions,
        budgets: &Budgets,
    ) -> Arc<Self> {
        let all = store.clone().map(Store::sources).unwrap_or_default();
        let width = all.iter().map(|source| source.lookahead()).max().unwrap_or(0);
        let mut answers = LruCache::unbounded();
        answers.resize(REMEMBERED_ANSWERS);
        let resolver = Self {
            store,
            policy: options.policy.clone(),
            timeout: options.timeout,
            listings: options.listings,
            listing_requests: ListingRequests::default(),
            max_queries: budgets.queries,
            tracked: Mutex::default(),
            answers: Mutex::new(answers),
            // Guesses leave half of the queries to those who wait.
            lookahead: Semaphore::new(width.min(budgets.queries / 2)),
            unlikely_lookahead: Semaphore::new(width.min(budgets.queries / 2).div_ceil(4) * 3),
            looks_ahead: width > 0,
            early_offers: Mutex::default(),
            has_asked_early: false.into(),
            ready_bytes: Arc::new(Semaphore::new(
                (budgets.side_file_bytes / 2).min(1 << 28) as usize
            )),
        };
        all.iter().for_each(|source| drop(resolver.tracked(source)));
        Arc::new(resolver)
    }

    pub fn policy(&self) -> &TrustPolicy {
        &self.policy
    }

    pub fn is_offline(&self) -> bool {
        self.tracked.lock().is_empty()
    }

    pub fn tracked(&self, source: &Arc<dyn Source>) -> Arc<TrackedSource> {
        let mut all = self.tracked.lock();
        if let Some(known) = all.iter().find(|known| Arc::ptr_eq(&known.source, source)) {
            return known.clone();
        }
        let new = Arc::new(TrackedSource::new(all.len(), source.clone(), self.max_queries));
        all.push(new.clone());
        new
    }

    pub fn statuses(&self) -> Vec<SourceStatus> {
        self.tracked.lock().iter().map(|source| source.status()).collect()
    }

    /// The link to the source with this name, or else to the first.
    pub fn link(&self, name: &str) -> Link {
        let all = self.tracked.lock();
        let source = all.iter().find(|source| source.name() == name).or(all.first());
        source.map(|source| source.link()).unwrap_or_default()
    }

    pub fn all(&self) -> Vec<Arc<dyn Source>> {
        self.store.clone().map(Store::sources).unwrap_or_default()
    }

    pub fn forget(&self, hash: StorePathHash) {
        self.all().iter().for_each(|source| self.forget_at(source, hash));
    }

    pub fn forget_at(&self, source: &Arc<dyn Source>, hash: StorePathHash) {
        self.answers.lock().pop(&key(source, hash));
        self.early_offers.lock().remove(&key(source, hash));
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
        let (resolver, asked) = (self.clone(), route.clone());
        let answer = async move { (resolver.judged_offer(asked, hash).await, Instant::now()) };
        let answer = answer.boxed().shared();
        answers.put(key(&route.source, hash), answer.clone());
        // Driven on its own, so that a caller who gives up leaves no question half asked.
        tokio::spawn(answer.clone());
        answer
    }

    /// Asks every far source about the first path, while they are still being asked for their order.
    fn ask_early(self: &Arc<Self>, hash: StorePathHash, with_listings: bool) {
        if self.has_asked_early.swap(true, Ordering::Relaxed) {
            return;
        }
        for source in self.all().into_iter().filter(|source| source.lookahead() > 0) {
            let (from, key) = (self.tracked(&source), key(&source, hash));
            let offer = tokio::spawn(async move { from.timed_offer(hash).await });
            self.early_offers.lock().insert(key, offer);
            let resolver = self.clone();
            tokio::spawn(async move {
                // An answer that no search has taken goes stale.
                tokio::time::sleep(ABSENCE_TTL).await;
                resolver.early_offers.lock().remove(&key);
            });
            if with_listings {
                self.ask_for_listing(&Route::new(source), hash);
            }
        }
    }

    async fn judged_offer(
        &self,
        route: Route,
        hash: StorePathHash,
    ) -> Result<Option<Arc<Candidate>>, StoreError> {
        let from = self.tracked(&route.source);
        let early = self.early_offers.lock().remove(&key(&route.source, hash));
        let (offer, time) = match early {
            Some(early) => early.await?,
            None => from.timed_offer(hash).await,
        };
        let offer = offer.inspect_err(|error| from.failed(error, true))?;
        from.answered_in(time);
        let Some(offer) = offer else { return Ok(None) };
        let info = offer.info();
        let grounds = match self.policy.judge(info, from.source.is_trusted()) {
            _ if info.path.hash() != hash => {
                Err(format!("it answered with another path, {}", info.path))
            }
            judged => judged.map_err(|untrusted| untrusted.to_string()),
        };
        let grounds = grounds
            .map_err(StoreError::permanent)
            .inspect_err(|error| from.failed(error, false))?;
        let candidate = Candidate {
            from,
            route,
            offer,
            grounds,
            listing_turn: Default::default(),
            has_given_listing: Default::default(),
            has_given_index: Default::default(),
            index: Default::default(),
        };
        candidate.from.note_index(candidate.published().is_some());
        Ok(Some(Arc::new(candidate)))
    }
}
