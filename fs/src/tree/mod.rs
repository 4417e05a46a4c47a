//! The inode tree.
//!
//! Inode 1 is the root. Every other is a slot's first number plus a node's number in the tree of
//! that slot's path, and so means one thing for the life of the mount.

mod attributes;
mod callbacks;
mod control;
mod guard;
mod interrupts;
mod opening;
mod readdir;
mod reading;
mod root;
mod search_path;
mod slots;
mod waits;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, FileAttr};
use narfs_cache::{Cache, Recorder, Shape, View};
use narfs_nar::{Index, Node};

pub use callbacks::Callbacks;
pub use guard::GUARD_DIR;
use guard::Guard;
use root::RootListing;
use slots::{Slot, Slots};

use crate::SessionOptions;

const ROOT: u64 = 1;

pub struct InodeTree {
    cache: Cache,
    slots: Slots,
    pub root: RootListing,
    guard: Guard,
    options: SessionOptions,
}

/// A node of a store path that is open.
struct OpenNode {
    slot: Arc<Slot>,
    view: View,
    number: u32,
}

impl OpenNode {
    fn index(&self) -> &Index {
        self.view.tree().index()
    }

    /// Any node of the same path.
    fn node(&self, number: u32) -> Result<Node<'_>, Errno> {
        let node = self.index().node(number);
        node.filter(|_| number < self.slot.build.node_count).ok_or(Errno::EIO)
    }
}

impl InodeTree {
    pub fn new(cache: Cache, slots: File, options: SessionOptions) -> io::Result<Self> {
        let slots = Slots::load(slots)?;
        for slot in slots.all().iter().filter(|slot| slot.is_held()) {
            cache.hold(slot.build.path.hash());
        }
        Ok(Self { cache, slots, root: RootListing::default(), guard: Guard::default(), options })
    }

    /// Whether the store that overlays this one has this name. Blocks.
    fn is_overlaid(&self, name: &OsStr) -> bool {
        let upper = self.options.overlaid_by.as_ref();
        upper.is_some_and(|upper| upper.join(name).symlink_metadata().is_ok())
    }

    fn hold(&self, slot: &Slot) {
        if self.slots.hold(slot) {
            self.cache.hold(slot.build.path.hash());
        }
    }

    fn forget(&self, inode: u64, lookups: u64) {
        if let Some((slot, 0)) = self.slots.locate(inode)
            && self.slots.forget(&slot, lookups)
        {
            self.cache.release(slot.build.path.hash());
        }
    }

    fn is_recorded(&self, slot: &Slot, bytes: Range<u64>) -> bool {
        self.options.recorder.as_ref().is_none_or(|it| it.has(&slot.build.path, bytes))
    }

    async fn record(
        self: &Arc<Self>,
        note: impl FnOnce(&Recorder) + Send + 'static,
    ) -> Result<(), Errno> {
        if self.options.recorder.is_none() {
            return Ok(());
        }
        self.blocking(move |tree| tree.options.recorder.as_ref().map_or((), note)).await
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, Errno> {
        let tree = self.clone();
        tokio::task::spawn_blocking(move || work(&tree)).await.map_err(|_| Errno::EIO)
    }

    fn attributes(&self, inode: u64, shape: Shape) -> FileAttr {
        attributes::of(inode, shape, self.options.owner)
    }

    /// The attributes of a node of the same path as `open`.
    fn attributes_at(&self, open: &OpenNode, number: u32) -> Result<FileAttr, Errno> {
        let shape = (&open.node(number)?.kind).into();
        Ok(self.attributes(open.slot.first_inode + u64::from(number), shape))
    }

    fn root_attributes(&self) -> FileAttr {
        // One link tells `find` that the number of subdirectories is unknown.
        FileAttr { nlink: 1, ..self.attributes(ROOT, Shape::Directory(0)) }
    }
}
