use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use bytes::Bytes;
use narfs_nar::Index;
use narfs_store_client::{NarFile, nar_chunks};
use narfs_types::PathInfo;
use rustix::fs::{Access, AtFlags, CWD, OFlags};
use rustix::io::ReadWriteFlags;

use super::layout::{self, BLOCK_LEN, SUM_LEN, Summary, Tail};
use super::partial::Partial;
use crate::{NarCheck, Tree};

/// About what a node takes in a NAR, beside its contents.
const NAR_BYTES_FOR_A_NODE: u64 = 200;

/// A verified store path, open for reading. It stays readable even if it is evicted meanwhile.
#[derive(Debug)]
pub struct Entry {
    pub(super) file: File,
    summary: Summary,
    tree: Arc<Tree>,
    frames: Option<Partial>,
    /// When its use was last noted on disk, in seconds since 1970.
    touched_at: AtomicU64,
    /// How much callers have read of it.
    served: AtomicU64,
}

impl Entry {
    pub(super) fn new(file: File, summary: Summary, index: Index) -> io::Result<Self> {
        let frames = summary
            .index
            .as_ref()
            .map(|proof| Partial::load(&file, proof, summary.info.nar_size))
            .transpose()?;
        let tree = Arc::new(Tree::new(index));
        Ok(Self { file, summary, tree, frames, touched_at: 0.into(), served: 0.into() })
    }

    pub(super) fn load(file: File) -> io::Result<Self> {
        let tail = Tail::find(&file, file.metadata()?.len())?;
        let (summary, index) = (tail.summary()?, tail.index()?);
        Self::new(file, summary, index)
    }

    /// Its path info.
    pub fn info(&self) -> &PathInfo {
        &self.summary.info
    }

    /// Its path info, and how it came here.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Its tree.
    pub fn tree(&self) -> &Arc<Tree> {
        &self.tree
    }

    /// The nodes of its tree.
    pub fn index(&self) -> &Index {
        self.tree.index()
    }

