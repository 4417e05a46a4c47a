//! Answering a read: from memory, else from the disk, else from the bundle, else after a fetch.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, ReplyData};
use narfs_cache::{Entry, View};
use narfs_nar::NodeKind;
use tokio::runtime::Handle;

use super::interrupts::Caller;
use super::waits::file_name;
use super::{InodeTree, OpenNode};

thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

pub struct Read {
    open: OpenNode,
    /// The bytes of the NAR that are asked for.
    range: Range<u64>,
    /// The bytes of the NAR that the whole file takes.
    file: Range<u64>,
}

impl Read {
    pub(super) fn new(open: OpenNode, offset: u64, len: u32) -> Result<Self, Errno> {
        let NodeKind::File { offset: start, size, .. } = open.node(open.number)?.kind else {
            return Err(Errno::EINVAL);
        };
        let range = start + offset.min(size)..start + offset.saturating_add(len.into()).min(size);
        Ok(Self { open, range, file: start..start + size })
    }

    /// Never waits.
    pub fn answer(self, tree: &Arc<InodeTree>, runtime: &Handle, caller: Caller, reply: ReplyData) {
        if let (View::Entry(entry), true) = (&self.open.view, self.range.start == self.file.start) {
            let _entered = runtime.enter();
            tree.cache.note_first_read(entry, self.open.number);
        }
        let is_recorded = tree.is_recorded(&self.open.slot, self.range.clone());
        let unanswered =
            if is_recorded { self.try_answer(tree, Entry::read_now, reply) } else { Some(reply) };
        let Some(reply) = unanswered else { return };
        let tree = tree.clone();
        runtime.spawn_blocking(move || {
            if let Some(recorder) = &tree.options.recorder {
                recorder.touch(&self.open.slot.build.path, self.range.clone());
            }
            if let Some(reply) = self.try_answer(&tree, Entry::read_stored, reply) {
                tokio::spawn(self.answer_after_wait(tree, caller, reply));
            }
        });
    }

    /// Gives the reply back if there are no bytes for it. `read` is the way to read an entry.
    fn try_answer(
        &self,
        tree: &InodeTree,
        read: impl for<'a> Fn(&Entry, Range<u64>, &'a mut Vec<u8>) -> Option<&'a [u8]>,
        reply: ReplyData,
    ) -> Option<ReplyData> {
        let answer = |bytes: Option<&[u8]>| {
            let Some(bytes) = bytes else { return Some(reply) };
            reply.data(bytes);
            None
        };
        match &self.open.view {
            View::Entry(entry) => {
                BUFFER.with_borrow_mut(|buffer| answer(read(entry, self.range.clone(), buffer)))
            }
            view => answer(tree.cache.read_bundled_now(view.info(), self.range.clone()).as_deref()),
        }
    }

    async fn answer_after_wait(self, tree: Arc<InodeTree>, caller: Caller, reply: ReplyData) {
        let Self { open: OpenNode { slot, view, number }, range, file } = self;
        let read = async {
            // A whole entry that is damaged is fetched again, since a bundle never outranks it.
            let is_whole = matches!(&view, View::Entry(entry) if !entry.summary().is_partial());
            if !is_whole
                && let Some(bytes) = tree.cache.read_bundled(view.info(), range.clone()).await
            {
                return Ok(bytes);
            }
            let entry = match &view {
                View::Entry(entry) => entry.clone(),
                _ => tree.open_entry(&slot).await?,
            };
            tree.cache.read_in_file(&entry, range, file).await.map_err(|error| tree.fail(error))
        };
        let wait = tree.begin_wait(Some(&slot.build.path));
        let read = caller.waits_for(read).await;
        wait.end(caller, || file_name(view.tree().index(), number, None));
        match read {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }
}
