//! The sources: their order, their health, and their recent answers, each judged by the trust policy.
//! Nothing here knows of the folder.

mod candidate;
mod health;
mod walk;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use narfs_store_client::{Route, Source, Store, StoreError};
use narfs_types::{Grounds, PathInfo, StorePathHash, TrustPolicy};
use parking_lot::Mutex;

pub use candidate::Candidate;
pub use health::{Fault, TrackedSource};
pub use walk::{Setback, Walk};

use crate::CacheOptions;
use crate::policy::admission::{Lane, Limits};
use crate::policy::budgets::Budgets;
use crate::queue::{Flight, Queue, Requester, Urgency};
use crate::runtime::now;
use crate::sized_lru::SizedLru;
use crate::view::info_memory_len;

/// Long enough for Nix's probes around one name, short enough for an upload to be found.
const ABSENCE_TTL: Duration = Duration::from_secs(2);
const OFFER_TTL: Duration = Duration::from_secs(600);
/// A silent source is asked about a path anew after this long, since it may be back.
const UNANSWERED_TTL: Duration = Duration::from_secs(1);
/// How long a store that only holds copies of the others' paths may keep them from being asked.
pub const PATIENCE_WITH_COPIES: Duration = Duration::from_secs(2);
const QUERY_MEMORY_LEN: u64 = 512;

/// What a source said of a path, and when.
type Answer = (Result<Option<Arc<Candidate>>, StoreError>, Instant);

#[derive(Clone)]
struct Query {
    answer: Arc<Flight<Answer>>,
    asked_at: Instant,
}

pub struct Sources {
    store: Option<Arc<dyn Store>>,
    policy: TrustPolicy,
    pub timeout: Duration,
    /// Admits the requests for infos and listings.
    pub queue: Arc<Queue>,
    tracked: Mutex<Vec<Arc<TrackedSource>>>,
    /// The queries under way and their answers, by source and path.
    queries: Mutex<SizedLru<(usize, StorePathHash), Query>>,
    /// Closes what it can when the process has run out of descriptors.
    free_descriptors: Box<dyn Fn() + Send + Sync>,
}

impl Sources {
    pub fn new(
        store: Option<Arc<dyn Store>>,
        options: &CacheOptions,
        budgets: &Budgets,
        free_descriptors: impl Fn() + Send + Sync + 'static,
    ) -> Arc<Self> {
        let all = store.clone().map(Store::sources).unwrap_or_default();
        let limits =
            Limits { requests: budgets.queries, bytes: budgets.listing_bytes, sources: all.len() };
        let sources = Self {
            store,
            policy: options.policy.clone(),
            timeout: options.timeout,
            queue: Queue::new(limits),
            tracked: Mutex::default(),
            queries: Mutex::new(SizedLru::new(budgets.info_bytes)),
            free_descriptors: Box::new(free_descriptors),
        };
        all.iter().for_each(|source| drop(sources.tracked(source)));
        Arc::new(sources)
    }

    /// Whether a failure that came after this long a wait was that the source did not answer.
    pub fn is_timeout(&self, waited: Duration) -> bool {
        waited >= self.timeout / 4 * 3
    }

    pub fn is_offline(&self) -> bool {
        self.tracked.lock().is_empty()
    }

    /// Every source, in the order in which they were configured.
    pub fn all(&self) -> Vec<Arc<TrackedSource>> {
        self.tracked.lock().clone()
    }

    pub fn named(&self, name: &str) -> Option<Arc<TrackedSource>> {
        self.tracked.lock().iter().find(|source| source.name() == name).cloned()
    }

    pub fn tracked(&self, source: &Arc<dyn Source>) -> Arc<TrackedSource> {
        let mut all = self.tracked.lock();
        if let Some(known) = all.iter().find(|known| Arc::ptr_eq(&known.source, source)) {
            return known.clone();
        }
        let new = Arc::new(TrackedSource::new(all.len(), source.clone()));
        all.push(new.clone());
        new
    }

    pub fn forget(&self, from: &TrackedSource, hash: StorePathHash) {
        self.queries.lock().take(&(from.id, hash));
    }

    /// The offers that are remembered, and need no content to prove them.
    pub fn remembered(&self) -> Vec<Arc<PathInfo>> {
        let queries = self.queries.lock();
        let offers = queries.values().filter_map(|query| query.answer.outcome()??.0.ok()?);
        let offers = offers.filter(|it| it.grounds != Grounds::ContentAddress);
        offers.map(|it| Arc::new(it.info().clone())).collect()
    }

