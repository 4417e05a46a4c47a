//! What the folder holds: listing it, keeping it within its bound, and looking after it.

mod eviction;
mod listing;
mod maintenance;
mod watch;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use narfs_types::{PathInfo, StorePathHash};
use parking_lot::Mutex;

pub use listing::Listed;

use crate::Cache;

#[derive(Default)]
pub struct Housekeeping {
    /// The paths that the kernel holds, and whether each was evicted while it did.
    held: Mutex<HashMap<StorePathHash, bool>>,
    /// Damaged entries in a folder that cannot be written to.
    damaged: Mutex<HashSet<StorePathHash>>,
    /// The total up to which eviction is not tried again, after pins have kept it from the bound.
    tolerated: AtomicU64,
    /// The trusted info of each version of an entry, once somebody has asked about them all.
    judged: Mutex<HashMap<(StorePathHash, u64), Arc<PathInfo>>>,
    on_change: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Cache {
    /// Sets what is called when a path has entered or left the folder. Only the first call counts.
    pub fn on_change(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.0.housekeeping.on_change.get_or_init(|| Box::new(listener));
    }

    fn changed(&self) {
        self.0.recent_infos.lock().clear();
        self.0.housekeeping.on_change.get().iter().for_each(|listener| listener());
    }
}
