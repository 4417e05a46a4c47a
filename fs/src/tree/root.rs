use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use narfs_types::StorePathHash;
use parking_lot::Mutex;

use super::InodeTree;
use super::slots::Slot;

/// The way to make the kernel forget what it has been told. No call may block.
pub trait Kernel: Send + Sync {
    /// Drops these names, each from its directory, and all below them.
    fn drop_entries(&self, entries: Vec<(u64, Vec<u8>)>);
    /// Drops its copy of the root's listing.
    fn drop_root_listing(&self);
}

/// The root lists what is cached and trusted, in order of inode number.
///
/// That number is also an entry's offset, so each comes once however the root changes meanwhile.
#[derive(Default)]
pub struct RootListing {
    kernel: OnceLock<Box<dyn Kernel>>,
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
    fn invalidate(&self) {
        if self.is_current.swap(false, Ordering::SeqCst) {
            self.drop_kernel_copy();
        }
    }

    pub fn drop_kernel_entries(&self, entries: Vec<(u64, Vec<u8>)>) {
        self.kernel.get().inspect(|kernel| kernel.drop_entries(entries));
        self.invalidate();
    }

    fn drop_kernel_copy(&self) {
        self.kernel.get().inspect(|kernel| kernel.drop_root_listing());
    }
}

impl InodeTree {
    /// Keeps the kernel's caches in line from now on.
    pub fn connect(self: &Arc<Self>, kernel: impl Kernel + 'static) {
        self.root.kernel.get_or_init(|| Box::new(kernel));
        // An earlier session may have left a listing in the kernel.
        self.root.drop_kernel_copy();
        let tree = Arc::downgrade(self);
        self.cache().on_change(move || _ = tree.upgrade().inspect(|tree| tree.root.invalidate()));
    }

    /// To be called after each reply to a listing of the root, which the kernel may have cached just
    /// after an invalidation.
    pub(crate) fn recheck_root(&self) {
        if !self.root.is_current.load(Ordering::SeqCst) {
            self.root.drop_kernel_copy();
        }
    }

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
        for version in self.cache().entry_versions()? {
            let slot = match earlier.judged.get(&version) {
                Some(Some(slot)) => Some(slot.clone()),
                _ => self
                    .cache()
                    .trusted_summary(version.0)
                    .map(|it| self.slots.slot_for((&it).into()))
                    .transpose()?,
            };
            judged.insert(version, slot);
        }
        let in_use =
            |slot: &Arc<Slot>| self.slots.bound(&slot.build.path).unwrap_or_else(|| slot.clone());
        let mut slots: Vec<_> = judged.values().flatten().map(in_use).collect();
        slots.retain(|slot| {
            !slot.is_refuted() && !self.is_overlaid(slot.build.path.base_name().as_ref())
        });
        slots.sort_by_key(|slot| slot.first_inode);
        Ok(Snapshot { slots: slots.into(), judged })
    }
}