    /// Asks each source for a path that cannot exist. Until it has answered, it is not healthy.
    pub fn recheck(&self) {
        for from in self.all() {
            from.doubt();
            tokio::spawn(async move {
                let start = now();
                match probe(&from).await {
                    Ok(()) => from.answered_in(now() - start),
                    Err(error) => from.failed(&error, Fault::Outage),
                }
            });
        }
    }

    /// A source that failed may have recovered since, so it is asked.
    pub async fn has_working_one(&self) -> bool {
        let all = self.all();
        let probes = FuturesUnordered::from_iter(all.iter().map(|from| probe(from)));
        all.iter().any(|from| from.status().healthy) || probes.any(async |it| it.is_ok()).await
    }

    /// The offer of a store that holds copies, unless it has none, fails or is slow.
    pub async fn copy_in(
        self: &Arc<Self>,
        near: &Arc<dyn Source>,
        hash: StorePathHash,
        by: &Requester,
    ) -> Option<Arc<Candidate>> {
        let from = Some(self.tracked(near)).filter(|it| !it.is_demoted())?;
        let query = self.ask(&Route::new(near.clone()), hash, by);
        loop {
            let (start, answer) = (now(), query.answer.join(&by.urgency));
            match tokio::time::timeout(PATIENCE_WITH_COPIES, answer).await {
                Ok(answer) => return answer?.0.ok()?,
                // It is well, and this query is only waiting for its turn.
                Err(_) if from.has_answered_since(start) => {}
                Err(_) => {
                    from.was_slow();
                    return None;
                }
            }
        }
    }

    /// The query that is under way or has a fresh answer, or else a new one.
    fn ask(self: &Arc<Self>, route: &Route, hash: StorePathHash, by: &Requester) -> Query {
        let from = self.tracked(&route.source);
        let is_silent = from.silence().is_some();
        let is_of_use = |query: &&Query| match query.answer.outcome() {
            None => !is_silent || now() - query.asked_at < UNANSWERED_TTL,
            Some(Some((Ok(Some(_)), at))) => now() - at < OFFER_TTL,
            Some(Some((Ok(None), at))) => now() - at < ABSENCE_TTL,
            Some(_) => false,
        };
        let (key, mut queries) = ((from.id, hash), self.queries.lock());
        if let Some(query) = queries.get(&key).filter(is_of_use) {
            return query.clone();
        }
        let (sources, route) = (self.clone(), route.clone());
        let answer = Flight::start(by, |by| async move {
            let answer = sources.judged_offer(from, route, hash, &by.urgency).await;
            if let Ok(Some(candidate)) = &answer {
                let mut queries = sources.queries.lock();
                let len = info_memory_len(candidate.info()) + QUERY_MEMORY_LEN;
                queries.take(&key).map(|query| queries.put(key, query, len));
            }
            (answer, now())
        });
        let query = Query { answer, asked_at: now() };
        queries.put(key, query.clone(), QUERY_MEMORY_LEN);
        query
    }

    async fn judged_offer(
        &self,
        from: Arc<TrackedSource>,
        route: Route,
        hash: StorePathHash,
        urgency: &Urgency,
    ) -> Result<Option<Arc<Candidate>>, StoreError> {
        let _permit = self.queue.admit(from.id, Lane::Background, 0, urgency).await;
        let start = now();
        let offer = from.source.offer(hash).await;
        let time = now() - start;
        let note_failure = |error: &StoreError, fault| {
            if urgency.is_demanded() {
                from.failed(error, fault);
            }
        };
        let offer = offer.inspect_err(|error| match error.concerns_one_file() {
            true => note_failure(error, Fault::OnePath),
            false if self.is_timeout(time) => note_failure(error, Fault::Silence),
            false => note_failure(error, Fault::Outage),
        })?;
        from.answered_in(time);
        let Some(offer) = offer else { return Ok(None) };
        let grounds = self.judge(offer.info(), hash, &from).map_err(StoreError::permanent);
        let grounds = grounds.inspect_err(|error| note_failure(error, Fault::OnePath))?;
        let candidate = Candidate { from, route, offer, grounds, offered_at: now() };
        candidate.from.note_index(candidate.published().is_some());
        Ok(Some(Arc::new(candidate)))
    }

    fn judge(
        &self,
        info: &PathInfo,
        asked_for: StorePathHash,
        from: &TrackedSource,
    ) -> Result<Grounds, String> {
        if info.path.hash() != asked_for {
            return Err(format!("it answered with another path, {}", info.path));
        }
        self.policy.judge(info, from.source.is_trusted()).map_err(|it| it.to_string())
    }
}

/// The answer "absent" shows that a source is reachable, and accepts our credentials.
async fn probe(from: &TrackedSource) -> Result<(), StoreError> {
    from.source.offer(StorePathHash::from_digest(&[0; 20])).await.map(drop)
}
