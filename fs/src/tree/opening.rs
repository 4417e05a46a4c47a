//! From a name in the root, or an inode, to a view of its path that may answer the question.

use std::sync::Arc;

use fuser::{Errno, FileAttr};
use narfs_cache::{Entry, FetchError, Question, Shape, Summary, View, Wanted};
use narfs_types::{NarHash, StorePath};

use super::slots::{Build, Slot};
use super::waits::file_name;
use super::{InodeTree, OpenNode};

impl InodeTree {
    /// Finds a name in the root from memory, and returns the attributes that the kernel is about to
    /// be told. `None` means that [`enter_stored`](Self::enter_stored) has to.
    pub(super) fn enter_now(&self, path: &StorePath) -> Option<FileAttr> {
        if self.options.overlaid_by.is_some() {
            return None;
        }
        self.enter_view(self.cache.look_up_now(&self.wanted_by_name(path))?)
    }

    /// The same, from the disk. `None` means that [`enter`](Self::enter) has to. Blocks.
    pub(super) fn enter_stored(&self, path: &StorePath) -> Option<Result<FileAttr, Errno>> {
        if self.is_overlaid(path.base_name().as_ref()) {
            return Some(Err(Errno::ENOENT));
        }
        self.enter_view(self.cache.look_up_stored(&self.wanted_by_name(path))?).map(Ok)
    }

    /// `None` if the view has yet to be checked or recorded.
    fn enter_view(&self, view: View) -> Option<FileAttr> {
        if !view.answers(0, &Question::Attributes) {
            return None;
        }
        let slot = self.slot_of(&view).ok()?;
        let needs_admitting = match view {
            View::Entry(_) => slot.unconfirmed_tree().is_some() || !self.is_recorded(&slot, 0..0),
            _ => self.options.recorder.is_some(),
        };
        (!needs_admitting && !slot.is_refuted()).then(|| self.tell_kernel_of(&slot))
    }

    /// The same, from the bundle or the sources.
    pub(super) async fn enter(self: &Arc<Self>, path: StorePath) -> Result<FileAttr, Errno> {
        if let Some(outputs) = &self.options.build_outputs {
            // Overlayfs looks below each name that Nix makes, and an error here would fail the build.
            let output = outputs.join(path.base_name());
            let was_made = self.blocking(move |_| output.symlink_metadata().is_ok()).await?;
            if self.cache.is_left_to_a_build(&path, was_made).await {
                return Err(Errno::ENOENT);
            }
        }
        let view = match self.cache.look_up(self.wanted_by_name(&path)).await {
            Ok(view) if view.answers(0, &Question::Attributes) => view,
            Ok(view) => View::Entry(self.entry_of(&path, view.info().nar_hash).await?),
            Err(error @ FetchError::NotFound(_)) => {
                self.guard.note_absence(&error);
                self.record(move |recorder| recorder.miss(&path)).await?;
                return Err(Errno::ENOENT);
            }
            // Programs take ENOENT as final and carry on without the file,
            // so a path that may well exist has to fail loudly.
            Err(error @ FetchError::Failed { .. }) => return Err(self.fail(error)),
        };
        let slot = self.slot_of(&view)?;
        self.admit(&slot, &view).await?;
        Ok(self.tell_kernel_of(&slot))
    }

    /// While the kernel holds one build of a path, its name keeps meaning that build.
    fn wanted_by_name(&self, path: &StorePath) -> Wanted {
        in_part(path.clone(), self.slots.held(path).map(|slot| slot.build.nar_hash))
    }

    fn slot_of(&self, view: &View) -> Result<Arc<Slot>, Errno> {
        self.slots.slot_for(Build::of(view)?).map_err(|error| {
            tracing::error!("cannot give {} inode numbers: {error}", view.info().path);
            Errno::EIO
        })
    }

    fn tell_kernel_of(&self, slot: &Slot) -> FileAttr {
        self.slots.count_lookup(slot);
        self.hold(slot);
        self.attributes(slot.first_inode, slot.build.root)
    }

    /// The node, if that takes no wait.
    pub(super) fn peek(
        &self,
        slot: &Arc<Slot>,
        number: u32,
        question: &Question,
    ) -> Option<OpenNode> {
        let view = self.cache.peek_view(&slot.build.path, slot.build.nar_hash)?;
        let is_ready = match view {
            View::Entry(_) => slot.unconfirmed_tree().is_none() && self.is_recorded(slot, 0..0),
            _ => slot.takes(&view, number, question),
        };
        is_ready.then(|| OpenNode { slot: slot.clone(), view, number })
    }

