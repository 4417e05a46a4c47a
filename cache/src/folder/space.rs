//! Keeping the folder within its bound. The order of eviction is in [`eviction`].

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Instant, SystemTime};

use narfs_types::text::format_size;
use narfs_types::{StorePath, StorePathHash};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::LocalStore;
use crate::disk::{Claim, FrameWriter, HoldsFile, Stored};
use crate::policy::eviction::{self, Candidate, MIN_GRACE, Rank};
use crate::queue::Urgency;
use crate::runtime::{is_simulated, now};
use crate::{Entry, View};

/// What is freed at a time when the disk is full.
const ROOM_AT_A_TIME: u64 = 1 << 20;
const MAX_SCANS: usize = 4;

pub struct Bound {
    pub limit: u64,
    /// The bytes of the uploads under way, which count against the limit.
    pub spooled: AtomicU64,
    /// The bytes of a server's converted paths, which count too.
    pub converted: AtomicU64,
    /// The total up to which eviction is not tried again, after it has failed to reach the limit.
    tolerated: AtomicU64,
    /// While paths in use keep the folder over the limit, when the first may be out of use.
    pub recheck_at: watch::Sender<Option<Instant>>,
    /// Held from an eviction until its outcome is noted, so that no older outcome is noted last.
    enforcing: Mutex<()>,
    has_warned: AtomicBool,
}

impl Bound {
    pub fn new(limit: u64) -> Self {
        let (spooled, converted, tolerated, recheck_at, enforcing, has_warned) = Default::default();
        Self { limit, spooled, converted, tolerated, recheck_at, enforcing, has_warned }
    }

    pub fn limit_for_entries(&self) -> u64 {
        let others = [&self.spooled, &self.converted].map(|it| it.load(Ordering::Relaxed));
        self.limit.saturating_sub(others.iter().sum())
    }
}

/// Keeps paths in the folder ahead of all others that are not in use, for as long as it lives.
pub struct Reservation {
    local: Arc<LocalStore>,
    hashes: Vec<StorePathHash>,
    _file: Option<HoldsFile>,
}

impl Reservation {
    pub(crate) fn new(local: Arc<LocalStore>, hashes: Vec<StorePathHash>) -> Self {
        local.uses.lock().reserved.extend(&hashes);
        // Without the file, other processes may evict the paths, which the caller then finds.
        let _file = HoldsFile::reserving(local.folder(), &hashes).ok();
        Self { local, hashes, _file }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let reserved = &mut self.local.uses.lock().reserved;
        self.hashes.iter().for_each(|hash| _ = reserved.remove(hash));
    }
}

/// What one eviction did.
struct Outcome {
    evicted: Vec<Stored>,
    left: u64,
    /// When the first of the paths that are in use may be out of use.
    first_grace_end: Option<Instant>,
}

impl LocalStore {
    pub fn shrink_to(&self, target: u64) -> io::Result<(usize, u64)> {
        self.folder().sweep_claims();
        self.folder().audit_if_copied()?;
        self.shrink_listings(target)?;
        // What is pinned by its name is of no use offline without the indexes.
        if target == 0 && self.folder().pins()?.is_empty() {
            self.folder().remove_package_tables()?;
        }
        let evicted = self.evict(None, Rank::InUse, |_| target)?.evicted;
        // The memo is only a hint.
        let _ = self.folder().refresh_names();
        Ok((evicted.len(), evicted.iter().map(|stored| stored.disk_len).sum()))
    }

    pub fn set_converted_bytes(&self, bytes: u64) -> io::Result<()> {
        self.bound.converted.store(bytes, Ordering::Relaxed);
        self.enforce_bound(self.folder().usage()?, None)
    }

    pub fn pin(&self, root: &StorePath, closure: &[StorePath]) -> io::Result<()> {
        let _no_eviction_meanwhile = self.folder().ledger();
        self.folder().pin(root, closure)
    }

