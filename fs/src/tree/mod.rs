//! The inode tree.
//!
//! Inode 1 is the root. Every other is a slot's first number plus a node's number in the tree of
//! that slot's path, and so means one thing for the life of the mount.

mod attributes;
mod callbacks;
mod interrupts;
mod readdir;
mod reading;
mod root;
mod slots;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, FileAttr};
use narfs_cache::{Cache, Entry, FetchError, Shape, Summary, Wanted};
use narfs_nar::Node;
use narfs_types::{NarHash, StorePath};

pub use callbacks::Callbacks;
use root::RootListing;
use slots::{Build, Slot, Slots};

use crate::SessionOptions;

const ROOT: u64 = 1;

pub struct InodeTree {
    cache: Cache,
    slots: Slots,
    pub root: RootListing,
    options: SessionOptions,
}

/// A node of a store path that is open.
struct OpenNode {
    slot: Arc<Slot>,
    entry: Arc<Entry>,
    number: u32,
}

impl OpenNode {
    /// Any node of the same path.
    fn node(&self, number: u32) -> Result<Node<'_>, Errno> {
        let node = self.entry.index().node(number);
        node.filter(|_| number < self.slot.build.node_count).ok_or(Errno::EIO)
    }
}

impl InodeTree {
    pub fn new(cache: Cache, slots: File, options: SessionOptions) -> io::Result<Self> {
        let slots = Slots::load(slots)?;
        for slot in slots.all().iter().filter(|slot| slot.is_held()) {
            cache.hold(slot.build.path.hash());
        }
        Ok(Self { cache, slots, root: RootListing::default(), options })
    }

    /// Whether the store that overlays this one has this name. Blocks.
    fn is_overlaid(&self, name: &OsStr) -> bool {
        let upper = self.options.overlaid_by.as_ref();
        upper.is_some_and(|upper| upper.join(name).symlink_metadata().is_ok())
    }

    /// Finds a name in the root, and returns the attributes that the kernel is about to be told.
    async fn enter(self: &Arc<Self>, path: StorePath) -> Result<FileAttr, Errno> {
        if self.options.overlaid_by.is_some() {
            let name = path.base_name();
            if self.blocking(move |tree| tree.is_overlaid(name.as_ref())).await? {
                return Err(Errno::ENOENT);
            }
        }
        // While the kernel holds one build of a path, its name keeps meaning that build.
        let nar_hash = self.slots.held(&path).map(|slot| slot.build.nar_hash);
        let entry = self.cache.fetch(in_part(path, nar_hash)).await.map_err(errno)?;
        let slot = self.slots.slot_for(entry.summary().into()).map_err(|error| {
            tracing::error!("cannot give {} inode numbers: {error}", entry.info().path);
            Errno::EIO
        })?;
        self.record(&slot, 0..0).await?;
        self.slots.count_lookup(&slot);
        self.hold(&slot);
        Ok(self.attributes(slot.first_inode, slot.build.root))
    }

    /// The node, if that takes no wait.
    fn peek(&self, slot: &Arc<Slot>, number: u32) -> Option<OpenNode> {
        let entry = self.cache.peek(&slot.build.path, Some(slot.build.nar_hash))?;
        self.is_recorded(slot, 0..0).then(|| OpenNode { slot: slot.clone(), entry, number })
    }

    async fn open(self: &Arc<Self>, slot: Arc<Slot>, number: u32) -> Result<OpenNode, Errno> {
        let wanted = in_part(slot.build.path.clone(), Some(slot.build.nar_hash));
        let entry = self.cache.fetch(wanted).await.map_err(errno_of_known_path)?;
        self.record(&slot, 0..0).await?;
        Ok(OpenNode { slot, entry, number })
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

    async fn record(self: &Arc<Self>, slot: &Slot, bytes: Range<u64>) -> Result<(), Errno> {
        if self.is_recorded(slot, bytes.clone()) {
            return Ok(());
        }
        let path = slot.build.path.clone();
        self.blocking(move |tree| {
            tree.options.recorder.iter().for_each(|it| it.touch(&path, bytes.clone()))
        })
        .await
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

impl From<&Summary> for Build {
    fn from(summary: &Summary) -> Self {
        let (path, nar_hash) = (summary.info.path.clone(), summary.info.nar_hash);
        Self { path, nar_hash, node_count: summary.node_count, root: summary.root }
    }
}

fn in_part(path: StorePath, nar_hash: Option<NarHash>) -> Wanted {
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

/// A path that has an inode was there once, and so is never absent.
fn errno_of_known_path(_: FetchError) -> Errno {
    Errno::EIO
}
