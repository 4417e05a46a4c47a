//! The inode tree.
//!
//! Inode 1 is the root. Every other is a slot's first number plus a node's number in the index of
//! that slot's NAR, and so means one thing for the life of the mount.

mod attributes;
mod callbacks;
mod listing;
mod patience;
mod root;
mod slots;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, FileAttr};
use narfs_cache::{Cache, Entry, FetchError, Shape, Wanted};
use narfs_nar::Node;
use narfs_types::{NarHash, StorePath};

pub use callbacks::Callbacks;
use root::RootListing;
use slots::{Slot, Slots};

use crate::SessionOptions;

const ROOT: u64 = 1;

pub struct Tree {
    cache: Cache,
    slots: Slots,
    pub root: RootListing,
    options: SessionOptions,
}

/// A node of a store path that is open.
struct Place {
    slot: Arc<Slot>,
    entry: Arc<Entry>,
    number: u32,
}

impl Place {
    fn node(&self, number: u32) -> Result<Node<'_>, Errno> {
        self.entry.index().node(number).filter(|_| number < self.slot.node_count).ok_or(Errno::EIO)
    }
}

impl Tree {
    pub fn new(cache: Cache, slots: File, options: SessionOptions) -> io::Result<Self> {
        Ok(Self { cache, slots: Slots::load(slots)?, root: RootListing::default(), options })
    }

    /// The store path that a name in the root stands for, unless it surely is not ours to show.
    fn path_named(&self, name: &OsStr) -> Option<StorePath> {
        let path = StorePath::from_base_name(name.to_str()?).ok()?;
        let upper = self.options.overlaid_by.as_ref();
        upper.is_none_or(|upper| upper.join(name).symlink_metadata().is_err()).then_some(path)
    }

    /// While the kernel holds one build of a path, its name keeps meaning that build.
    fn wanted(&self, path: StorePath) -> Wanted {
        let nar_hash = self.slots.held(&path).map(|slot| slot.nar_hash);
        lazily(path, nar_hash)
    }

    /// The attributes of a store path that the kernel is about to learn of.
    fn enter(&self, entry: &Entry) -> Result<FileAttr, Errno> {
        let slot = self.slots.slot_for(entry.summary()).map_err(|error| {
            tracing::error!("cannot give {} inode numbers: {error}", entry.info().path);
            Errno::EIO
        })?;
        self.hold(&slot);
        Ok(self.attributes(slot.first_inode, slot.root))
    }

    fn hold(&self, slot: &Slot) {
        if !slot.set_held(true) {
            self.cache.hold(slot.path.hash());
            self.record(slot, 0..0);
        }
    }

    fn record(&self, slot: &Slot, bytes: Range<u64>) {
        if let Some(recorder) = &self.options.recorder {
            recorder.touch(&slot.path, bytes);
        }
    }

    fn forget(&self, inode: u64) {
        if let Some((slot, 0)) = self.slots.locate(inode) {
            slot.set_held(false);
            self.cache.release(slot.path.hash());
        }
    }

    fn attributes(&self, inode: u64, shape: Shape) -> FileAttr {
        attributes::of(inode, shape, self.options.owner)
    }

    fn attributes_at(&self, place: &Place, number: u32) -> Result<FileAttr, Errno> {
        Ok(self.attributes(
            place.slot.first_inode + u64::from(number),
            (&place.node(number)?.kind).into(),
        ))
    }

    fn root_attributes(&self) -> FileAttr {
        // One link tells `find` that the number of subdirectories is unknown.
        FileAttr { nlink: 1, ..self.attributes(ROOT, Shape::Directory(0)) }
    }
}

fn lazily(path: StorePath, nar_hash: Option<NarHash>) -> Wanted {
    let mut wanted = Wanted::from(path);
    (wanted.nar_hash, wanted.in_part) = (nar_hash, true);
    wanted
}

fn errno(error: FetchError) -> Errno {
    match error {
        FetchError::NotFound(_) => Errno::ENOENT,
        // Programs take ENOENT as final and carry on without the file,
        // so a path that may well exist has to fail loudly.
        FetchError::Failed { .. } => Errno::EIO,
    }
}
