//! The threads and the clocks that the cache uses, which a simulation can take over.

use std::cell::Cell;
use std::time::{Instant, SystemTime};

thread_local!(static IS_SIMULATED: Cell<bool> = const { Cell::new(false) });

/// Keeps all work for the disk on this thread, so that a seed alone decides the order of events.
pub fn simulate_on_this_thread() {
    IS_SIMULATED.set(true);
}

/// Whether work that depends on the real clock has to be left out.
pub fn is_simulated() -> bool {
    IS_SIMULATED.get()
}

/// Runs work that may wait for the disk on a thread that is meant for it.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if IS_SIMULATED.get() {
        tokio::task::yield_now().await;
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task.
        Err(_) => std::future::pending().await,
    }
}

/// Runs work that nobody waits for while the processors have nothing else to do.
pub fn in_spare_time(work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    if IS_SIMULATED.get() {
        tokio::spawn(blocking(work));
        return Ok(());
    }
    // It gets a thread of its own, since one that has been made nice cannot go back.
    let thread = std::thread::Builder::new().spawn(|| {
        let _ = rustix::process::nice(19);
        work();
    });
    thread.map(drop)
}

/// The time by tokio's clock, which tests can pause and advance.
pub fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// The time of day, plus as much as tokio's clock has been advanced.
pub fn wall_time() -> SystemTime {
    SystemTime::now() + now().saturating_duration_since(Instant::now())
}