    /// Puts a finished download in the folder if it can, and says whether it did.
    pub fn keep(&self, claim: &Claim, entry: &Entry, urgency: &Urgency) -> io::Result<bool> {
        if self.is_too_large(entry)? {
            return Ok(false);
        }
        let inserted = self.folder().ledger().insert(claim, entry);
        let total = match inserted {
            Ok(total) => total,
            // If the folder was deleted, the entry can still be served through its descriptor.
            Err(error) => return self.folder().restore_after(error).map(|()| false),
        };
        self.folder().note_first_entry();
        let hash = entry.info().path.hash();
        self.folder().remove_listing(hash);
        if urgency.is_demanded() {
            self.enforce_bound(total, Some(hash))?;
        } else {
            self.uses.lock().guessed.insert(hash);
            self.end_overrun_by_guess(total)?;
        }
        self.changed();
        Ok(true)
    }

    /// Adds a verified frame to a partial entry.
    pub fn put_frame(
        &self,
        writer: &FrameWriter<'_>,
        frame: usize,
        content: &[u8],
        urgency: &Urgency,
    ) -> io::Result<()> {
        let (entry, bytes) = (writer.entry, content.len() as u64);
        let write = || writer.put(frame, content, &|| urgency.is_demanded() && self.make_room());
        if entry.is_unlinked() {
            return write();
        }
        // The checksums take a 512th more. A total that is too high is corrected by the next scan.
        let total = self.folder().ledger().add(bytes + bytes / 512)?;
        write()?;
        let hash = entry.info().path.hash();
        if !urgency.is_demanded() {
            return self.end_overrun_by_guess(total);
        } else if self.is_too_large(entry)? {
            // It is about to lose its name, and is to stay open all the same.
            let open = self.open.lock().entry(hash).cloned();
            let _closed = open.map(|it| self.open.lock().insert(View::Entry(it), false));
            self.folder().ledger().remove_entry(entry)?;
            self.changed();
            return Ok(());
        }
        self.enforce_bound(total, Some(hash))
    }

    /// A guess had room when it began. If other work has taken that since, only guesses make way.
    fn end_overrun_by_guess(&self, total: u64) -> io::Result<()> {
        let limit = self.bound.limit_for_entries();
        if total > limit && self.evict(None, Rank::Guessed, |_| limit)?.left > limit {
            self.bound.recheck_at.send_replace(Some(now()));
        }
        Ok(())
    }

    fn is_too_large(&self, entry: &Entry) -> io::Result<bool> {
        let (path, len, limit) = (&entry.info().path, entry.disk_len(), self.bound.limit);
        let is_too_large = len > limit && !self.folder().pinned()?.contains(&path.hash());
        if is_too_large {
            tracing::warn!(
                "{path} takes {} and is larger than the cache folder's size limit of {}: \
                 it is served, but not kept; raise --cache-size",
                format_size(len),
                format_size(limit)
            );
        }
        Ok(is_too_large)
    }

    /// Tries again to reach the bound, whatever kept the last try from it.
    pub(super) fn recheck_bound(&self) -> io::Result<()> {
        let turn = self.bound.enforcing.lock();
        self.bound.tolerated.store(0, Ordering::Relaxed);
        self.bound.recheck_at.send_replace(None);
        drop(turn);
        self.enforce_bound(self.folder().usage()?, None)
    }

    /// Evicts what was spared only because this process was using it.
    pub(super) fn end_overrun(&self) -> io::Result<()> {
        if self.bound.recheck_at.send_replace(None).is_some() {
            self.evict(None, Rank::InUse, |total| eviction::target(total, self.bound.limit))?;
        }
        Ok(())
    }