    pub(super) async fn open(
        self: &Arc<Self>,
        slot: Arc<Slot>,
        number: u32,
        question: &Question,
    ) -> Result<OpenNode, Errno> {
        let Build { path, nar_hash, .. } = &slot.build;
        self.refuse_if_refuted(&slot)?;
        let mut view = None;
        if slot.unconfirmed_tree().is_some() {
            let found = self.cache.look_up(in_part(path.clone(), Some(*nar_hash))).await;
            view = Some(found.map_err(|error| self.fail(error))?);
        }
        let view = match view {
            Some(view @ View::Entry(_)) => view,
            Some(view) if slot.takes(&view, number, question) => view,
            unfit => {
                if let (Some(view), Question::Name(name)) = (unfit, question) {
                    let file = file_name(view.tree().index(), number, Some(name));
                    self.cache.note_name(&format!("{path}{file}"));
                }
                View::Entry(self.entry_of(path, *nar_hash).await?)
            }
        };
        self.admit(&slot, &view).await?;
        Ok(OpenNode { slot, view, number })
    }

    /// The entry of a slot's path, for bytes that its view lacks.
    pub(super) async fn open_entry(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
    ) -> Result<Arc<Entry>, Errno> {
        let entry = self.entry_of(&slot.build.path, slot.build.nar_hash).await?;
        self.admit(slot, &View::Entry(entry.clone())).await.map(|()| entry)
    }

    async fn entry_of(&self, path: &StorePath, nar_hash: NarHash) -> Result<Arc<Entry>, Errno> {
        self.cache
            .fetch(in_part(path.clone(), Some(nar_hash)))
            .await
            .map_err(|error| self.fail(error))
    }

    /// Checks an entry against the tree that its slot was made from, and records the use.
    async fn admit(self: &Arc<Self>, slot: &Arc<Slot>, view: &View) -> Result<(), Errno> {
        let path = slot.build.path.clone();
        self.refuse_if_refuted(slot)?;
        let View::Entry(entry) = view else {
            return self.record(move |recorder| recorder.probe(&path)).await;
        };
        if let Some(shown) = slot.unconfirmed_tree().cloned() {
            let entry = entry.clone();
            if self.blocking(move |tree| tree.cache.confirm(&shown, &entry)).await? {
                slot.confirm();
            } else {
                self.slots.refute(slot);
                self.root.drop_kernel_entry(path.base_name());
                return self.refuse_if_refuted(slot);
            }
        }
        if self.is_recorded(slot, 0..0) {
            return Ok(());
        }
        self.record(move |recorder| recorder.touch(&path, 0..0)).await
    }

    /// The errno for a path that may well exist. One that has an inode was there once, and so is
    /// never absent.
    pub(super) fn fail(&self, error: FetchError) -> Errno {
        self.guard.note_failure(&error);
        Errno::EIO
    }

    fn refuse_if_refuted(&self, slot: &Slot) -> Result<(), Errno> {
        match slot.build.unverified.as_ref().filter(|_| slot.is_refuted()) {
            Some(shown) => Err(self.fail(self.cache.report_false_tree(&slot.build.path, shown))),
            None => Ok(()),
        }
    }
}

impl Slot {
    /// Whether an unverified view is the one that gave this slot its numbers, and may answer.
    fn takes(&self, view: &View, number: u32, question: &Question) -> bool {
        !self.is_refuted()
            && view.unverified_tree() == self.build.unverified.as_deref()
            && view.answers(number, question)
    }
}

impl Build {
    fn of(view: &View) -> Result<Self, Errno> {
        let (info, index) = (view.info(), view.tree().index());
        Ok(Self {
            path: info.path.clone(),
            nar_hash: info.nar_hash,
            node_count: index.node_count(),
            root: Shape::from(&index.node(0).ok_or(Errno::EIO)?.kind),
            unverified: view.unverified_tree().cloned().map(Box::new),
        })
    }
}

impl From<&Summary> for Build {
    fn from(summary: &Summary) -> Self {
        let (path, nar_hash) = (summary.info.path.clone(), summary.info.nar_hash);
        let (node_count, root) = (summary.node_count, summary.root);
        Self { path, nar_hash, node_count, root, unverified: None }
    }
}

fn in_part(path: StorePath, nar_hash: Option<NarHash>) -> Wanted {
    let mut wanted = Wanted::from(path);
    (wanted.nar_hash, wanted.in_part) = (nar_hash, true);
    wanted
}
