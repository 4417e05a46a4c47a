//! Keeping listings, and the infos of paths that have no entry.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use lru::LruCache;
use narfs_nar::Index;
use narfs_types::{PathInfo, StorePathHash};
use parking_lot::Mutex;

use super::LocalStore;
use crate::disk::StoredListing;
use crate::trust::judge_stored_info;
use crate::{Listing, Listings};

/// Listings may take the cache's bound divided by this, on top of it.
const SHARE_OF_BOUND: u64 = 20;

/// The listings in memory, bounded in bytes.
pub struct OpenListings {
    /// The user's choice, which beats each source's default.
    mode: Option<Listings>,
    max_bytes: u64,
    state: Mutex<State>,
}

struct State {
    open: LruCache<StorePathHash, Arc<Listing>>,
    bytes: u64,
    false_sources: HashSet<String>,
}

fn memory_len(listing: &Listing) -> u64 {
    listing.tree.memory_len() + 1024 + 128 * listing.info.references.len() as u64
}

impl OpenListings {
    pub fn new(mode: Option<Listings>, max_bytes: u64) -> Self {
        let state = State { open: LruCache::unbounded(), bytes: 0, false_sources: HashSet::new() };
        Self { mode, max_bytes, state: Mutex::new(state) }
    }

    fn insert(&self, listing: Listing) -> Arc<Listing> {
        let (hash, listing) = (listing.info.path.hash(), Arc::new(listing));
        self.close(hash);
        let mut state = self.state.lock();
        state.bytes += memory_len(&listing);
        state.open.put(hash, listing.clone());
        while state.bytes > self.max_bytes
            && state.open.len() > 2
            && let Some((_, oldest)) = state.open.pop_lru()
        {
            state.bytes -= memory_len(&oldest);
        }
        listing
    }

    pub fn close(&self, hash: StorePathHash) {
        let mut state = self.state.lock();
        state.bytes -= state.open.pop(&hash).map_or(0, |listing| memory_len(&listing));
    }
}

impl LocalStore {
    /// The listing, if it is open. Never waits.
    pub fn peek_listing(&self, hash: StorePathHash) -> Option<Arc<Listing>> {
        let mut state = self.listings.state.lock();
        let listing = state.open.get(&hash).cloned();
        listing.filter(|listing| !state.false_sources.contains(&listing.digest.source))
    }

    /// Opens a stored listing, if this user's settings accept it.
    pub fn find_listing(&self, hash: StorePathHash) -> Option<Arc<Listing>> {
        let (stored, tree) = self.trusted_listing(hash, true)?;
        self.open_listing(stored, tree?)
    }

    pub fn has_listing(&self, hash: StorePathHash) -> bool {
        self.folders.iter().any(|folder| folder.has_listing(hash))
    }

    pub(super) fn listed_info(&self, hash: StorePathHash) -> Option<PathInfo> {
        self.trusted_listing(hash, false).map(|(stored, _)| stored.info)
    }

    fn trusted_listing(
        &self,
        hash: StorePathHash,
        with_tree: bool,
    ) -> Option<(StoredListing, Option<Index>)> {
        let mut all = self.folders.iter().filter_map(|folder| folder.listing(hash, with_tree));
        all.find(|(it, _)| judge_stored_info(&self.policy, &it.info, it.grounds).is_ok())
    }

    fn open_listing(&self, stored: StoredListing, tree: Index) -> Option<Arc<Listing>> {
        let StoredListing { info, source, tree: listed_as, .. } = stored;
        let listed_as = listed_as.filter(|_| !self.are_listings_false(&source))?;
        let mode = self.listings.mode.unwrap_or(listed_as.default_mode);
        let listing = || Listing::new(info, tree, &source, mode, listed_as.download_size);
        (mode != Listings::Off).then(|| self.listings.insert(listing()))
    }

    /// Stores an info with its listing, if it has one, and opens that.
    pub fn keep_listing(&self, stored: StoredListing, tree: Option<Index>) -> Option<Arc<Listing>> {
        let kept = self.folder().put_listing(&stored, tree.as_ref()).and_then(|len| {
            // No total is kept, so the folder is scanned once for each eighth of its share, on average.
            let is_due = fastrand::u64(..=self.bound.limit / SHARE_OF_BOUND / 8) < len;
            if is_due { self.shrink_listings(self.bound.limit.max(1)) } else { Ok(()) }
        });
        kept.unwrap_or_else(|error| tracing::debug!("cannot keep a listing: {error}"));
        self.open_listing(stored, tree?)
    }

    /// Stores an info alone, unless the folder has more of its path.
    pub fn keep_info(&self, stored: StoredListing) {
        let hash = stored.info.path.hash();
        if !self.contains(hash) && self.listed_info(hash).is_none() {
            self.keep_listing(stored, None);
        }
    }

    pub(super) fn shrink_listings(&self, bound: u64) -> io::Result<()> {
        self.folder().shrink_listings(bound.div_ceil(SHARE_OF_BOUND))
    }

    pub fn discard_listing(&self, hash: StorePathHash) {
        self.listings.close(hash);
        self.folder().remove_listing(hash);
    }

    /// Stops the use of a source's listings, by every process that shares the folder.
    pub fn mark_listings_false(&self, source: &str) {
        self.listings.state.lock().false_sources.insert(source.to_owned());
        if let Err(error) = self.folder().mark_listings_false(source) {
            tracing::debug!("other processes will still use the listings of {source}: {error}");
        }
    }

    pub fn are_listings_false(&self, source: &str) -> bool {
        self.listings.state.lock().false_sources.contains(source)
            || self.folders.iter().any(|folder| folder.are_listings_false(source))
    }
}
