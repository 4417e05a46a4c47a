//! Who may download now, and within which budgets. The rules are in [`policy::admission`].
//!
//! [`policy::admission`]: crate::policy::admission

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use narfs_store_client::MemoryBudget;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::policy::admission::{Job, Lane, Limits};

/// A download that yields still takes a chunk this often, or its source would hang up. It stops
/// yielding once the downloads that callers wait for have not moved for this long, since they may
/// be waiting for its connection, its claim or its memory.
const LONGEST_YIELD: Duration = Duration::from_millis(500);

pub struct Scheduler {
    limits: Limits,
    state: Mutex<State>,
    /// How many callers are waiting for a download.
    callers: watch::Sender<usize>,
}

struct State {
    next_id: u64,
    running: Vec<Job>,
    /// In order of arrival.
    queue: Vec<Request>,
    /// When a wait last began, or a download that is waited for last moved.
    urgent_moved_at: Instant,
}

struct Request {
    job: Job,
    /// Whether the job runs already, and asks for `job.bytes` more.
    is_growth: bool,
    urgency: Urgency,
    granted: oneshot::Sender<()>,
}

/// Whether any caller has waited for a download.
#[derive(Debug, Clone, Default)]
pub struct Urgency {
    is_urgent: Arc<AtomicBool>,
    abandoned: CancellationToken,
}

impl Urgency {
    pub fn is_urgent(&self) -> bool {
        self.is_urgent.load(Ordering::Relaxed)
    }

    /// Ends the download unless a caller has waited for it, and says whether it does.
    pub fn abandon_unless_urgent(&self) -> bool {
        if !self.is_urgent() {
            self.abandoned.cancel();
        }
        self.is_abandoned()
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.is_cancelled()
    }
}

/// Counts a caller as waiting for as long as it lives.
pub struct Waiting<'a>(&'a Scheduler);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.callers.send_modify(|count| *count -= 1);
    }
}

/// A download's place and its memory, which are free again when this is dropped.
pub struct Permit {
    scheduler: Arc<Scheduler>,
    job: Job,
    urgency: Urgency,
    pauses_begun: AtomicU64,
    pauses_ended: AtomicU64,
}

impl Scheduler {
    pub fn new(limits: Limits) -> Arc<Self> {
        let state = State {
            next_id: 0,
            running: Vec::new(),
            queue: Vec::new(),
            urgent_moved_at: Instant::now(),
        };
        Arc::new(Self { limits, state: Mutex::new(state), callers: watch::Sender::new(0) })
    }

    /// Says that a caller waits for the download that has this urgency.
    pub fn wait_for(&self, urgency: &Urgency) -> Waiting<'_> {
        let was_urgent = urgency.is_urgent.swap(true, Ordering::Relaxed);
        self.callers.send_modify(|count| *count += 1);
        let mut state = self.state.lock();
        state.urgent_moved_at = Instant::now();
        if !was_urgent {
            state.grant(&self.limits);
        }
        Waiting(self)
    }

    /// Waits until a download that needs `bytes` of memory may start.
    pub async fn admit(
        self: &Arc<Self>,
        source: usize,
        lane: Lane,
        bytes: u64,
        urgency: &Urgency,
    ) -> Arc<Permit> {
        let id = {
            let mut state = self.state.lock();
            state.next_id += 1;
            state.next_id
        };
        // The permit exists before the wait, so that a caller who gives up leaves nothing behind.
        let permit = Arc::new(Permit {
            scheduler: self.clone(),
            job: Job { id, source, lane, bytes },
            urgency: urgency.clone(),
            pauses_begun: 0.into(),
            pauses_ended: 0.into(),
        });
        let _ = permit.request(bytes, false).await;
        permit
    }
}

impl State {
    /// Grants every request that the limits allow: growth first, then the foreground.
    fn grant(&mut self, limits: &Limits) {
        for request in &mut self.queue {
            if request.job.lane == Lane::Background && request.urgency.is_urgent() {
                request.job.lane = Lane::Foreground;
            }
        }
        self.queue
            .sort_by_key(|request| (!request.is_growth, request.job.lane != Lane::Foreground));
        let running = &mut self.running;
        let may_go = |request: &mut Request| {
            let Job { id, bytes, .. } = request.job;
            if !request.is_growth {
                let may_start = limits.may_start(running, &request.job);
                running.extend(may_start.then_some(request.job));
                return may_start;
            }
            let place = running.iter().position(|job| job.id == id);
            let place = place.filter(|&place| limits.may_grow(running, &running[place], bytes));
            place.inspect(|&place| running[place].bytes += bytes).is_some()
        };
        for request in self.queue.extract_if(.., may_go) {
            let _ = request.granted.send(());
        }
    }
}

