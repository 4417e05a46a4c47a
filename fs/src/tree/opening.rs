//! From a name in the root, or an inode, to a view of its path that may answer the question.

use std::sync::Arc;

use fuser::{Errno, FileAttr};
use narfs_cache::internal::{Shown, blocking};
use narfs_cache::{FetchError, Question, Shape, Summary, View, Wanted};
use narfs_prefetch::Event;
use narfs_types::StorePath;

use super::slots::{Build, Slot};
use super::{InodeTree, OpenNode, ROOT};

impl InodeTree {
    /// Finds a name in the root from memory, and returns the attributes that the kernel is about to
    /// be told. `None` means that [`enter_stored`](Self::enter_stored) has to.
    pub fn enter_now(&self, path: &StorePath) -> Option<FileAttr> {
        if self.options.overlaid_by.is_some() {
            return None;
        }
        self.enter_at_hand(self.cache().look_up_now(&self.wanted_by_name(path))?)
    }

    /// The same, from the disk. `None` means that [`enter`](Self::enter) has to. Blocks.
    pub fn enter_stored(&self, path: &StorePath) -> Option<Result<FileAttr, Errno>> {
        if self.is_overlaid(path.base_name().as_ref()) {
            return Some(Err(Errno::ENOENT));
        }
        self.enter_at_hand(self.cache().look_up_stored(&self.wanted_by_name(path))?).map(Ok)
    }

    /// `None` if the view has yet to be checked or recorded.
    fn enter_at_hand(&self, view: View) -> Option<FileAttr> {
        let tells = view.answers(0, &Question::Attributes);
        let slot = tells.then(|| self.slot_of(&view))?.ok()?;
        let is_ready = slot.takes(&view, 0, &Question::Attributes) && self.is_recorded(&slot, 0..0);
        is_ready.then(|| {
            self.job.report(Event::Reached(vec![slot.build.path.clone()]));
            self.tell_kernel_of(&slot)
        })
    }

    /// The same, from wherever the cache finds it.
    pub async fn enter(&self, path: StorePath) -> Result<FileAttr, Errno> {
        if let Some(outputs) = &self.options.build_outputs {
            // Overlayfs looks below each name that Nix makes, and an error here would fail the build.
            let output = outputs.join(path.base_name());
            let was_made = blocking(move || output.symlink_metadata().is_ok()).await;
            if self.cache().is_left_to_a_build(&path, was_made).await {
                return Err(Errno::ENOENT);
            }
        }
        self.job.report(Event::Reached(vec![path.clone()]));
        loop {
            let view = match self.view_of_root(&path).await {
                Ok(view) => view,
                Err(error) => return Err(self.errno_for(&path, error).await),
            };
            let slot = self.slot_of(&view)?;
            self.admit(&slot, &view).await?;
            // A program may have begun to read another build meanwhile.
            if !self.slots.is_displaced(&slot) {
                return Ok(self.tell_kernel_of(&slot));
            }
        }
    }

    async fn view_of_root(&self, path: &StorePath) -> Result<View, FetchError> {
        let wanted = self.wanted_by_name(path);
        let (may_change, view) = (wanted.nar_hash.is_none(), self.cache().look_up(wanted).await?);
        if view.answers(0, &Question::Attributes) && !view.is_in_doubt(0, &Question::Attributes) {
            return Ok(view);
        }
        let (nar_hash, unverified) = (view.info().nar_hash, view.unverified_tree());
        let shown = Shown { path, nar_hash, unverified, may_change };
        self.cache().view_for(&shown, 0, &Question::Attributes).await
    }

