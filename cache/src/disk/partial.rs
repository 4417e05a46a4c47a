//! An entry whose NAR is a sparse file that fills frame by frame.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use narfs_store_client::{FrameTable, SignedIndex};
use narfs_types::{Hash, Signature};
use rustix::fs::{FallocateFlags, OFlags};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::Entry;
use super::folder::with_room;
use super::layout::{self, BLOCK_LEN};

/// A writer waits no longer than this for an audit, whose process may have been stopped.
const LONGEST_AUDIT: Duration = Duration::from_millis(200);

/// Which index an entry was made from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexProof {
    pub signature: Signature,
    pub body_hash: Hash,
    /// The file whose frames it lists.
    pub nar_url: String,
    frames: u32,
    table_len: u32,
    table_sum: u64,
}

impl IndexProof {
    pub fn new(index: &SignedIndex, table: &FrameTable, nar_url: String) -> Self {
        let stored = table.to_bytes();
        Self {
            signature: index.signature().clone(),
            body_hash: index.body_hash(),
            nar_url,
            frames: table.count() as u32,
            table_len: stored.len() as u32,
            table_sum: XxHash3_64::oneshot(&stored),
        }
    }

    /// The length of the table and the marks, which lie between the checksums and the index.
    pub(super) fn stored_len(&self) -> u64 {
        u64::from(self.table_len) + u64::from(self.frames) + 1
    }
}

/// The marks are a byte for each frame, then one for "checked whole". They are hints, and need no
/// checksum: a block that is not there fails its own.
#[derive(Debug)]
pub struct Partial {
    pub table: FrameTable,
    marks_offset: u64,
    is_complete: AtomicBool,
}

impl Partial {
    pub(super) fn load(file: &File, proof: &IndexProof, nar_size: u64) -> io::Result<Self> {
        let (mut stored, offset) =
            (vec![0; proof.table_len as usize], layout::tail_offset(nar_size));
        file.read_exact_at(&mut stored, offset)?;
        let table = FrameTable::read(stored.as_slice(), nar_size)
            .ok()
            .filter(|_| XxHash3_64::oneshot(&stored) == proof.table_sum);
        Ok(Self {
            table: table.ok_or_else(|| layout::damaged("its table of frames"))?,
            marks_offset: offset + stored.len() as u64,
            is_complete: AtomicBool::new(false),
        })
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete.load(Ordering::Relaxed)
    }

    /// Which frames are there. Read afresh, since other processes add frames too.
    pub fn present(&self, entry: &Entry) -> io::Result<Vec<bool>> {
        let mut marks = vec![0; self.table.count()];
        entry.file.read_exact_at(&mut marks, self.marks_offset)?;
        Ok(marks.into_iter().map(|mark| mark == 1).collect())
    }

    /// Opens the entry for writing. Under overlayfs that copies it, so it is done only at need.
    pub fn writer<'a>(&'a self, entry: &'a Entry) -> io::Result<FrameWriter<'a>> {
        let (file, start) = (open_for_writing(&entry.file)?, Instant::now());
        while file.try_lock_shared().is_err() && start.elapsed() < LONGEST_AUDIT {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(FrameWriter { partial: self, entry, file })
    }

    /// To be called once the whole NAR has been checked against its hash.
    pub fn mark_complete(&self, entry: &Entry) -> io::Result<()> {
        self.is_complete.store(true, Ordering::Relaxed);
        self.writer(entry)?.mark(self.table.count())
    }
}

/// Adds frames to an entry. Its shared lock keeps an audit from punching holes in them.
pub struct FrameWriter<'a> {
    pub partial: &'a Partial,
    pub entry: &'a Entry,
    file: File,
}

impl FrameWriter<'_> {
    /// Stores the verified content of a frame.
    pub fn put(
        &self,
        frame: usize,
        content: &[u8],
        make_room: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        let (info, offset) = (self.entry.info(), self.partial.table.nar_range(frame).start);
        let first = offset / BLOCK_LEN;
        let blocks = (first..).zip(content.chunks(BLOCK_LEN as usize));
        let sums: Vec<_> = blocks
            .flat_map(|(number, block)| layout::block_sum(&info.nar_hash, number, block))
            .collect();
        with_room(make_room, || {
            self.file.write_all_at(content, offset)?;
            self.file.write_all_at(&sums, layout::sum_offset(info.nar_size, first))?;
            self.mark(frame)
        })
    }

    fn mark(&self, frame: usize) -> io::Result<()> {
        self.file.write_all_at(&[1], self.partial.marks_offset + frame as u64)
    }
}

/// Frees the disk space of the frames that are not there. Fails with `WouldBlock` during a write.
pub(super) fn punch_holes(entry: &Entry) -> io::Result<()> {
    let Some(partial) = entry.partial() else { return Ok(()) };
    let file = open_for_writing(&entry.file)?;
    file.try_lock()?;
    let (used_at, mut first) = (file.metadata()?.modified()?, 0);
    for run in partial.present(entry)?.chunk_by(|a, b| a == b) {
        let start = partial.table.nar_range(first).start;
        first += run.len();
        if !run[0] {
            let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let len = partial.table.nar_range(first - 1).end - start;
            rustix::fs::fallocate(&file, mode, start, len)?;
        }
    }
    file.set_modified(used_at)
}

/// The file may have lost its name, so it is opened by its descriptor.
fn open_for_writing(file: &File) -> io::Result<File> {
    let reopened = File::options().write(true).open(format!("/proc/self/fd/{}", file.as_raw_fd()));
    reopened.or_else(|error| {
        let is_writable = rustix::fs::fcntl_getfl(file)?.contains(OFlags::RDWR);
        if is_writable { file.try_clone() } else { Err(error) }
    })
}
