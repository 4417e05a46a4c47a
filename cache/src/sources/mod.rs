//! Asking the sources about a path: trust, order, retries, and a short memory of answers.

mod ahead;
mod candidate;
mod indexes;
mod search;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use lru::LruCache;
use narfs_store_client::{Route, Source, Store, StoreError};
use narfs_types::{Grounds, PathInfo, StorePathHash, TrustPolicy};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use candidate::Candidate;

use crate::stats::Stats;

/// Long enough for Nix's probes around one name, short enough for an upload to be found.
const ABSENCE_TTL: Duration = Duration::from_secs(2);
const OFFER_TTL: Duration = Duration::from_secs(600);
const REMEMBERED_ANSWERS: NonZeroUsize = NonZeroUsize::new(32 << 10).unwrap();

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
