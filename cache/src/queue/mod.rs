//! Which request may go to a source now, and within which budgets. The rules are in
//! [`policy::admission`](crate::policy::admission).

mod flight;
mod urgency;
mod watched;

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use narfs_store_client::MemoryBudget;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

pub use flight::{Allowance, Flight, Requester};
pub use urgency::{Priority, Urgency};
pub use watched::Watched;

use crate::policy::admission::{Lane, Limits, Load};
use crate::runtime::now;

/// A download that yields still takes a chunk this often, or its source would hang up. It stops
/// yielding once the downloads that callers wait for have not moved for this long, since they may
/// be waiting for its connection, its claim or its memory.
const LONGEST_YIELD: Duration = Duration::from_millis(500);
/// A request may grow by this much before it has to ask, so that small ones never wait for memory.
const UNCOUNTED_BYTES: u64 = 128 << 10;

pub struct Queue {
    limits: Limits,
    state: Mutex<State>,
    request_ended: Notify,
}

struct State {
    next_id: u64,
    running: Vec<Load>,
    waiting: Vec<Request>,
    /// The requests that a caller waits for, and when one of them last began or moved.
    waited_for: (Vec<u64>, Instant),
}

struct Request {
    load: Load,
    /// Whether it runs already, and asks for `load.bytes` more.
    is_growth: bool,
    urgency: Urgency,
    granted: oneshot::Sender<()>,
}

/// A request's place and its memory, which are free again when this is dropped.
pub struct Permit {
    queue: Arc<Queue>,
    load: Load,
    urgency: Urgency,
    uncounted: AtomicU64,
    /// Rises when a pause begins and when it ends.
    pauses: [AtomicU64; 2],
}

impl Queue {
    pub fn new(limits: Limits) -> Arc<Self> {
        let (running, waiting, waited_for) = (Vec::new(), Vec::new(), (Vec::new(), now()));
        let state = Mutex::new(State { next_id: 0, running, waiting, waited_for });
        Arc::new(Self { limits, state, request_ended: Notify::new() })
    }

    /// Waits until a request that needs `bytes` of memory may start.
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
            queue: self.clone(),
            load: Load { id, source, lane, bytes, has_arrived: false },
            urgency: urgency.clone(),
            uncounted: 0.into(),
            pauses: Default::default(),
        });
        tokio::select! {
            biased;
            _ = permit.request(bytes, false) => permit,
            never = urgency.follow(|_| self.state.lock().grant(&self.limits)) => never,
        }
    }
}

impl State {
    /// Grants every request that the limits allow: growth first, then by priority and age.
    fn grant(&mut self, limits: &Limits) {
        for Request { load, urgency, .. } in &mut self.waiting {
            if load.lane == Lane::Background && urgency.priority() == Priority::Waited {
                load.lane = Lane::Foreground;
            }
        }
        self.waiting.sort_by_cached_key(|it| (!it.is_growth, Reverse(it.urgency.priority())));
        let (running, mut full) = (&mut self.running, Vec::new());
        let may_go = |request: &mut Request| {
            let Load { id, source, lane, bytes, .. } = request.load;
            if request.is_growth {
                let place = running.iter().position(|load| load.id == id);
                let place = place.filter(|&it| limits.may_grow(running, &running[it], bytes));
                return place.inspect(|&place| running[place].bytes += bytes).is_some();
            } else if full.contains(&(source, lane)) {
                return false;
            }
            let may_start = limits.may_start(running, &request.load);
            if may_start {
                running.push(request.load)
            } else {
                full.push((source, lane))
            }
            may_start
        };
        for request in self.waiting.extract_if(.., may_go) {
            let _ = request.granted.send(());
        }
    }
}

impl Permit {
    /// Frees the place, and keeps the memory. Whoever is to use the answer may need a place first.
    pub fn note_arrival(&self) {
        let mut state = self.queue.state.lock();
        if let Some(load) = state.running.iter_mut().find(|it| it.id == self.load.id) {
            load.has_arrived = true;
            state.grant(&self.queue.limits);
        }
    }

    /// Moves the download to the slow lane, and says whether there was room.
    pub fn enter_slow_lane(&self) -> bool {
        let (limits, mut state) = (&self.queue.limits, self.queue.state.lock());
        let has_place = limits.has_place(&state.running, &Load { lane: Lane::Slow, ..self.load });
        if has_place && let Some(load) = state.running.iter_mut().find(|it| it.id == self.load.id) {
            load.lane = Lane::Slow;
            state.grant(limits);
        }
        has_place
    }