    /// While the kernel holds a build of a path that has been read, its name keeps meaning that build.
    fn wanted_by_name(&self, path: &StorePath) -> Wanted {
        Wanted::in_part(path, self.slots.bound(path).map(|slot| slot.build.nar_hash))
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

    /// The slot that answers for an inode now, and the node's number there.
    pub(super) fn locate(&self, inode: u64) -> Result<(Arc<Slot>, u32), Errno> {
        let (mut slot, mut number) = self.slots.locate(inode).ok_or(Errno::ESTALE)?;
        while let Some((successor, forwarded)) = slot.binding.forward(number) {
            // The kernel takes this as a sign to look the name up again.
            (slot, number) = (successor, forwarded.ok_or(Errno::ESTALE)?);
        }
        if self.slots.is_displaced(&slot) {
            return Err(Errno::ESTALE);
        }
        self.hold(&slot);
        Ok((slot, number))
    }

    /// An inode's node, if what is open of its path answers the question. Never waits.
    pub fn open_now(&self, inode: u64, question: &Question) -> Result<Option<OpenNode>, Errno> {
        let (slot, number) = self.locate(inode)?;
        let view = self.cache().peek_view(&slot.build.path, slot.build.nar_hash);
        let is_ready = |view: &View| {
            slot.takes(view, number, question)
                && (view.unverified_tree().is_some() || self.is_recorded(&slot, 0..0))
        };
        Ok(view.filter(is_ready).map(|view| OpenNode { slot, view, number }))
    }

    /// The same, after a fetch if need be.
    pub async fn open(&self, inode: u64, question: &Question) -> Result<OpenNode, Errno> {
        loop {
            let (slot, number) = self.locate(inode)?;
            let Build { path, nar_hash, .. } = &slot.build;
            self.refuse_if_refuted(&slot)?;
            self.report_wait(&slot, number, question);
            let (unverified, may_change) = (slot.unconfirmed_tree(), !slot.binding.is_bound());
            let shown = Shown { path, nar_hash: *nar_hash, unverified, may_change };
            let view = match self.cache().view_for(&shown, number, question).await {
                Ok(view) => view,
                Err(error) => return Err(self.errno_in(&slot, error).await),
            };
            if view.info().nar_hash != *nar_hash {
                self.supersede(&slot, view).await?;
                continue;
            }
            self.admit(&slot, &view).await?;
            if slot.binding.forward(number).is_none() {
                return Ok(OpenNode { slot, view, number });
            }
        }
    }

    fn report_wait(&self, slot: &Slot, number: u32, question: &Question) {
        let Some(view) = self.cache().peek_any_view(&slot.build.path) else { return };
        let node = match question {
            Question::Name(name) => view.tree().index().find(number, name),
            _ => Some(number),
        };
        if let Some(node) = node.filter(|_| !slot.takes(&view, number, question)) {
            self.job.report(Event::Waiting { view, node });
        }
    }

    async fn supersede(&self, old: &Arc<Slot>, view: View) -> Result<(), Errno> {
        let (new, own) = (self.slot_of(&view)?, old.clone());
        self.admit(&new, &view).await?;
        let stale = blocking(move || {
            let index = view.tree().index();
            let has_same_numbers =
                own.build.unverified.as_ref().is_some_and(|it| it.describes(index));
            own.binding.supersede(new, own.build.root, index, has_same_numbers)
        });
        let in_old = |(directory, name)| (old.first_inode + u64::from(directory), name);
        self.root.drop_kernel_entries(stale.await.into_iter().map(in_old).collect());
        Ok(())
    }

    /// Checks an entry against the tree that its slot was made from, and records the use.
    async fn admit(&self, slot: &Arc<Slot>, view: &View) -> Result<(), Errno> {
        let path = slot.build.path.clone();
        self.refuse_if_refuted(slot)?;
        let View::Entry(entry) = view else {
            self.record(move |recorder| recorder.probe(&path)).await;
            return Ok(());
        };
        if let Some(shown) = slot.unconfirmed_tree().cloned() {
            let (cache, entry) = (self.cache().clone(), entry.clone());
            if !blocking(move || cache.confirm(&shown, &entry)).await {
                self.slots.refute(slot);
                self.root.drop_kernel_entries(vec![(ROOT, path.base_name().into())]);
                return self.refuse_if_refuted(slot);
            }
            slot.confirm();
        }
        if !self.is_recorded(slot, 0..0) {
            self.record(move |recorder| recorder.touch(&path, 0..0)).await;
        }
        Ok(())
    }

    /// The errno is chosen here alone.
    async fn errno_for(&self, path: &StorePath, error: FetchError) -> Errno {
        match error {
            FetchError::NotFound(_) => {
                let path = path.clone();
                self.record(move |recorder| recorder.miss(&path)).await;
                Errno::ENOENT
            }
            // Programs take ENOENT as final and carry on without the file,
            // so a path that may well exist has to fail loudly.
            FetchError::Failed { .. } => Errno::EIO,
        }
    }

    /// The same, for a path of which the kernel has inodes.
    pub(super) async fn errno_in(&self, slot: &Slot, error: FetchError) -> Errno {
        let path = &slot.build.path;
        if let FetchError::NotFound(_) = error {
            self.root.drop_kernel_entries(vec![(ROOT, path.base_name().into())]);
        }
        let errno = self.errno_for(path, error).await;
        // An earlier worker has forwarded this slot, and the name means another by now.
        let is_stale = self.slots.bound(path).is_some_and(|it| it.first_inode > slot.first_inode);
        if is_stale { Errno::ESTALE } else { errno }
    }

    fn refuse_if_refuted(&self, slot: &Slot) -> Result<(), Errno> {
        let Some(shown) = slot.build.unverified.as_ref().filter(|_| slot.is_refuted()) else {
            return Ok(());
        };
        self.cache().report_false_tree(&slot.build.path, shown);
        Err(Errno::EIO)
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
