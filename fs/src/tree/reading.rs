//! Answering a read: from memory, else from the disk, else after a fetch.

use std::ops::Range;

use bytes::Bytes;
use fuser::Errno;
use narfs_cache::Question;
use narfs_prefetch::Event;

use super::{InodeTree, OpenNode};

/// A request for bytes of a file.
#[derive(Debug, Clone)]
pub struct Read {
    /// The file.
    pub inode: u64,
    /// The bytes, which may reach beyond its end.
    pub bytes: Range<u64>,
    /// Whether the kernel has opened the file in order to run it.
    pub is_exec: bool,
    /// Whether it is the kernel's read-ahead. If that fails, no program hears of it: the kernel asks
    /// again for each page that one needs.
    pub is_read_ahead: bool,
}

impl InodeTree {
    /// Passes the bytes to `take` if they are in memory, or with `may_block` if they are on the disk.
    /// Says whether it did. If not, [`read`](Self::read) has to.
    pub fn read_at_hand(
        &self,
        read: &Read,
        may_block: bool,
        take: impl FnOnce(&[u8]),
    ) -> Result<bool, Errno> {
        let Some(open) = self.open_now(read.inode, &Question::Bytes(read.bytes.clone()))? else {
            return if self.declines(read)? { Err(Errno::EAGAIN) } else { Ok(false) };
        };
        let range = open.view.place_of(open.number, read.bytes.clone()).ok_or(Errno::EINVAL)?;
        if !may_block {
            self.report_first_read(&open, read);
        }
        match self.job.recorder().filter(|_| !self.is_recorded(&open.slot, range.clone())) {
            Some(recorder) if may_block => recorder.touch(&open.slot.build.path, range.clone()),
            Some(_) => return Ok(false),
            None => {}
        }
        let mut is_taken = false;
        self.cache().read_at_hand(&open.view, range, may_block, |bytes| {
            is_taken = self.slots.begin_reading(&open.slot);
            if is_taken {
                take(bytes);
            }
        });
        Ok(is_taken)
    }

    /// Whether to refuse read-ahead, since it would take a whole download where the pages that a
    /// program needs may be at hand. No bytes are refused twice, should a kernel ask for them again
    /// in the same way.
    fn declines(&self, read: &Read) -> Result<bool, Errno> {
        let (slot, number) = self.locate(read.inode)?;
        let view = self.cache().peek_view(&slot.build.path, slot.build.nar_hash);
        let view = view.filter(|view| read.is_read_ahead && view.has_part_of(number));
        let Some(view) =
            view.filter(|view| !view.answers(number, &Question::Bytes(read.bytes.clone())))
        else {
            return Ok(false);
        };
        let range = view.place_of(number, read.bytes.clone()).unwrap_or_default();
        Ok(slot.declined.lock().insert(range.clone()) == [range])
    }

    /// The bytes, after a fetch if need be, and the node that they are of.
    pub async fn read(&self, read: &Read) -> Result<(Bytes, OpenNode), Errno> {
        let mut question = Question::Bytes(read.bytes.clone());
        loop {
            let open = self.open(read.inode, &question).await?;
            let OpenNode { slot, view, number } = &open;
            let range = view.place_of(*number, read.bytes.clone()).ok_or(Errno::EINVAL)?;
            let (path, recorded) = (slot.build.path.clone(), range.clone());
            self.record(move |recorder| recorder.touch(&path, recorded)).await;
            // The demand goes out before any guess that follows from it.
            let report = async {
                self.report_first_read(&open, read);
                self.job.report(Event::Miss {
                    view: view.clone(),
                    node: *number,
                    range: range.clone(),
                });
            };
            match tokio::join!(biased; self.cache().read_view(view, range.clone()), report).0 {
                Ok(Some(bytes)) if self.slots.begin_reading(slot) => return Ok((bytes, open)),
                Ok(Some(_)) => {}
                Ok(None) => question = Question::Contents,
                Err(error) => return Err(self.errno_in(slot, error).await),
            }
        }
    }

    fn report_first_read(&self, open: &OpenNode, read: &Read) {
        if read.bytes.start == 0 {
            let (view, node) = (open.view.clone(), open.number);
            self.job.report(Event::FirstRead { view, node, is_exec: read.is_exec });
        }
    }
}
