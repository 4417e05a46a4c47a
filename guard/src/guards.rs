//! What the guards of a store have, name by name.

use std::ffi::{OsStr, OsString};
use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::{Found, SearchPathId};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// The stand-ins that have been run. Bash remembers those, and does not search again, so they stay.
///
/// Losing this can fail a command, but never lets a search go on.
pub struct RunStandIns(Mutex<LruCache<(SearchPathId, OsString), ()>>);

impl Default for RunStandIns {
    fn default() -> Self {
        Self(LruCache::sparse(REMEMBERED).into())
    }
}

impl RunStandIns {
    /// Whether a guard has a stand-in for a name, given what a search has found.
    pub fn has_stand_in(&self, id: SearchPathId, name: &OsStr, found: &Found) -> bool {
        *found != Found::Nowhere || self.0.lock().contains(&(id, name.into()))
    }

    /// What the stand-in that is running now is to read.
    pub fn answer(&self, id: SearchPathId, name: &OsStr, found: &Found) -> String {
        if let Found::Unknown(_) = found {
            self.0.lock().put((id, name.into()), ());
        }
        found.to_answer()
    }
}