impl Permit {
    /// Waits until the download is no longer wanted.
    pub async fn abandoned(&self) {
        self.urgency.abandoned.cancelled().await;
    }

    /// Moves the download to the slow lane, and says whether there was room.
    pub fn enter_slow_lane(&self) -> bool {
        let (limits, mut state) = (&self.scheduler.limits, self.scheduler.state.lock());
        let has_place = limits.has_place(&state.running, &Job { lane: Lane::Slow, ..self.job });
        if has_place && let Some(job) = state.running.iter_mut().find(|job| job.id == self.job.id) {
            job.lane = Lane::Slow;
            state.grant(limits);
        }
        has_place
    }

    /// Holds a background download back while callers wait for others. To be called for each chunk.
    pub async fn yield_to_callers(&self) {
        let Scheduler { callers, state, .. } = &*self.scheduler;
        let may_go = |callers: &usize| *callers == 0 || self.urgency.is_urgent();
        if self.urgency.is_urgent() {
            state.lock().urgent_moved_at = Instant::now();
        } else if !may_go(&callers.borrow())
            && state.lock().urgent_moved_at.elapsed() < LONGEST_YIELD
        {
            let mut callers = callers.subscribe();
            let released = async { drop(callers.wait_for(may_go).await) };
            let _ = self.paused(tokio::time::timeout(LONGEST_YIELD, released)).await;
        }
    }

    /// Whether we have held the download back since the last call, so that its source is not to
    /// blame for its pace. `seen` carries the state from call to call.
    pub fn was_paused(&self, seen: &mut u64) -> bool {
        let ended_before = std::mem::replace(seen, self.pauses_ended.load(Ordering::Relaxed));
        self.pauses_begun.load(Ordering::Relaxed) > ended_before
    }

    async fn paused<T>(&self, wait: impl Future<Output = T>) -> T {
        self.pauses_begun.fetch_add(1, Ordering::Relaxed);
        let result = wait.await;
        self.pauses_ended.fetch_add(1, Ordering::Relaxed);
        result
    }

    fn request(&self, bytes: u64, is_growth: bool) -> oneshot::Receiver<()> {
        let (granted, answer) = oneshot::channel();
        let (job, urgency) = (Job { bytes, ..self.job }, self.urgency.clone());
        let mut state = self.scheduler.state.lock();
        state.queue.push(Request { job, is_growth, urgency, granted });
        state.grant(&self.scheduler.limits);
        answer
    }
}

#[async_trait]
impl MemoryBudget for Permit {
    async fn reserve(&self, bytes: u64) {
        let mut answer = self.request(bytes, true);
        if answer.try_recv().is_err() {
            let _ = self.paused(answer).await;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.scheduler.state.lock();
        state.running.retain(|job| job.id != self.job.id);
        state.queue.retain(|request| request.job.id != self.job.id);
        state.grant(&self.scheduler.limits);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_waiting_download_starts_when_a_caller_comes_or_a_place_is_freed() {
        let scheduler = Scheduler::new(Limits { downloads: 2, bytes: 100, sources: 1 });
        let urgencies = [(); 4].map(|()| Urgency::default());
        let [first, mut second, mut third, given_up] =
            urgencies.each_ref().map(|it| scheduler.admit(0, Lane::Background, 1, it).boxed());
        let first = first.now_or_never().unwrap();
        assert!(given_up.now_or_never().is_none());
        assert!((&mut second).now_or_never().is_none() && (&mut third).now_or_never().is_none());

        let _waiting = scheduler.wait_for(&urgencies[2]);
        let third = third.now_or_never().unwrap();
        assert!((&mut second).now_or_never().is_none());
        drop(first);
        drop((second.now_or_never().unwrap(), third));
        let state = scheduler.state.lock();
        assert!(state.running.is_empty() && state.queue.is_empty());
    }

    #[test]
    fn a_decoder_waits_for_memory_until_an_older_download_ends() {
        let scheduler = Scheduler::new(Limits { downloads: 8, bytes: 100, sources: 1 });
        let admit = || scheduler.admit(0, Lane::Foreground, 1, &Urgency::default()).now_or_never();
        let (older, newer, mut seen) = (admit().unwrap(), admit().unwrap(), 0);
        assert!(older.reserve(500).now_or_never().is_some());
        let mut reserving = newer.reserve(10);
        assert!((&mut reserving).now_or_never().is_none());
        assert!(newer.was_paused(&mut seen) && newer.was_paused(&mut seen));
        drop(older);
        assert!(reserving.now_or_never().is_some());
        assert!(newer.was_paused(&mut seen) && !newer.was_paused(&mut seen));
    }
}
