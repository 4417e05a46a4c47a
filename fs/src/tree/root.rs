use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use narfs_types::StorePathHash;
use parking_lot::Mutex;

use super::slots::Slot;
use super::{InodeTree, ROOT};

/// The root lists what is cached and trusted, in order of inode number.
///
/// That number is also an entry's offset, so each comes once however the root changes meanwhile.
#[derive(Default)]
pub struct RootListing {
    notifier: OnceLock<Notifier>,
    is_current: AtomicBool,
    snapshot: Mutex<Snapshot>,
}

#[derive(Default)]
struct Snapshot {
    slots: Arc<[Arc<Slot>]>,
    /// What each version of an entry turned out to be, so that it is read and judged only once.
    judged: HashMap<(StorePathHash, u64), Option<Arc<Slot>>>,
}

impl RootListing {
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
        // An earlier session may have left a listing in the kernel.
        self.drop_kernel_copy();
    }

    pub fn invalidate(&self) {
        if self.is_current.swap(false, Ordering::SeqCst) {
            self.drop_kernel_copy();
        }
    }

    /// To be called after each reply, which the kernel may have cached just after an invalidation.
    pub fn recheck(&self) {
        if !self.is_current.load(Ordering::SeqCst) {
            self.drop_kernel_copy();
        }
    }

    /// Makes the kernel forget a path and all below it.
    pub fn drop_kernel_entry(&self, name: String) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        // This needs the root's lock, which the very lookup that we are answering may hold.
        tokio::task::spawn_blocking(move || notifier.inval_entry(INodeNo(ROOT), name.as_ref()));
        self.invalidate();
    }

    /// Unlike `inval_entry`, this does not take the root's lock, which a waiting lookup holds.
    fn drop_kernel_copy(&self) {
        if let Some(Err(error)) = self.notifier.get().map(|it| it.inval_inode(INodeNo(ROOT), 0, 0))
        {
            tracing::debug!("cannot drop the kernel's listing of the root: {error}");
        }
    }
}

impl InodeTree {
    /// The slots to list. They are brought up to date only when a listing starts. Blocks.
    pub(super) fn root_slots(&self, is_start: bool) -> io::Result<Arc<[Arc<Slot>]>> {
        let mut snapshot = self.root.snapshot.lock();
        if (is_start || snapshot.slots.is_empty())
            && !self.root.is_current.swap(true, Ordering::SeqCst)
        {
            *snapshot = self.take_snapshot(&snapshot).inspect_err(|_| self.root.invalidate())?;
        }
        Ok(snapshot.slots.clone())
    }

    fn take_snapshot(&self, earlier: &Snapshot) -> io::Result<Snapshot> {
        let mut judged = HashMap::new();
        for version in self.cache.entry_versions()? {
            let slot = match earlier.judged.get(&version) {
                Some(Some(slot)) => Some(slot.clone()),
                _ => self
                    .cache
                    .trusted_summary(version.0)
                    .map(|it| self.slots.slot_for((&it).into()))
                    .transpose()?,
            };
            judged.insert(version, slot);
        }
        let in_use =
            |slot: &Arc<Slot>| self.slots.held(&slot.build.path).unwrap_or_else(|| slot.clone());
        let mut slots: Vec<_> = judged.values().flatten().map(in_use).collect();
        slots.retain(|slot| {
            !slot.is_refuted() && !self.is_overlaid(slot.build.path.base_name().as_ref())
        });
        slots.sort_by_key(|slot| slot.first_inode);
        Ok(Snapshot { slots: slots.into(), judged })
    }
}
