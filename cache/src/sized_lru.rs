use std::hash::Hash;

use lru::LruCache;

/// The latest items that fit in a number of bytes.
pub struct SizedLru<K, V> {
    items: LruCache<K, (V, u64)>,
    bytes: u64,
    max_bytes: u64,
}

impl<K: Hash + Eq, V> SizedLru<K, V> {
    pub fn new(max_bytes: u64) -> Self {
        Self { items: LruCache::unbounded(), bytes: 0, max_bytes }
    }

    /// Returns the items that make way, which the caller may want to drop outside its lock.
    pub fn put(&mut self, key: K, value: V, bytes: u64) -> Vec<V> {
        let mut removed = Vec::from_iter(self.take(&key));
        self.items.put(key, (value, bytes));
        self.bytes += bytes;
        // The latest two stay however large they are, or they would push each other out.
        while self.bytes > self.max_bytes
            && self.items.len() > 2
            && let Some((_, (oldest, bytes))) = self.items.pop_lru()
        {
            self.bytes -= bytes;
            removed.push(oldest);
        }
        removed
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.items.get(key).map(|(value, _)| value)
    }

    /// The item, without counting that as a use.
    pub fn peek(&self, key: &K) -> Option<&V> {
        self.items.peek(key).map(|(value, _)| value)
    }

    pub fn take(&mut self, key: &K) -> Option<V> {
        let (value, bytes) = self.items.pop(key)?;
        self.bytes -= bytes;
        Some(value)
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.max_bytes);
    }

    /// The items, the latest first.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.items.iter().map(|(_, (value, _))| value)
    }
}