    /// Notes that a download is about to move, and says whether it should yield to those that
    /// callers wait for.
    pub fn must_yield(&self) -> bool {
        let (ids, moved_at) = &mut self.queue.state.lock().waited_for;
        if self.urgency.priority() != Priority::Waited {
            return !ids.is_empty() && now() - *moved_at < LONGEST_YIELD;
        } else if !ids.contains(&self.load.id) {
            ids.push(self.load.id);
        }
        *moved_at = now();
        false
    }

    /// Holds the download back for as long as it must yield, up to a limit.
    pub async fn give_way(&self) {
        let released = async {
            loop {
                let ended = self.queue.request_ended.notified();
                if !self.must_yield() {
                    return;
                }
                tokio::select! {
                    biased;
                    () = ended => {}
                    () = self.urgency.until_waited() => {}
                }
            }
        };
        let _ = self.paused(tokio::time::timeout(LONGEST_YIELD, released)).await;
    }

    /// Whether we have held the download back since the last call, so that its source is not to
    /// blame for its pace. `seen` carries the state from call to call.
    pub fn was_paused(&self, seen: &mut u64) -> bool {
        let [begun, ended] = self.pauses.each_ref().map(|count| count.load(Ordering::Relaxed));
        begun > std::mem::replace(seen, ended)
    }

    async fn paused<T>(&self, wait: impl Future<Output = T>) -> T {
        self.pauses[0].fetch_add(1, Ordering::Relaxed);
        let result = wait.await;
        self.pauses[1].fetch_add(1, Ordering::Relaxed);
        result
    }

    fn request(&self, bytes: u64, is_growth: bool) -> oneshot::Receiver<()> {
        let (granted, answer) = oneshot::channel();
        let (load, urgency) = (Load { bytes, ..self.load }, self.urgency.clone());
        let mut state = self.queue.state.lock();
        state.waiting.push(Request { load, is_growth, urgency, granted });
        state.grant(&self.queue.limits);
        answer
    }
}

#[async_trait]
impl MemoryBudget for Permit {
    async fn reserve(&self, bytes: u64) {
        if self.uncounted.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes)
            > UNCOUNTED_BYTES
        {
            let mut answer = self.request(self.uncounted.swap(0, Ordering::Relaxed), true);
            if answer.try_recv().is_err() {
                let _ = self.paused(answer).await;
            }
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let (id, mut state) = (self.load.id, self.queue.state.lock());
        state.running.retain(|load| load.id != id);
        state.waiting.retain(|request| request.load.id != id);
        state.waited_for.0.retain(|waited_for| *waited_for != id);
        state.grant(&self.queue.limits);
        self.queue.request_ended.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_waiting_request_starts_when_a_caller_comes_or_a_place_is_freed_the_likeliest_first() {
        let queue = Queue::new(Limits { requests: 2, bytes: 100, sources: 1 });
        let [speculative, likely] = [Priority::Speculative, Priority::Likely];
        let urgencies = [likely, speculative, likely, likely].map(Urgency::new);
        let [first, mut second, mut third, mut raised] =
            urgencies.each_ref().map(|it| queue.admit(0, Lane::Background, 1, it).boxed());
        let first = first.now_or_never().unwrap();
        assert!(
            [&mut second, &mut third, &mut raised]
                .map(|it| it.now_or_never())
                .iter()
                .all(Option::is_none)
        );

        urgencies[3].raise_to(Priority::Waited);
        // The first poll passes the new priority on, and the second finds the place.
        assert!((&mut raised).now_or_never().is_none());
        let raised = raised.now_or_never().unwrap();
        drop(first);
        assert!((&mut second).now_or_never().is_none());
        drop((third.now_or_never().unwrap(), second, raised));
        let state = queue.state.lock();
        assert!(state.running.is_empty() && state.waiting.is_empty());
    }

    #[test]
    fn a_decoder_waits_for_memory_until_an_older_download_ends() {
        let queue = Queue::new(Limits { requests: 8, bytes: 1 << 20, sources: 1 });
        let urgency = Urgency::new(Priority::Waited);
        let admit = || queue.admit(0, Lane::Foreground, 1, &urgency).now_or_never();
        let (older, newer, mut seen) = (admit().unwrap(), admit().unwrap(), 0);
        assert!(older.reserve(5 << 20).now_or_never().is_some());
        let mut reserving = newer.reserve(1 << 20);
        assert!((&mut reserving).now_or_never().is_none());
        assert!(newer.was_paused(&mut seen) && newer.was_paused(&mut seen));
        drop(older);
        assert!(reserving.now_or_never().is_some());
        assert!(newer.was_paused(&mut seen) && !newer.was_paused(&mut seen));
    }
}
