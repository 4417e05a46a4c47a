use std::sync::Arc;

use lru::LruCache;
use narfs_types::StorePathHash;

use crate::Entry;

const MAX_BYTES: usize = 48 << 20;
/// Each entry holds a descriptor, and the usual limit on those is 1024.
const MAX_COUNT: usize = 512;
/// Entries with no name in the folder take disk space beyond the bound.
const MAX_UNKEPT: usize = 16;

/// The entries whose index is in memory, bounded in bytes. The latest stays, however large.
pub struct OpenEntries {
    entries: LruCache<StorePathHash, Open>,
    bytes: usize,
}

struct Open {
    entry: Arc<Entry>,
    is_kept: bool,
}

impl Default for OpenEntries {
    fn default() -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0 }
    }
}

impl OpenEntries {
    pub fn get(&mut self, hash: StorePathHash) -> Option<Arc<Entry>> {
        self.entries.get(&hash).map(|open| open.entry.clone())
    }

    /// `is_kept` says whether the folder has it too.
    pub fn insert(&mut self, entry: Arc<Entry>, is_kept: bool) {
        let hash = entry.info().path.hash();
        self.remove(hash);
        self.bytes += entry.memory_len();
        self.entries.put(hash, Open { entry, is_kept });
        if !is_kept {
            let surplus = self.entries.iter().filter(|(_, open)| !open.is_kept).nth(MAX_UNKEPT);
            surplus.map(|(hash, _)| *hash).into_iter().for_each(|hash| self.remove(hash));
        }
        // The one before the latest stays too, or two large indexes would push each other out.
        while self.entries.len() > MAX_COUNT || (self.bytes > MAX_BYTES && self.entries.len() > 2) {
            let Some((&oldest, _)) = self.entries.peek_lru() else { break };
            self.remove(oldest);
        }
    }

    /// Says that an entry is about to lose its name, and is to stay open all the same.
    pub fn keep_unnamed(&mut self, hash: StorePathHash) {
        if let Some(entry) = self.get(hash) {
            self.insert(entry, false);
        }
    }

    pub fn remove(&mut self, hash: StorePathHash) {
        if let Some(open) = self.entries.pop(&hash) {
            self.bytes -= open.entry.memory_len();
        }
    }

    /// Closes entries that have left the folder, which gives their disk space back.
    pub fn close_unlinked(&mut self) {
        let gone = self.entries.iter().filter(|(_, open)| open.is_kept && open.entry.is_unlinked());
        gone.map(|(hash, _)| *hash)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|hash| self.remove(hash));
    }
}
