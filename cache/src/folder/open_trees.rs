use std::sync::Arc;

use narfs_types::StorePathHash;

use crate::sized_lru::SizedLru;
use crate::{Entry, View};

/// Entries with no name in the folder take disk space beyond the bound.
const MAX_UNKEPT: usize = 16;

/// The one tree that each path has in memory. The table is bounded in bytes, and in entries, each of
/// which takes a descriptor.
pub struct OpenTrees {
    trees: SizedLru<StorePathHash, Open>,
    max_entries: usize,
}

/// Closing an unlinked file can take long, so a caller drops these outside the lock.
pub struct Open {
    view: View,
    /// Whether it can be opened again.
    is_kept: bool,
}

impl Open {
    fn entry(&self) -> Option<&Arc<Entry>> {
        if let View::Entry(entry) = &self.view { Some(entry) } else { None }
    }
}

impl OpenTrees {
    pub fn new(max_entries: usize, max_bytes: u64) -> Self {
        Self { trees: SizedLru::new(max_bytes), max_entries }
    }

    pub fn get(&mut self, hash: StorePathHash) -> Option<View> {
        self.trees.get(&hash).map(|open| open.view.clone())
    }

    /// The entry, without counting that as a use.
    pub fn entry(&self, hash: StorePathHash) -> Option<&Arc<Entry>> {
        self.trees.peek(&hash)?.entry()
    }

    /// Adds a tree, unless it is unverified and better evidence is there. Returns those that make way.
    pub fn insert(&mut self, view: View, is_kept: bool) -> Vec<Open> {
        let (hash, bytes) = (view.info().path.hash(), view.memory_len());
        let is_entry = matches!(view, View::Entry(_));
        let known = self.trees.peek(&hash).map(|open| open.view.evidence());
        if !is_entry && known > Some(view.evidence()) {
            return Vec::new();
        }
        let mut closed = self.trees.put(hash, Open { view, is_kept }, bytes);
        if is_entry {
            closed.extend(self.take_surplus(MAX_UNKEPT, |open| !open.is_kept));
            closed.extend(self.take_surplus(self.max_entries, |_| true));
        }
        closed
    }

    fn take_surplus(&mut self, most: usize, counts: fn(&Open) -> bool) -> Option<Open> {
        let counted = self.trees.values().filter(|open| counts(open));
        let hash = counted.filter_map(Open::entry).nth(most)?.info().path.hash();
        self.trees.take(&hash)
    }

    pub fn take_if(&mut self, hash: StorePathHash, picks: impl Fn(&View) -> bool) -> Option<Open> {
        self.trees.peek(&hash).filter(|open| picks(&open.view))?;
        self.trees.take(&hash)
    }

    /// The trees that can be opened again.
    pub fn kept(&self) -> Vec<View> {
        self.trees.values().filter(|open| open.is_kept).map(|open| open.view.clone()).collect()
    }
}
