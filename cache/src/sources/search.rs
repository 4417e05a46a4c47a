use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use narfs_store_client::{Route, Source, StoreError};
use narfs_types::StorePathHash;

use super::{Candidate, Sources};

/// The pauses before the second and third round over the sources that failed.
pub(super) const BACK_OFF: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];
/// A program is waiting, so a server's wish for a longer pause is granted only so far.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(5);

impl Sources {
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
    /// For a guess, which is worth neither a second round nor a source that is down.
    pub(super) fn without_patience(mut self) -> Self {
        self.pending.retain(|route| !self.sources.stats.is_down(&route.source));
        Self { pauses: &[], ..self }
    }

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
