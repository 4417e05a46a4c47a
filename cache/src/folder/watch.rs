//! What a long-lived process does for the folder while nobody asks.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use narfs_store_client::Backoff;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;

use super::{LocalStore, Note};
use crate::View;
use crate::policy::eviction::Rank;
use crate::runtime::now;

/// Closing an inotify descriptor takes milliseconds, which a short job should not pay.
const START_DELAY: Duration = Duration::from_millis(500);
const COALESCING: Duration = Duration::from_millis(50);
const WATCH_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(600));
/// How often an entry that another process evicted is looked at, while a program still uses it.
const UNLINKED_CHECK: Duration = Duration::from_secs(5);

impl LocalStore {
    /// Never ends, and takes no processor time while nothing happens.
    pub async fn look_after(self: &Arc<Self>) {
        if !self.uses.lock().held.is_empty() {
            self.notes.send(Note::HoldsAreDue);
        }
        let are_names_stale = self.run(|local| local.folder().are_names_stale()).await;
        if self.folder().is_writable {
            self.tidy(|local| {
                local.folder().sweep_claims();
                local.folder().audit_if_copied()?;
                local.recheck_bound()
            })
            .await;
        }
        let watching = async {
            tokio::time::sleep(START_DELAY).await;
            if are_names_stale && self.folder().is_writable {
                // The memo is only a hint.
                let _ = self.run(|local| local.folder().refresh_names()).await;
            }
            for pause in WATCH_BACKOFF.pauses() {
                if let Err(error) = self.follow_changes().await {
                    tracing::debug!("cannot watch the cache, so changes to it show late: {error}");
                }
                tokio::time::sleep(pause).await;
            }
        };
        tokio::join!(watching, self.end_overruns());
    }

    async fn tidy(self: &Arc<Self>, work: fn(&Self) -> io::Result<()>) {
        self.run(work)
            .await
            .unwrap_or_else(|error| tracing::warn!("cannot tidy the cache: {error}"));
    }

    async fn end_overruns(self: &Arc<Self>) {
        let mut recheck_at = self.bound.recheck_at.subscribe();
        while let Ok(Some(time)) = recheck_at.wait_for(Option::is_some).await.map(|time| *time) {
            // Paths go out of use one after another, and each should not cost a scan.
            tokio::time::sleep_until(time.max(now() + START_DELAY).into()).await;
            self.tidy(Self::recheck_bound).await;
        }
    }

    async fn follow_changes(self: &Arc<Self>) -> io::Result<()> {
        let watches = Arc::new(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?);
        let mut events = pipe::Receiver::from_owned_fd_unchecked(watches.try_clone()?)?;
        let (mut ignored, mut watch) = (vec![0; 64 << 10], None);
        loop {
            let watches = watches.clone();
            let looked = self.run(move |local| {
                let watch = local.move_watch(&watches, watch)?;
                local.changed();
                io::Result::Ok((Some(watch), local.close_unlinked()))
            });
            let has_unlinked;
            (watch, has_unlinked) = looked.await?;
            tokio::select! {
                read = events.read(&mut ignored) => drop(read?),
                () = tokio::time::sleep(UNLINKED_CHECK), if has_unlinked => {}
            }
            tokio::time::sleep(COALESCING).await;
        }
    }

    /// Watches the entries, or while they are deleted, the nearest folder above them that is left.
    fn move_watch(&self, watches: &OwnedFd, old: Option<i32>) -> io::Result<i32> {
        let changes = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        let changes = changes | WatchFlags::DELETE_SELF | WatchFlags::MOVE_SELF;
        let entries = self.folder().entries_dir();
        let mut added = entries.ancestors().map(|dir| inotify::add_watch(watches, dir, changes));
        let is_missing = |added: &Result<_, _>| *added == Err(rustix::io::Errno::NOENT);
        let new = added.find(|added| !is_missing(added)).ok_or(io::ErrorKind::NotFound)??;
        if let Some(old) = old.filter(|&old| old != new) {
            // The kernel has removed the watch of a deleted folder by itself.
            let _ = inotify::remove_watch(watches, old);
            if entries.exists() {
                self.notes.send(Note::HoldsAreDue);
            }
            // A folder below may have been made before the new watch began.
            return self.move_watch(watches, Some(new));
        }
        Ok(new)
    }

    /// Closes entries that have left the folder, which frees their disk space, and says whether
    /// any had to stay open because it is in use.
    fn close_unlinked(&self) -> bool {
        let (now, has_unlinked) = (now(), std::cell::Cell::new(false));
        self.close_trees(|view| {
            let View::Entry(entry) = view else { return false };
            let is_in_use = || self.rank(entry.info().path.hash(), None, now) == Rank::InUse;
            let is_unlinked = entry.is_unlinked();
            let stays = is_unlinked && is_in_use();
            has_unlinked.set(has_unlinked.get() || stays);
            is_unlinked && !stays
        });
        has_unlinked.get()
    }
}
