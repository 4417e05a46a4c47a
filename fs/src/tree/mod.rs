//! The inode tree. It answers in plain values, and so works with no mount.
//!
//! Inode 1 is the root. Every other is a slot's first number plus a node's number in the tree of
//! that slot's path, and so means one thing for the life of the mount.

pub mod attributes;
mod binding;
pub mod guard;
mod opening;
mod readdir;
mod reading;
mod root;
mod slots;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use fuser::{Errno, FileAttr};
use narfs_cache::internal::blocking;
use narfs_cache::{Cache, Question, Recorder, Shape, View};
use narfs_guard::SearchPaths;
use narfs_nar::{Index, Node, NodeKind};
use narfs_prefetch::Job;
use narfs_types::StorePath;

use guard::Guards;
pub use readdir::DirectoryEntry;
pub use reading::Read;
pub use root::Kernel;
use root::RootListing;
use slots::{Slot, Slots};

/// The inode of the root.
pub const ROOT: u64 = 1;

/// What lies around a tree. [`SessionOptions`](crate::SessionOptions) has the same fields.
#[derive(Default)]
#[allow(missing_docs, reason = "each field is that of the session's options")]
pub struct TreeOptions {
    pub owner: (u32, u32),
    pub overlaid_by: Option<PathBuf>,
    pub build_outputs: Option<PathBuf>,
    pub search_paths: Option<Arc<SearchPaths>>,
}

/// The store as one job's programs see it. All else is shared with the mount's other jobs.
#[derive(Clone)]
pub struct InodeTree {
    pub(crate) job: Job,
    slots: Arc<Slots>,
    root: Arc<RootListing>,
    pub(crate) guards: Arc<Guards>,
    options: Arc<TreeOptions>,
}

/// A node of a store path that is open.
pub struct OpenNode {
    slot: Arc<Slot>,
    view: View,
    pub(crate) number: u32,
}

impl OpenNode {
    pub(crate) fn index(&self) -> &Index {
        self.view.tree().index()
    }

    /// Any node of the same path.
    fn node(&self, number: u32) -> Result<Node<'_>, Errno> {
        let node = self.index().node(number);
        node.filter(|_| number < self.slot.build.node_count).ok_or(Errno::EIO)
    }

    /// The answer to [`Question::Target`].
    pub fn target(&self) -> Result<&[u8], Errno> {
        match self.node(self.number)?.kind {
            NodeKind::Symlink(target) => Ok(target),
            _ => Err(Errno::EINVAL),
        }
    }
}

impl InodeTree {
    /// `slots` is the table that an earlier tree of the same mount has left, or an empty file.
    pub fn new(job: Job, slots: File, options: TreeOptions) -> io::Result<Self> {
        let slots = Slots::load(slots)?;
        for slot in slots.all().iter().filter(|slot| slot.is_held()) {
            job.cache().hold(slot.build.path.hash());
        }
        let search_paths = options.search_paths.clone();
        let search_paths =
            search_paths.unwrap_or_else(|| SearchPaths::new(job.cache().clone()).into());
        let guards = Guards::new(search_paths).into();
        Ok(Self { job, slots: slots.into(), root: Arc::default(), guards, options: options.into() })
    }

    /// The same inodes, with the fetches and guesses of another job on the same cache.
    pub(crate) fn for_job(&self, job: Job) -> Self {
        Self { job, ..self.clone() }
    }

    /// The attributes of an inode, if its path need not be open for that.
    pub fn attributes_now(&self, inode: u64) -> Option<FileAttr> {
        match self.slots.locate(inode) {
            Some((slot, 0)) if !slot.is_refuted() => Some(self.attributes(inode, slot.build.root)),
            _ => (inode == ROOT).then(|| self.root_attributes()),
        }
    }

    /// The answer to [`Question::Attributes`] about `inode`.
    pub fn attributes_of(&self, open: &OpenNode, inode: u64) -> Result<FileAttr, Errno> {
        Ok(self.attributes(inode, (&open.node(open.number)?.kind).into()))
    }

    /// The answer to [`Question::Name`].
    pub fn child(&self, open: &OpenNode, name: &[u8]) -> Result<Option<FileAttr>, Errno> {
        let Some(number) = open.index().find(open.number, name) else { return Ok(None) };
        open.slot.binding.note_shown(open.index(), number);
        self.attributes_at(open, number).map(Some)
    }

    /// Notes that the kernel has forgotten an inode as often as this.
    pub fn forget(&self, inode: u64, lookups: u64) {
        if let Some((slot, 0)) = self.slots.locate(inode)
            && self.slots.forget(&slot, lookups)
        {
            // The kernel may have known the successor only through this slot.
            slot.binding.forward(0).inspect(|(successor, _)| _ = self.slots.forget(successor, 0));
            if self.slots.held(&slot.build.path).is_none() {
                self.cache().release(slot.build.path.hash());
            }
        }
    }

    pub(crate) fn cache(&self) -> &Cache {
        self.job.cache()
    }

    /// The store path that an inode belongs to.
    pub(crate) fn path_of(&self, inode: u64) -> Option<StorePath> {
        self.slots.locate(inode).map(|(slot, _)| slot.build.path.clone())
    }

    pub(crate) fn inode_count(&self) -> u64 {
        self.slots.inode_count()
    }

    /// Whether the store that overlays this one has this name. Blocks.
    pub(crate) fn is_overlaid(&self, name: &OsStr) -> bool {
        let upper = self.options.overlaid_by.as_ref();
        upper.is_some_and(|upper| upper.join(name).symlink_metadata().is_ok())
    }

    fn hold(&self, slot: &Slot) {
        if self.slots.hold(slot) {
            self.cache().hold(slot.build.path.hash());
        }
    }

    fn is_recorded(&self, slot: &Slot, bytes: Range<u64>) -> bool {
        self.job.recorder().is_none_or(|it| it.has(&slot.build.path, bytes))
    }

    async fn record(&self, note: impl FnOnce(&Recorder) + Send + 'static) {
        if let Some(recorder) = self.job.recorder().cloned() {
            blocking(move || note(&recorder)).await;
        }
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

impl Slot {
    /// Whether a view may answer for this slot with no request to a source.
    fn takes(&self, view: &View, number: u32, question: &Question) -> bool {
        !self.is_refuted()
            && view.unverified_tree() == self.unconfirmed_tree()
            && view.answers(number, question)
            && (!view.is_in_doubt(number, question) || self.binding.is_bound())
    }
}
