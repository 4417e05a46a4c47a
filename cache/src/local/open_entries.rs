use std::sync::Arc;

use lru::LruCache;
use narfs_types::StorePathHash;

use crate::Entry;

/// Entries with no name in the folder take disk space beyond the bound.
const MAX_UNKEPT: usize = 16;

/// The entries whose index is in memory, bounded in bytes. The latest stays, however large.
pub struct OpenEntries {
    entries: LruCache<StorePathHash, Open>,
    bytes: u64,
    max_count: usize,
    max_bytes: u64,
}

struct Open {
    entry: Arc<Entry>,
    is_kept: bool,
}

impl OpenEntries {
    pub fn new(max_count: usize, max_bytes: u64) -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0, max_count, max_bytes }
    }

    /// The entry, without counting that as a use.
    pub fn peek(&self, hash: StorePathHash) -> Option<&Arc<Entry>> {
        self.entries.peek(&hash).map(|open| &open.entry)
    }

    pub fn get(&mut self, hash: StorePathHash) -> Option<Arc<Entry>> {
        self.entries.get(&hash).map(|open| open.entry.clone())
    }

    /// `is_kept` says whether the folder has it too. Returns those that make way, as `take` does.
    pub fn insert(&mut self, entry: Arc<Entry>, is_kept: bool) -> Vec<Arc<Entry>> {
        let hash = entry.info().path.hash();
        let mut closed = Vec::from_iter(self.take(hash));
        self.bytes += entry.memory_len();
        self.entries.put(hash, Open { entry, is_kept });
        if !is_kept {
            let surplus = self.entries.iter().filter(|(_, open)| !open.is_kept).nth(MAX_UNKEPT);
            closed.extend(surplus.map(|(hash, _)| *hash).and_then(|hash| self.take(hash)));
        }
        // The one before the latest stays too, or two large indexes would push each other out.
        while self.entries.len() > self.max_count
            || (self.bytes > self.max_bytes && self.entries.len() > 2)
        {
            let Some((&oldest, _)) = self.entries.peek_lru() else { break };
            closed.extend(self.take(oldest));
        }
        closed
    }

    /// Says that an entry is about to lose its name, and is to stay open all the same.
    pub fn keep_unnamed(&mut self, hash: StorePathHash) -> Vec<Arc<Entry>> {
        self.get(hash).map(|entry| self.insert(entry, false)).unwrap_or_default()
    }

    /// Closing an unlinked file can take long, so the caller drops it outside the lock.
    pub fn take(&mut self, hash: StorePathHash) -> Option<Arc<Entry>> {
        let open = self.entries.pop(&hash)?;
        self.bytes -= open.entry.memory_len();
        Some(open.entry)
    }

    /// The entries that were in the folder when they were opened, and so can be opened again.
    pub fn kept(&self) -> Vec<Arc<Entry>> {
        let kept = self.entries.iter().filter(|(_, open)| open.is_kept);
        kept.map(|(_, open)| open.entry.clone()).collect()
    }
}
