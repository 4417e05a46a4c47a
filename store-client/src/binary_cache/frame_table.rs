use std::cell::RefCell;
use std::io::{self, Read};
use std::ops::Range;

use bytes::{Buf, BufMut};
use narfs_types::NarHash;

use crate::StoreError;

const FRAME_LENS: std::ops::RangeInclusive<u32> = 4 << 10..=16 << 20;
const MAX_FRAMES: u64 = 1 << 20;
const ROW_LEN: usize = 4 + 32;

pub(super) fn invalid(reason: impl std::fmt::Display) -> StoreError {
    StoreError::permanent(format_args!("invalid index: {reason}"))
}

/// Where each frame of a NAR lies in its file, and what it must hash to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FrameTable {
    frame_len: u32,
    nar_size: u64,
    /// The end offset in the file, and the hash of the content, of each frame.
    frames: Vec<(u64, [u8; 32])>,
}

/// One compressed frame.
#[derive(Debug)]
pub struct Frame {
    /// The bytes to append to the NAR's file.
    pub compressed: Vec<u8>,
    hash: [u8; 32],
}

impl Frame {
    /// Compresses one frame's worth of a NAR, at zstd's default level, as Nix does.
    pub fn new(content: &[u8]) -> io::Result<Self> {
        // Creating a compressor, or a buffer for the worst case, takes much of the time for a frame.
        thread_local!(static REUSED: RefCell<(zstd::bulk::Compressor<'static>, Vec<u8>)> = RefCell::default());
        let compressed = REUSED.with_borrow_mut(|(compressor, buffer)| {
            buffer.clear();
            buffer.reserve(zstd::zstd_safe::compress_bound(content.len()));
            compressor.compress_to_buffer(content, buffer).map(|_| buffer.clone())
        })?;
        Ok(Self { compressed, hash: NarHash::of(content).0 })
    }
}

impl FrameTable {
    /// What narfs puts in a frame. Less would fetch fewer unread bytes, but compress worse. This
    /// gives files about 8 % larger than a single frame does.
    pub const USUAL_FRAME_LEN: u32 = 256 << 10;

    /// A table with no frames yet. Each frame but the last must hold `frame_len` bytes.
    pub fn new(frame_len: u32, nar_size: u64) -> Self {
        Self { frame_len, nar_size, frames: Vec::new() }
    }

    /// Adds the next frame.
    pub fn push(&mut self, frame: &Frame) {
        self.frames.push((
            self.file_range(0..self.count()).end + frame.compressed.len() as u64,
            frame.hash,
        ));
    }

    /// The number of frames.
    pub fn count(&self) -> usize {
        self.frames.len()
    }

    /// The frames that hold these bytes of the NAR.
    pub fn covering(&self, bytes: Range<u64>) -> Range<usize> {
        let (len, end) = (u64::from(self.frame_len), bytes.end.min(self.nar_size));
        if bytes.start >= end {
            0..0
        } else {
            (bytes.start / len) as usize..end.div_ceil(len) as usize
        }
    }

    /// The bytes of the NAR that a frame holds.
    pub fn nar_range(&self, frame: usize) -> Range<u64> {
        let start = frame as u64 * u64::from(self.frame_len);
        start..(start + u64::from(self.frame_len)).min(self.nar_size)
    }

    /// The bytes of the file that these frames take.
    pub fn file_range(&self, frames: Range<usize>) -> Range<u64> {
        let start_of =
            |frame: usize| frame.checked_sub(1).map_or(0, |before| self.frames[before].0);
        start_of(frames.start)..start_of(frames.end)
    }

    /// Decompresses a frame, and fails unless its content has the hash in the table.
    pub fn open(&self, frame: usize, compressed: &[u8]) -> Result<Vec<u8>, StoreError> {
        let Range { start, end } = self.nar_range(frame);
        thread_local!(static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default());
        let content = DECOMPRESSOR
            .with_borrow_mut(|it| it.decompress(compressed, (end - start) as usize))
            .unwrap_or_default();
        self.check(frame, &content).map(|()| content)
    }

    /// Fails unless `content` is what a frame holds.
    pub fn check(&self, frame: usize, content: &[u8]) -> Result<(), StoreError> {
        let Range { start, end } = self.nar_range(frame);
        if content.len() as u64 != end - start || NarHash::of(content).0 != self.frames[frame].1 {
            return Err(StoreError::permanent(format_args!(
                "hash mismatch: frame {frame} is not what the signed index says"
            )));
        }
        Ok(())
    }

    /// Encodes the table as a signed index stores it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.frame_len.to_le_bytes().to_vec();
        for (frame, (_, hash)) in self.frames.iter().enumerate() {
            let Range { start, end } = self.file_range(frame..frame + 1);
            bytes.put_u32_le((end - start) as u32);
            bytes.put_slice(hash);
        }
        bytes
    }

    /// Reads the table of a NAR of `nar_size` bytes.
    pub fn read(mut input: impl Read, nar_size: u64) -> Result<Self, StoreError> {
        let mut row = [0; ROW_LEN];
        input.read_exact(&mut row[..4]).map_err(invalid)?;
        let frame_len = row.as_slice().get_u32_le();
        if !FRAME_LENS.contains(&frame_len)
            || !frame_len.is_power_of_two()
            || nar_size.div_ceil(frame_len.into()) > MAX_FRAMES
        {
            return Err(invalid(
                "frames must hold a power of two from 4 KiB to 16 MiB, and number at most 1048576",
            ));
        }
        let (mut table, mut end) = (Self::new(frame_len, nar_size), 0);
        for _ in 0..nar_size.div_ceil(frame_len.into()) {
            input.read_exact(&mut row).map_err(invalid)?;
            let len = row.as_slice().get_u32_le();
            if !(1..=2 * frame_len).contains(&len) {
                return Err(invalid("a frame is empty, or takes more than twice what it holds"));
            }
            end += u64::from(len);
            table.frames.push((end, std::array::from_fn(|i| row[4 + i])));
        }
        Ok(table)
    }
}
