use std::io;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;

use crate::Cache;

/// Closing an inotify descriptor takes milliseconds, which a short job should not pay.
const START_DELAY: Duration = Duration::from_millis(500);
const COALESCING: Duration = Duration::from_millis(50);

impl Cache {
    /// Tidies up after crashes and a lowered bound, then follows what other processes do to the
    /// folder. For long-lived users to spawn; it takes no CPU while nothing happens.
    pub async fn look_after_folder(self) {
        if self.is_writable() {
            let tidied = self.blocking(|cache| {
                cache.folder().sweep_claims();
                cache.enforce_bound(cache.folder().usage()?, None)
            });
            tidied.await.unwrap_or_else(|error| tracing::warn!("cannot tidy the cache: {error}"));
        }
        tokio::time::sleep(START_DELAY).await;
        if let Err(error) = self.follow_changes().await {
            tracing::debug!("cannot watch the cache, so others' changes to it show late: {error}");
        }
    }

    async fn follow_changes(&self) -> io::Result<()> {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        let changes =
            WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVED_TO | WatchFlags::MOVED_FROM;
        inotify::add_watch(&events, self.folder().entries_dir(), changes)?;
        let mut events = pipe::Receiver::from_owned_fd_unchecked(events)?;
        let mut ignored = vec![0; 64 << 10];
        loop {
            self.0.open.lock().close_unlinked();
            self.changed();
            if events.read(&mut ignored).await? == 0 {
                return Ok(());
            }
            tokio::time::sleep(COALESCING).await;
        }
    }
}