    pub(super) fn enforce_bound(
        &self,
        total: u64,
        newest: Option<StorePathHash>,
    ) -> io::Result<()> {
        let bound = &self.bound;
        let limit = bound.limit_for_entries();
        if total <= limit.max(bound.tolerated.load(Ordering::Relaxed)) {
            return Ok(());
        }
        let _turn = bound.enforcing.lock();
        let mut outcome = self.evict(newest, Rank::Refetched, |it| eviction::target(it, limit))?;
        if outcome.left > limit && !self.uses.lock().reserved.is_empty() {
            outcome = self.evict(newest, Rank::Reserved, |_| limit)?;
        }
        let Outcome { left, first_grace_end, .. } = outcome;
        bound.tolerated.store(if left > limit { left + left / 10 } else { 0 }, Ordering::Relaxed);
        let recheck_at = first_grace_end.filter(|_| left > limit);
        bound.recheck_at.send_replace(recheck_at);
        if recheck_at.is_some() && !bound.has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "the paths in use take the cache folder to {}, over its size limit of {}, \
                 until they are out of use; raise --cache-size",
                format_size(left),
                format_size(bound.limit)
            );
        }
        Ok(())
    }

    /// Frees some of a full disk, and says whether it could.
    pub fn make_room(&self) -> bool {
        self.make_room_for(0)
    }

    /// The same, but no entry goes if even all of them would not free `needed` bytes.
    pub fn make_room_for(&self, needed: u64) -> bool {
        self.folder().sweep_claims();
        let target = |total: u64| total.saturating_sub(ROOM_AT_A_TIME.max(total / 10));
        let evict = || self.evict(None, Rank::InUse, target).is_ok_and(|it| !it.evicted.is_empty());
        self.loans.recall_all()
            || (self.folder().room_at_best().is_ok_and(|room| room >= needed) && evict())
            || self.shrink_listings(1).is_ok_and(|removed| removed > 0)
    }

    /// The same, after a write to another folder has failed, which may lie on another disk.
    pub fn make_room_if_full(&self, needed: u64) -> bool {
        self.folder().free_bytes().is_ok_and(|free| free < needed.saturating_mul(2))
            && self.make_room()
    }

    pub(super) fn rank(&self, hash: StorePathHash, hold: Option<bool>, now: Instant) -> Rank {
        let is_read_through = self.open.lock().entry(hash).is_none_or(|it| it.is_mostly_read());
        self.uses.lock().rank(hash, hold, is_read_through, now)
    }

    fn evict(
        &self,
        spared: Option<StorePathHash>,
        highest: Rank,
        target: impl Fn(u64) -> u64,
    ) -> io::Result<Outcome> {
        let (folder, now, mut in_use) = (self.folder(), now(), Vec::new());
        let mut choose = |stored: Vec<Stored>| {
            let (pinned, held) = (folder.pinned()?, folder.held()?);
            let target = target(stored.iter().map(|stored| stored.disk_len).sum());
            let candidate = |key: Stored| {
                let rank = match key.hash {
                    hash if spared == Some(hash) || pinned.contains(&hash) => Rank::Pinned,
                    hash => self.rank(hash, held.get(&hash).copied(), now),
                };
                in_use.extend((rank == Rank::InUse).then_some(key.hash));
                // The kernel dates files by the real clock, which no seed decides.
                let used_at = if is_simulated() { SystemTime::UNIX_EPOCH } else { key.used_at };
                Candidate { key, bytes: key.disk_len, used_at, rank }
            };
            let candidates = stored.into_iter().map(candidate).collect();
            let victims = eviction::victims(candidates, target, highest, SystemTime::now());
            Ok(victims.into_iter().map(|victim| victim.key).collect())
        };
        let (mut evicted, mut left) = (Vec::new(), 0);
        // A process that was stopped during its scan has lost the lock, and has evicted nothing.
        for _ in 0..MAX_SCANS {
            let ledger = folder.ledger();
            let (gone, total) = ledger.evict(&mut choose)?;
            evicted.extend(gone);
            left = total;
            if ledger.is_still_held() {
                break;
            }
        }
        for stored in &evicted {
            tracing::debug!("evicted {}", stored.hash);
            let _closed = self.open.lock().take_if(stored.hash, |it| matches!(it, View::Entry(_)));
            self.uses.lock().note_eviction(stored.hash);
        }
        self.stats.count(|counts| counts.evictions += evicted.len() as u64);
        self.changed();
        let uses = self.uses.lock();
        // Nothing tells when another process ends its reservation.
        let grace_end = |hash| uses.grace_ends_at(hash).unwrap_or(now + MIN_GRACE);
        let first_grace_end = in_use.into_iter().map(grace_end).min();
        Ok(Outcome { evicted, left, first_grace_end })
    }
}