    /// Bytes of the NAR, if the kernel has them in memory and they are sound.
    ///
    /// `buffer` is scratch space. On `None`, [`Cache::read`](crate::Cache::read) has the answer.
    pub fn read_now<'a>(&self, range: Range<u64>, buffer: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        let read = |bytes: &mut [u8], offset| {
            let vectors = &mut [IoSliceMut::new(bytes)];
            match rustix::io::preadv2(&self.file, vectors, offset, ReadWriteFlags::NOWAIT) {
                Ok(len) if len == bytes.len() => Ok(()),
                _ => Err(io::ErrorKind::WouldBlock.into()),
            }
        };
        self.serve(range, buffer, read)
    }

    /// The same, in a buffer of their own.
    pub(crate) fn bytes_now(&self, range: Range<u64>) -> Option<Bytes> {
        let (start, mut buffer) = ((range.start % BLOCK_LEN) as usize, Vec::new());
        Some(match self.read_now(range, &mut buffer)?.len() {
            0 => Bytes::new(),
            len => Bytes::from(buffer).slice(start..start + len),
        })
    }

    /// The same, but waits for the disk, and so also works on tmpfs and overlayfs. Blocks.
    pub fn read_stored<'a>(&self, range: Range<u64>, buffer: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        self.serve(range, buffer, |bytes, offset| self.file.read_exact_at(bytes, offset))
    }

    fn serve<'a>(
        &self,
        range: Range<u64>,
        buffer: &'a mut Vec<u8>,
        read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> Option<&'a [u8]> {
        let found = self.read_checked(range, buffer, read).ok()?;
        self.count_served(found.len());
        Some(&buffer[found])
    }

    pub(crate) fn count_served(&self, len: usize) {
        self.served.fetch_add(len as u64, Ordering::Relaxed);
    }

    /// Whether callers have read nearly as much as its files hold.
    pub(crate) fn is_mostly_read(&self) -> bool {
        let framing = NAR_BYTES_FOR_A_NODE * u64::from(self.summary.node_count);
        self.served.load(Ordering::Relaxed) > self.info().nar_size.saturating_sub(framing) / 8 * 7
    }

    /// Reads the blocks around `range` into `buffer`, checks them, and says where `range` lies.
    fn read_checked(
        &self,
        range: Range<u64>,
        buffer: &mut Vec<u8>,
        read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<Range<usize>> {
        let PathInfo { nar_size, nar_hash, .. } = self.info();
        let range = range.start..range.end.min(*nar_size);
        if range.is_empty() {
            return Ok(0..0);
        }
        let blocks = range.start / BLOCK_LEN..range.end.div_ceil(BLOCK_LEN);
        let start = blocks.start * BLOCK_LEN;
        let data_len = ((blocks.end * BLOCK_LEN).min(*nar_size) - start) as usize;
        let total_len = data_len + ((blocks.end - blocks.start) * SUM_LEN) as usize;
        if buffer.len() < total_len {
            *buffer = vec![0; total_len];
        }
        let (data, sums) = buffer[..total_len].split_at_mut(data_len);
        read(sums, layout::sum_offset(*nar_size, blocks.start))?;
        read(data, start)?;
        let stored = data.chunks(BLOCK_LEN as usize).zip(sums.chunks(SUM_LEN as usize));
        for (number, (block, sum)) in blocks.zip(stored) {
            if layout::block_sum(nar_hash, number, block) != sum {
                return Err(layout::damaged(&format!("block {number}")));
            }
        }
        Ok((range.start - start) as usize..(range.end - start) as usize)
    }

    /// Its frames, if it was partial when it was opened.
    pub(crate) fn frames(&self) -> Option<&Partial> {
        self.frames.as_ref()
    }

    /// Its frames, if it still is.
    pub(crate) fn partial(&self) -> Option<&Partial> {
        self.frames().filter(|frames| !frames.is_complete())
    }

    /// Whether frames can be added to it. Finding out does not copy it up from a lower layer.
    pub(crate) fn is_writable(&self) -> bool {
        let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        rustix::fs::fcntl_getfl(&self.file).is_ok_and(|flags| flags.contains(OFlags::RDWR))
            || rustix::fs::accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS).is_ok()
    }

    /// Checks all of the NAR against its hash, and the index against the NAR.
    pub(crate) fn check_whole(&self) -> io::Result<()> {
        let mut check = NarCheck::new(self.info(), None);
        nar_chunks(self).try_for_each(|chunk| check.push(&chunk?).map_err(io::Error::other))?;
        let is_same = check.finish().map_err(io::Error::other)? == *self.index();
        is_same.then_some(()).ok_or_else(|| io::Error::other("its index is not that of its NAR"))
    }

    /// Checks whatever is here against the hashes that cover it.
    pub(crate) fn check_present(&self) -> io::Result<()> {
        let Some(partial) = self.partial() else { return self.check_whole() };
        let mut present =
            partial.present(self)?.into_iter().enumerate().filter(|(_, is_present)| *is_present);
        present.try_for_each(|(frame, _)| {
            let Range { start, end } = partial.table.nar_range(frame);
            Ok(partial.table.check(frame, &self.read_at(start, (end - start) as usize)?)?)
        })
    }

    /// Whether a use is to be noted on disk now. That is so at most once a second.
    pub(crate) fn is_due_for_touch(&self) -> bool {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        self.touched_at.swap(seconds, Ordering::Relaxed) != seconds
    }

    pub(crate) fn disk_len(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.blocks() * 512)
    }

    /// Whether its file has no name in the folder, or no longer.
    pub(crate) fn is_unlinked(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }
}

impl NarFile for Entry {
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut buffer = Vec::new();
        let range = offset..offset.saturating_add(len as u64);
        let found =
            self.read_checked(range, &mut buffer, |bytes, at| self.file.read_exact_at(bytes, at))?;
        Ok(Bytes::from(buffer).slice(found))
    }
}
