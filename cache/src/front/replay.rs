//! Fetching what a profile lists, or after an update, what has taken its place.

use std::collections::HashSet;
use std::ops::Range;

use futures_util::future::{BoxFuture, pending};
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use narfs_types::StorePath;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};

use crate::policy::updates::{EarlierPaths, Match};
use crate::resolver::Beside;
use crate::{Cache, FetchError, Profile, Wanted};

/// Answers beyond this many would be forgotten before their turn.
const MAX_ASKED_AHEAD: usize = 4096;
const PARALLEL_PROBES: usize = 16;
/// An update shows among the first paths that a job reaches, or not at all.
const MAX_WATCHED: usize = 1024;

type Arrivals = mpsc::UnboundedReceiver<Vec<StorePath>>;

/// Those who want to know which paths the job has reached.
#[derive(Default)]
pub struct ReachedPaths(Mutex<Vec<mpsc::UnboundedSender<Vec<StorePath>>>>);

impl Cache {
    /// Fetches what a profile lists, in its order and in parallel, yielding to callers who wait.
    ///
    /// `report` is told how each path went.
    pub async fn replay(
        &self,
        profile: &Profile,
        mut report: impl FnMut(&StorePath, Result<(), FetchError>),
    ) {
        self.fetcher.expect(profile.paths());
        self.fetcher.ask_ahead(profile.paths().take(MAX_ASKED_AHEAD), Beside::Index);
        self.fetcher.ask_ahead(profile.probed().take(MAX_ASKED_AHEAD), Beside::Tree);
        let fetch = |number| async move {
            let (path, ranges) = profile.reads_of(number);
            (path, self.fetcher.prefetch_ranges(path, ranges).await)
        };
        let mut fetches = stream::iter(0..profile.paths().count())
            .map(fetch)
            .buffer_unordered(self.useful_parallelism());
        let read = async {
            while let Some((path, fetched)) = fetches.next().await {
                report(path, fetched);
            }
        };
        tokio::join!(read, self.clone().probe(profile.probed().cloned().collect()));
    }

    async fn probe(self, paths: Vec<StorePath>) {
        let probe = |path: StorePath| {
            let fetcher = self.fetcher.clone();
            let wanted = Wanted { in_background: true, in_part: true, ..path.into() };
            // A path that the job does look into reports its own failure.
            async move { drop(fetcher.look_up(wanted).await) }
        };
        stream::iter(paths).for_each_concurrent(PARALLEL_PROBES, probe).await;
    }

    /// Says that the job can reach these paths, and so all that they refer to.
    pub fn note_reached(&self, paths: impl IntoIterator<Item = StorePath>) {
        let mut followers = self.reached.0.lock();
        if !followers.is_empty() {
            let paths = Vec::from_iter(paths);
            followers.retain(|follower| follower.send(paths.clone()).is_ok());
        }
    }

    fn watch_reached(&self) -> Arrivals {
        let (sender, arrivals) = mpsc::unbounded_channel();
        self.reached.0.lock().push(sender);
        arrivals
    }

    /// Replays a profile in the background. If the job turns out to have been updated since, only
    /// those paths are fetched that it can reach, and that have taken the place of the profile's.
    ///
    /// With `waits_for_roots`, nothing starts before the first [`note_reached`](Self::note_reached).
    pub fn follow_profile(&self, profile: Profile, waits_for_roots: bool) {
        let (cache, mut arrivals) = (self.clone(), self.watch_reached());
        self.fetcher.expect(profile.paths());
        tokio::spawn(async move {
            let earlier = EarlierPaths::new(profile.paths().chain(profile.probed()));
            let roots = if waits_for_roots { arrivals.recv().await } else { None };
            let replay = async {
                // A stale profile costs time and nothing else, so a path that is gone is no error.
                cache.replay(&profile, |_, _| {}).await;
                pending().await
            };
            let reached = tokio::select! {
                biased;
                Some(it) = until_updated(&earlier, roots.unwrap_or_default(), &mut arrivals) => it,
                () = replay => return,
            };
            cache.fetcher.abandon(&profile.paths().chain(profile.probed()).cloned().collect());
            cache.fetch_successors(&profile, &earlier, reached, arrivals, true).await;
        });
    }

