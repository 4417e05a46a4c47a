use std::io;
use std::sync::atomic::Ordering;

use narfs_types::StorePathHash;

use crate::disk::{Claim, Stored};
use crate::{Cache, Entry};

/// What is freed at a time when the disk is full.
const ROOM_AT_A_TIME: u64 = 1 << 20;

impl Cache {
    /// Says that a path may be in use where we cannot see it, so that others are evicted first.
    pub fn hold(&self, hash: StorePathHash) {
        self.0.housekeeping.held.lock().entry(hash).or_insert(false);
    }

    /// Says that it no longer is.
    pub fn release(&self, hash: StorePathHash) {
        self.0.housekeeping.held.lock().remove(&hash);
    }

    /// Evicts until at most `target` bytes are left, or only pinned paths. Blocks.
    ///
    /// Returns how many entries went, and the bytes that they took.
    pub fn shrink_to(&self, target: u64) -> io::Result<(usize, u64)> {
        self.folder().sweep_claims();
        let evicted = self.evict(None, |_| target)?;
        Ok((evicted.len(), evicted.iter().map(|stored| stored.disk_len).sum()))
    }

    /// Puts a finished download in the folder if it fits, and says whether it did.
    pub(crate) fn keep(&self, claim: &Claim, entry: &Entry) -> io::Result<bool> {
        if self.is_too_large(entry)? {
            return Ok(false);
        }
        let total = self.folder().ledger().insert(claim, entry)?;
        self.enforce_bound(total, Some(entry.info().path.hash()))?;
        self.changed();
        Ok(true)
    }

    /// Counts `bytes` that `write` adds to a partial entry.
    pub(crate) fn grow(
        &self,
        entry: &Entry,
        bytes: u64,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        if entry.is_unlinked() {
            return write();
        }
        // With the checksums. A total that is too high is corrected by the next scan.
        let total = self.folder().ledger().add(bytes + bytes / 512)?;
        write()?;
        let hash = entry.info().path.hash();
        if self.is_too_large(entry)? {
            self.0.open.lock().keep_unnamed(hash);
            self.folder().ledger().remove_entry(entry)?;
            self.changed();
            return Ok(());
        }
        self.enforce_bound(total, Some(hash))
    }

    fn is_too_large(&self, entry: &Entry) -> io::Result<bool> {
        let (path, len, limit) = (&entry.info().path, entry.disk_len(), self.0.options.size_limit);
        let is_too_large = len > limit && !self.folder().pinned()?.contains(&path.hash());
        if is_too_large {
            tracing::warn!(
                "{path} takes {len} bytes and is larger than the cache's bound of {limit}: \
                 it is served, but not kept; raise --cache-size"
            );
        }
        Ok(is_too_large)
    }

    pub(crate) fn enforce_bound(
        &self,
        total: u64,
        newest: Option<StorePathHash>,
    ) -> io::Result<()> {
        let (limit, tolerated) = (self.0.options.size_limit, &self.0.housekeeping.tolerated);
        if total > limit.max(tolerated.load(Ordering::Relaxed)) {
            // Going below the bound spreads the cost of a scan over many insertions.
            self.evict(newest, |total| if total > limit { limit - limit / 10 } else { limit })?;
            let left = self.folder().usage()?;
            tolerated.store(if left > limit { left + left / 10 } else { 0 }, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Frees some of a full disk, and says whether it could.
    pub(crate) fn make_room(&self) -> bool {
        self.folder().sweep_claims();
        let evicted =
            self.evict(None, |total| total.saturating_sub(ROOM_AT_A_TIME.max(total / 10)));
        evicted.is_ok_and(|evicted| !evicted.is_empty())
    }

    /// First go paths that the kernel has forgotten, then those that it holds, and last those that
    /// came back after an eviction, which is the best sign of use that we get.
    fn evict(
        &self,
        spared: Option<StorePathHash>,
        target: impl FnOnce(u64) -> u64,
    ) -> io::Result<Vec<Stored>> {
        let held = &self.0.housekeeping.held;
        let ledger = self.folder().ledger();
        let pinned = self.folder().pinned()?;
        let evicted = ledger.evict(target, |hash| {
            let rank = held.lock().get(&hash).map_or(0, |&came_back| 1 + u8::from(came_back));
            (Some(hash) != spared && !pinned.contains(&hash)).then_some(rank)
        })?;
        drop(ledger);
        for stored in &evicted {
            tracing::debug!("evicted {}", stored.hash);
            self.0.open.lock().remove(stored.hash);
            held.lock().entry(stored.hash).and_modify(|came_back| *came_back = true);
        }
        self.0.stats.counts.lock().evictions += evicted.len() as u64;
        self.changed();
        Ok(evicted)
    }
}
