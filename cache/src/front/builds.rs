//! Answering a Nix that builds on top of this store.
//!
//! Nix asks whether its outputs exist, and "no source that answered has it" is safe there, since
//! Nix then builds them. A program's lookup gets that answer only for a name that Nix is making.

use std::num::NonZeroUsize;

use lru::LruCache;
use narfs_types::{StorePath, StorePathHash};
use parking_lot::Mutex;

use crate::Cache;
use crate::sources::Walk;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// The paths that Nix was told are absent, and whether it has begun to make each.
pub struct Outputs(Mutex<LruCache<StorePathHash, (StorePath, bool)>>);

impl Default for Outputs {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED)))
    }
}

impl Outputs {
    /// Nix locks `PATH.lock` before it touches a path, and builds in `DERIVATION.chroot`.
    fn is_being_made(&self, path: &StorePath) -> bool {
        let mut outputs = self.0.lock();
        let is_locked = outputs.get_mut(&path.hash()).is_some_and(|(output, is_locked)| {
            *is_locked |= path.name().strip_suffix(".lock") == Some(output.name());
            *is_locked
        });
        is_locked || path.name().ends_with(".drv.chroot")
    }
}

impl Cache {
    /// Whether Nix may take a path for absent, and build it.
    pub async fn is_absent_for_a_build(&self, path: &StorePath) -> bool {
        let is_absent = !self.is_known_or_offered(path.hash()).await;
        if is_absent {
            self.outputs.0.lock().get_or_insert(path.hash(), || (path.clone(), false));
        }
        is_absent
    }

    /// Whether Nix is making this name, or `was_made` it, and no source that answers has it.
    pub async fn is_left_to_a_build(&self, path: &StorePath, was_made: bool) -> bool {
        (self.outputs.is_being_made(path) || was_made)
            && !self.is_known_or_offered(path.hash()).await
    }

    async fn is_known_or_offered(&self, hash: StorePathHash) -> bool {
        let Err((_, stored)) = self.paths.known_info(hash).await else { return true };
        let walk = Walk::new(self.paths.sources(), hash, &self.waiter()).await;
        walk.finds_an_offer_for_a_build().await.map_or(stored.is_some(), |is_offered| {
            is_offered || (self.paths.sources().is_offline() && stored.is_some())
        })
    }
}
