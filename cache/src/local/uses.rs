//! What this process knows of the use of paths.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::time::Instant;

use lru::LruCache;
use narfs_types::StorePathHash;

use crate::policy::eviction::{Rank, Use};

const REMEMBERED_USES: NonZeroUsize = NonZeroUsize::new(16 << 10).unwrap();

pub struct Uses {
    /// The paths that the kernel holds.
    pub held: HashSet<StorePathHash>,
    latest: LruCache<StorePathHash, Use>,
}

impl Default for Uses {
    fn default() -> Self {
        let mut latest = LruCache::unbounded();
        latest.resize(REMEMBERED_USES);
        Self { held: HashSet::new(), latest }
    }
}

impl Uses {
    pub fn note(&mut self, hash: StorePathHash, now: Instant) {
        self.latest.get_or_insert_mut(hash, || Use::new(now)).again(now);
    }

    pub fn note_eviction(&mut self, hash: StorePathHash) {
        self.latest.peek_mut(&hash).into_iter().for_each(Use::evicted);
    }

    pub fn grace_ends_at(&self, hash: StorePathHash) -> Option<Instant> {
        self.latest.peek(&hash).map(Use::grace_ends_at)
    }

    pub fn rank(
        &self,
        hash: StorePathHash,
        is_held_elsewhere: bool,
        is_read_through: bool,
        now: Instant,
    ) -> Rank {
        let is_held = is_held_elsewhere || self.held.contains(&hash);
        match self.latest.peek(&hash) {
            Some(latest) => latest.rank(is_held, is_read_through, now),
            None if is_held => Rank::Held,
            None => Rank::Unused,
        }
    }
}
