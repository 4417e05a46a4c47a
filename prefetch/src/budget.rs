//! How many bytes one job may fetch on guesses.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use lru::LruCache;
use narfs_cache::internal::Priority;
use narfs_types::StorePathHash;

use crate::predictor::memory;

/// Guesses that no program has read may take this much: about a C library and a few small ones.
const SPECULATIVE_BYTES: u64 = 8 << 20;
/// The same, for the libraries of a program that the kernel is starting.
const LIKELY_BYTES: u64 = 64 << 20;
/// A wrong guess counts for this long, so that a mount which lives for weeks goes on guessing.
const MEMORY: Duration = Duration::from_secs(600);

pub struct Budget {
    /// The bytes of each path that was guessed and has not been read, and when it last was.
    unread: HashMap<StorePathHash, (u64, Instant)>,
    read: LruCache<StorePathHash, ()>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { unread: HashMap::new(), read: memory() }
    }
}

impl Budget {
    /// Says whether a guess may download `bytes` of a path, and if so counts them.
    pub fn take(
        &mut self,
        hash: StorePathHash,
        bytes: u64,
        priority: Priority,
        now: Instant,
    ) -> bool {
        // Reading ahead in a path that is being read is bounded by what has been read.
        if self.read.contains(&hash) {
            return true;
        }
        self.unread.retain(|_, (_, at)| now.duration_since(*at) < MEMORY);
        let total = self.unread.values().fold(bytes, |sum, (bytes, _)| sum.saturating_add(*bytes));
        let fits =
            total <= if priority == Priority::Likely { LIKELY_BYTES } else { SPECULATIVE_BYTES };
        if fits {
            let before = self.unread.get(&hash).map_or(0, |(bytes, _)| *bytes);
            self.unread.insert(hash, (before + bytes, now));
        }
        fits
    }

    /// Notes that a program has read from a path, and says whether that is news.
    pub fn note_read(&mut self, hash: StorePathHash) -> bool {
        self.unread.remove(&hash);
        self.read.put(hash, ()).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrong_guesses_use_the_budget_up_and_right_or_old_ones_give_it_back() {
        let (mut budget, start) = (Budget::default(), Instant::now());
        let hash = |number: u8| StorePathHash::from_digest(&[number; 20]);
        let take = |budget: &mut Budget, number, priority, now| {
            budget.take(hash(number), 3 << 20, priority, now)
        };
        let taken = [1, 2, 3].map(|number| take(&mut budget, number, Priority::Speculative, start));
        assert_eq!(taken, [true, true, false]);
        budget.note_read(hash(1));
        let taken = [3, 4, 1].map(|number| take(&mut budget, number, Priority::Speculative, start));
        assert_eq!(taken, [true, false, true]);
        assert!(take(&mut budget, 5, Priority::Likely, start));
        assert!(take(&mut budget, 4, Priority::Speculative, start + MEMORY));
    }
}
