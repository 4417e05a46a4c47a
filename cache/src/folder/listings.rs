//! Keeping listings, and the infos of paths that have no entry.

use std::collections::HashSet;
use std::io;

use narfs_nar::Index;
use narfs_types::StorePathHash;
use parking_lot::Mutex;

use super::LocalStore;
use crate::View;
use crate::disk::{ReadListing, StoredListing};
use crate::trust::judge_stored_info;

/// Listings may take the cache's bound divided by this, on top of it.
const SHARE_OF_BOUND: u64 = 20;

/// What this process has learnt against stored listings, which a read-only folder cannot record.
#[derive(Default)]
pub struct Objections {
    false_sources: Mutex<HashSet<String>>,
    discarded: Mutex<HashSet<StorePathHash>>,
}

impl LocalStore {
    /// What is stored of a path that has no entry, if this user's keys accept its info.
    pub fn listing(&self, hash: StorePathHash, with_tree: bool) -> io::Result<Option<ReadListing>> {
        let is_discarded = self.objections.discarded.lock().contains(&hash);
        for folder in self.folders.iter().filter(|folder| folder.is_writable || !is_discarded) {
            if let Some(read) = folder.listing(hash, with_tree)?
                && judge_stored_info(&self.policy, &read.stored.info, read.stored.grounds).is_ok()
            {
                return Ok(Some(read));
            }
        }
        Ok(None)
    }

    pub fn has_listing(&self, hash: StorePathHash) -> bool {
        self.folders.iter().any(|folder| folder.has_listing(hash))
    }

    /// Stores an info with its listing, if it has one, unless the path has got an entry or
    /// `is_needed` says no. This process stores no other listing between that answer and the write.
    pub fn keep_listing(
        &self,
        stored: &StoredListing,
        tree: Option<&Index>,
        is_needed: impl FnOnce() -> bool,
    ) {
        let turn = self.listing_writer.lock();
        if self.contains(stored.info.path.hash()) || !is_needed() {
            return;
        }
        let written = self.folder().put_listing(stored, tree);
        drop(turn);
        let kept = written.and_then(|len| {
            // No total is kept, so the folder is scanned once for each eighth of its share, on average.
            let is_due = fastrand::u64(..=self.bound.limit / SHARE_OF_BOUND / 8) < len;
            if is_due { self.shrink_listings(self.bound.limit.max(1)) } else { Ok(0) }
        });
        if let Err(error) = kept {
            tracing::debug!("cannot keep a listing: {error}");
        }
    }

    /// Returns how many went.
    pub(super) fn shrink_listings(&self, bound: u64) -> io::Result<usize> {
        self.folder().shrink_listings(bound.div_ceil(SHARE_OF_BOUND))
    }

    pub fn discard_listing(&self, hash: StorePathHash) {
        let _closed = self.open.lock().take_if(hash, |view| matches!(view, View::Listing(_)));
        self.folder().remove_listing(hash);
        if self.has_listing(hash) {
            self.objections.discarded.lock().insert(hash);
        }
    }

    /// Stops the use of a source's listings, by every process that shares the folder.
    pub fn mark_listings_false(&self, source: &str) {
        self.objections.false_sources.lock().insert(source.to_owned());
        self.close_trees(|view| view.unverified_tree().is_some_and(|it| it.source == source));
        if let Err(error) = self.folder().mark_listings_false(source) {
            tracing::debug!("other processes will still use the listings of {source}: {error}");
        }
    }

    /// Whether this process knows that a source has had a false listing. Never waits.
    pub fn are_listings_known_false(&self, source: &str) -> bool {
        self.objections.false_sources.lock().contains(source)
    }

    pub fn are_listings_false(&self, source: &str) -> bool {
        if self.folders.iter().any(|folder| folder.are_listings_false(source)) {
            self.objections.false_sources.lock().insert(source.to_owned());
        }
        self.are_listings_known_false(source)
    }
}
