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
    /// The paths that this process is filling the folder with.
    pub reserved: HashSet<StorePathHash>,
    /// The entries that were fetched on a guess, and that nobody has asked for.
    pub guessed: HashSet<StorePathHash>,
    latest: LruCache<StorePathHash, Use>,
}

impl Default for Uses {
    fn default() -> Self {
        let (held, reserved, guessed) = Default::default();
        Self { held, reserved, guessed, latest: LruCache::sparse(REMEMBERED_USES) }
    }
}

impl Uses {
    /// Notes that a path was asked for, and when, if a program did.
    pub fn note(&mut self, hash: StorePathHash, used_at: Option<Instant>) {
        self.guessed.remove(&hash);
        if let Some(now) = used_at {
            self.latest.get_or_insert_mut(hash, || Use::new(now)).again(now);
        }
    }

    pub fn note_eviction(&mut self, hash: StorePathHash) {
        self.guessed.remove(&hash);
        self.latest.peek_mut(&hash).into_iter().for_each(Use::evicted);
    }

    pub fn grace_ends_at(&self, hash: StorePathHash) -> Option<Instant> {
        self.latest.peek(&hash).map(Use::grace_ends_at)
    }

    /// `hold` says whether any process holds the path, and if so whether one has reserved it.
    pub fn rank(
        &self,
        hash: StorePathHash,
        hold: Option<bool>,
        is_read_through: bool,
        now: Instant,
    ) -> Rank {
        let is_held = hold.is_some() || self.held.contains(&hash);
        let by_use = match self.latest.peek(&hash) {
            Some(latest) => latest.rank(is_held, is_read_through, now),
            None if is_held => Rank::Held,
            None if self.guessed.contains(&hash) => Rank::Guessed,
            None => Rank::Unused,
        };
        match hold {
            _ if self.reserved.contains(&hash) => by_use.max(Rank::Reserved),
            Some(true) => Rank::InUse,
            _ => by_use,
        }
    }
}
