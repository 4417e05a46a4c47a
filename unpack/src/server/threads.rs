//! When another thread has to take calls.
//!
//! One thread is quickest, since the kernel wakes all that wait. But a walk can hang in a slow
//! filesystem, or in one that the job itself serves, and whose next call must then be answered.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

const CHECK_INTERVAL: Duration = Duration::from_millis(50);
const MAX_THREADS: u64 = 256;

#[derive(Default)]
pub struct Threads {
    count: AtomicU64,
    calls_begun: AtomicU64,
    calls_ended: AtomicU64,
}

impl Threads {
    pub fn note_new(&self) {
        self.count.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count(&self, look_at_call: impl FnOnce()) {
        self.calls_begun.fetch_add(1, Ordering::Relaxed);
        look_at_call();
        self.calls_ended.fetch_add(1, Ordering::Relaxed);
    }

    pub async fn until_all_are_stuck(&self) {
        let now = || {
            [&self.count, &self.calls_begun, &self.calls_ended].map(|it| it.load(Ordering::Relaxed))
        };
        loop {
            let before @ [count, begun, ended] = now();
            tokio::time::sleep(CHECK_INTERVAL).await;
            if begun >= ended + count && count < MAX_THREADS && now() == before {
                return;
            }
        }
    }
}
