//! Answering a read: from memory, else from the disk, else after a fetch.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, ReplyData};
use narfs_cache::{Entry, View};
use narfs_nar::NodeKind;
use tokio::runtime::Handle;

use super::interrupts::Caller;
use super::slots::Slot;
use super::waits::file_name;
use super::{InodeTree, OpenNode};

thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

pub struct Read {
    slot: Arc<Slot>,
    entry: Arc<Entry>,
    number: u32,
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
        let View::Entry(entry) = open.view else { return Err(Errno::EIO) };
        Ok(Self { slot: open.slot, entry, number: open.number, range, file: start..start + size })
    }

    /// Never waits.
    pub fn answer(self, tree: &Arc<InodeTree>, runtime: &Handle, caller: Caller, reply: ReplyData) {
        let is_recorded = tree.is_recorded(&self.slot, self.range.clone());
        let unanswered =
            if is_recorded { self.try_answer(Entry::read_now, reply) } else { Some(reply) };
        let Some(reply) = unanswered else { return };
        let tree = tree.clone();
        runtime.spawn_blocking(move || {
            if let Some(recorder) = &tree.options.recorder {
                recorder.touch(&self.slot.build.path, self.range.clone());
            }
            if let Some(reply) = self.try_answer(Entry::read_stored, reply) {
                tokio::spawn(self.answer_after_fetch(tree, caller, reply));
            }
        });
    }

    /// Gives the reply back if `read` has no bytes for it.
    fn try_answer(
        &self,
        read: impl for<'a> Fn(&Entry, Range<u64>, &'a mut Vec<u8>) -> Option<&'a [u8]>,
        reply: ReplyData,
    ) -> Option<ReplyData> {
        BUFFER.with_borrow_mut(|buffer| {
            let Some(bytes) = read(&self.entry, self.range.clone(), buffer) else {
                return Some(reply);
            };
            reply.data(bytes);
            None
        })
    }

    async fn answer_after_fetch(self, tree: Arc<InodeTree>, caller: Caller, reply: ReplyData) {
        let read = tree.cache.read_in_file(&self.entry, self.range, self.file);
        let wait = tree.begin_wait(Some(&self.slot.build.path));
        let read = caller.waits_for(async { read.await.map_err(|error| tree.fail(error)) }).await;
        wait.end(caller, || file_name(self.entry.index(), self.number, None));
        match read {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }
}
