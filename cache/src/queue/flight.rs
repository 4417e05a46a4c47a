//! Sharing one piece of work among all who want it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio_util::sync::CancellationToken;
use tracing::instrument::WithSubscriber;

use super::{Priority, Urgency, Watched};
use crate::failure::Failure;
use crate::stats::Stats;

/// Says whether a guess may download this many bytes, and if so counts them.
pub type Allowance = Arc<dyn Fn(u64) -> bool + Send + Sync>;

/// On whose behalf a piece of work is done.
#[derive(Clone)]
pub struct Requester {
    /// The figures of its job.
    pub stats: Arc<Stats>,
    pub urgency: Urgency,
    /// Only a guess has one.
    pub allowance: Option<Allowance>,
}

impl Requester {
    pub fn demand(stats: &Arc<Stats>, is_waited_for: bool) -> Self {
        let priority = if is_waited_for { Priority::Waited } else { Priority::Needed };
        Self { stats: stats.clone(), urgency: Urgency::new(priority), allowance: None }
    }

    /// Whether the work began as a guess. It stays one even if a demand joins it.
    pub fn is_guess(&self) -> bool {
        self.allowance.is_some()
    }

    pub fn afford(&self, bytes: u64) -> Result<(), Failure> {
        let is_allowed = self.allowance.as_ref().is_none_or(|allows| allows(bytes));
        is_allowed.then_some(()).ok_or(Failure::Abandoned)
    }
}

/// Work under way on a task of its own.
///
/// Once it has been demanded, it goes on even if every caller gives up, since they tend to come back.
/// Otherwise it is abandoned when the last one does.
pub struct Flight<T> {
    urgency: Urgency,
    is_guess: bool,
    callers: AtomicUsize,
    abandon: CancellationToken,
    /// The inner `None` says that it was abandoned.
    outcome: Watched<Option<Option<T>>>,
}

impl<T: Clone + Send + 'static> Flight<T> {
    pub fn start<Work>(by: &Requester, work: impl FnOnce(Requester) -> Work) -> Arc<Self>
    where
        Work: Future<Output = T> + Send + 'static,
    {
        let urgency = Urgency::new(by.urgency.priority());
        let work = work(Requester { urgency: urgency.clone(), ..by.clone() });
        let flight = Arc::new(Self {
            urgency,
            is_guess: by.is_guess(),
            callers: 0.into(),
            abandon: CancellationToken::new(),
            outcome: Watched::new(None),
        });
        let own = flight.clone();
        let run = async move {
            let outcome = own.abandon.run_until_cancelled(work).await;
            own.outcome.change(|slot| *slot = Some(outcome));
        };
        // Its warnings belong in the log of the job that started it.
        tokio::spawn(run.with_current_subscriber());
        flight
    }

    /// Waits for the outcome, and passes the caller's priority on. `None` if it was abandoned.
    pub async fn join(&self, caller: &Urgency) -> Option<T> {
        self.callers.fetch_add(1, Ordering::Relaxed);
        let _caller = Caller(self);
        tokio::select! {
            biased;
            never = caller.follow(|priority| self.urgency.raise_to(priority)) => never,
            outcome = self.outcome.until(Clone::clone) => outcome,
        }
    }

    /// `None` while it is under way.
    pub fn outcome(&self) -> Option<Option<T>> {
        self.outcome.get()
    }

    /// Whether its failure is that of a caller too. A guess tries less hard than a demand.
    pub fn speaks_for(&self, caller: &Requester) -> bool {
        !self.is_guess || caller.is_guess()
    }
}

struct Caller<'a, T>(&'a Flight<T>);

impl<T> Drop for Caller<'_, T> {
    fn drop(&mut self) {
        if self.0.callers.fetch_sub(1, Ordering::Relaxed) == 1 && !self.0.urgency.is_demanded() {
            self.0.abandon.cancel();
        }
    }
}
