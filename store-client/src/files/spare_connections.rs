//! Connections that are opened ahead of the burst of requests that follows a first narinfo.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use rustix::process::{Resource, getrlimit};
use tokio::sync::Semaphore;

/// A server whose first answer takes longer is far, and each new connection to it costs a wait.
pub const QUICK_FIRST_ANSWER: Duration = Duration::from_millis(15);
/// This is enough for the narinfo and the listing of each entry of a usual PATH.
const WANTED_CONNECTIONS: usize = 40;
/// Idle connections to one source may take the limit on descriptors divided by this.
const SHARE_OF_DESCRIPTORS: u64 = 24;
/// The spare connections start only a little later than the first, so they are not far behind it.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

/// Keeps a request from opening a connection while a spare one is nearly ready.
///
/// The HTTP client would take whichever is ready first. But a tunnel or a proxy on this machine
/// accepts a connection at once, and makes it wait afterwards.
pub struct SpareConnections {
    has_asked_for_narinfo: AtomicBool,
    are_nearly_ready: AtomicBool,
    /// One permit for each connection that is ready by the first answer or since. It closes once
    /// all are.
    ready: Arc<Semaphore>,
}

impl Default for SpareConnections {
    fn default() -> Self {
        let (has_asked_for_narinfo, are_nearly_ready) = Default::default();
        Self { has_asked_for_narinfo, are_nearly_ready, ready: Arc::new(Semaphore::new(0)) }
    }
}

impl SpareConnections {
    /// True only for the first call.
    pub fn is_first_narinfo(&self) -> bool {
        !self.has_asked_for_narinfo.swap(true, Ordering::Relaxed)
    }

    /// Sends enough of `requests` in the background. Each leaves a connection in the client's pool.
    pub fn open(&self, requests: impl Iterator<Item: Future + Send + 'static>) {
        let ready = self.ready.clone();
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let affordable = usize::try_from(descriptors / SHARE_OF_DESCRIPTORS).unwrap_or(usize::MAX);
        let lacking = WANTED_CONNECTIONS.min(affordable).saturating_sub(ready.available_permits());
        let requests = Vec::from_iter(requests.take(lacking));
        tokio::spawn(async move {
            join_all(requests.into_iter().map(|it| it.map(|_| ready.add_permits(1)))).await;
            ready.close();
        });
    }

    /// Notes that the first answer has come, and that the spare connections were opened before it.
    pub fn note_first_answer(&self) {
        self.are_nearly_ready.store(true, Ordering::Relaxed);
    }

    /// To be called before each request. Waits for a spare connection, if one is nearly ready.
    pub async fn wait_for_one(&self) {
        if self.are_nearly_ready.load(Ordering::Relaxed) {
            match tokio::time::timeout(LONGEST_WAIT, self.ready.acquire()).await {
                Ok(Ok(permit)) => permit.forget(),
                _ => self.ready.close(),
            }
        } else if self.ready.available_permits() < WANTED_CONNECTIONS {
            // An early request opens a connection of its own.
            self.ready.add_permits(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn only_a_request_that_would_open_a_connection_waits_and_only_once() {
        let spares = SpareConnections::default();
        let goes_at_once = || spares.wait_for_one().now_or_never().is_some();
        assert!(goes_at_once() && goes_at_once());
        let mut opened = 0;
        spares.open(std::iter::repeat_with(pending::<()>).inspect(|_| opened += 1));
        assert_eq!(opened, WANTED_CONNECTIONS - 2);
        spares.note_first_answer();
        assert!(goes_at_once() && goes_at_once() && !goes_at_once());
        spares.wait_for_one().await;
        assert!(goes_at_once());
    }
}
