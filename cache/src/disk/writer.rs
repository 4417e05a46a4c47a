use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use narfs_nar::Index;
use narfs_store_client::FrameTable;
use narfs_types::{NarHash, PathInfo};
use zerocopy::IntoBytes;

use super::layout::{self, BLOCK_LEN, SUM_LEN, Trailer};
use super::{Entry, Summary};

const BLOCK: usize = BLOCK_LEN as usize;
const MAX_UNWRITTEN_SUMS: usize = 64 << 10;

/// Writes an entry's file as its NAR arrives. Its memory does not grow with the NAR.
pub struct EntryWriter {
    file: File,
    /// Frees disk space towards the bytes that are still to come, and says whether it could.
    make_room: Box<dyn Fn(u64) -> bool + Send>,
    nar_hash: NarHash,
    nar_size: u64,
    offset: u64,
    /// The start of a block that is not whole yet.
    open_block: Vec<u8>,
    next_block: u64,
    unwritten_sums: Vec<u8>,
}

impl EntryWriter {
    pub fn new(
        file: &File,
        info: &PathInfo,
        make_room: impl Fn(u64) -> bool + Send + 'static,
    ) -> io::Result<Self> {
        Ok(Self {
            file: file.try_clone()?,
            make_room: Box::new(make_room),
            nar_hash: info.nar_hash,
            nar_size: info.nar_size,
            offset: 0,
            open_block: Vec::new(),
            next_block: 0,
            unwritten_sums: Vec::new(),
        })
    }

    pub fn write(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.write_at(chunk, self.offset)?;
        self.offset += chunk.len() as u64;
        let missing = (BLOCK - self.open_block.len()) % BLOCK;
        let (head, rest) = chunk.split_at(missing.min(chunk.len()));
        self.open_block.extend_from_slice(head);
        if self.open_block.len() == BLOCK {
            self.close_block();
        }
        let (blocks, rest) = rest.as_chunks::<BLOCK>();
        blocks.iter().for_each(|block| self.add_sum(block));
        self.open_block.extend_from_slice(rest);
        if self.unwritten_sums.len() >= MAX_UNWRITTEN_SUMS {
            self.write_sums()?;
        }
        Ok(())
    }

    /// `index` is the proof that the NAR was checked; or, with `frames`, that it was signed.
    pub fn finish(
        mut self,
        summary: Summary,
        index: Index,
        frames: Option<FrameTable>,
    ) -> io::Result<Entry> {
        self.flush()?;
        let frames = frames
            .map_or_else(Vec::new, |table| [table.to_bytes(), vec![0; table.count() + 1]].concat());
        let [nodes, strings] = index.as_parts();
        let json = serde_json::to_vec(&summary)?;
        let mut offset = layout::tail_offset(self.nar_size);
        for part in
            [&frames, nodes, strings, &json, Trailer::new([nodes, strings, &json]).as_bytes()]
        {
            self.write_at(part, offset)?;
            offset += part.len() as u64;
        }
        Entry::new(self.file, summary, index)
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.open_block.is_empty() {
            self.close_block();
        }
        self.write_sums()
    }

    fn close_block(&mut self) {
        let block = std::mem::take(&mut self.open_block);
        self.add_sum(&block);
    }

    fn add_sum(&mut self, block: &[u8]) {
        self.unwritten_sums.extend(layout::block_sum(&self.nar_hash, self.next_block, block));
        self.next_block += 1;
    }

    fn write_sums(&mut self) -> io::Result<()> {
        let first = self.next_block - self.unwritten_sums.len() as u64 / SUM_LEN;
        self.write_at(&self.unwritten_sums, layout::sum_offset(self.nar_size, first))?;
        self.unwritten_sums.clear();
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let make_room = || (self.make_room)(self.nar_size.saturating_sub(offset));
        super::folder::with_room(&make_room, || self.file.write_all_at(bytes, offset))
    }
}