    /// Lets the bundle serve as a profile, should the job turn out to have been updated.
    pub(super) fn follow_bundle(&self) {
        let (cache, mut arrivals) = (self.clone(), self.watch_reached());
        tokio::spawn(async move {
            let bundle = cache.bundle.get().await.filter(|_| !cache.resolver.is_offline())?;
            let profile = bundle.profile();
            let earlier = EarlierPaths::new(profile.paths().chain(profile.probed()));
            let reached = until_updated(&earlier, Vec::new(), &mut arrivals).await?;
            bundle.pause();
            cache.fetch_successors(&profile, &earlier, reached, arrivals, false).await;
            Some(())
        });
    }

    /// Walks from the paths that the job reaches through the references of those that match.
    async fn fetch_successors(
        &self,
        profile: &Profile,
        earlier: &EarlierPaths,
        mut next: Vec<StorePath>,
        mut arrivals: Arrivals,
        with_unchanged: bool,
    ) {
        let (read_count, turns) =
            (profile.paths().count(), Semaphore::new(self.useful_parallelism()));
        let (mut seen, mut matched) = (HashSet::new(), HashSet::new());
        let mut work = FuturesUnordered::<BoxFuture<'_, Vec<StorePath>>>::new();
        let mut are_roots = true;
        loop {
            for path in std::mem::take(&mut next) {
                // A closure may have several versions of a package, of which the job used one.
                let found = earlier.find(&path).filter(|found| {
                    matched.insert(found.number()) || !matches!(found, Match::Upgraded(_))
                });
                let is_read = found.is_some_and(|found| found.number() < read_count);
                if !(is_read || are_roots)
                    || seen.len() == MAX_ASKED_AHEAD
                    || !seen.insert(path.clone())
                {
                    continue;
                }
                work.push(self.references_of(path.clone()).boxed());
                if let Some(found) =
                    found.filter(|it| is_read && (with_unchanged || !matches!(it, Match::Same(_))))
                {
                    self.fetcher.expect([&path].into_iter());
                    work.push(
                        self.prefetch_in_turn(path, profile.reads_of(found.number()).1, &turns)
                            .boxed(),
                    );
                }
            }
            (next, are_roots) = tokio::select! {
                Some(roots) = arrivals.recv() => (roots, true),
                Some(references) = work.next() => (references, false),
                else => return,
            };
        }
    }

    async fn references_of(&self, path: StorePath) -> Vec<StorePath> {
        let hash = path.hash();
        let info = match self.local.run(move |local| local.trusted_info(hash)).await {
            Ok(info) => Some(info),
            Err(_) => {
                self.resolver.search(hash).for_a_guess().next().await.map(|it| it.info().clone())
            }
        };
        info.map(|info| info.references.into_iter().collect()).unwrap_or_default()
    }

    async fn prefetch_in_turn(
        &self,
        path: StorePath,
        ranges: Vec<Range<u64>>,
        turns: &Semaphore,
    ) -> Vec<StorePath> {
        let _turn = turns.acquire().await;
        // The job reports the failure, if it does read the path.
        let _ = self.fetcher.prefetch_ranges(&path, ranges).await;
        Vec::new()
    }
}

/// Waits until the paths that the job has reached show an update, and returns them.
async fn until_updated(
    earlier: &EarlierPaths,
    mut reached: Vec<StorePath>,
    arrivals: &mut Arrivals,
) -> Option<Vec<StorePath>> {
    while !earlier.are_outdated_by(&reached) {
        if reached.len() > MAX_WATCHED {
            arrivals.close();
            return None;
        }
        reached.extend(arrivals.recv().await?);
    }
    Some(reached)
}
