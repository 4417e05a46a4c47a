//! The signed index that lets a NAR of independent zstd frames be read in part.
//!
//! ```text
//! file = "narfs-index-1\n" SIGNATURE "\n" zstd(body)
//! body = frame length (u32) | for each frame: compressed length (u32), SHA-256 of its content | skeleton
//! ```

use std::cell::RefCell;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use narfs_nar::{Index, IndexBuilder};
use narfs_types::{Hash, HashAlgo, NarHash, NarInfo, PathInfo, SecretKey, Signature};

use super::{BinaryCache, Compression};
use crate::files::Fetched;
use crate::{Meter, NarStream, StoreError};

/// Opens the file, and the signed text. A narinfo's signed text opens with `1;`.
const MAGIC: &str = "narfs-index-1";
const URL_KEY: &str = "NarfsIndex";
const MAX_FILE_LEN: usize = 64 << 20;
const FRAME_LENS: std::ops::RangeInclusive<u32> = 4 << 10..=16 << 20;
const MAX_FRAMES: u64 = 1 << 20;
const ROW_LEN: usize = 4 + 32;
const COMPRESSION_LEVEL: i32 = 9;

fn invalid(reason: impl std::fmt::Display) -> StoreError {
    StoreError::permanent(format_args!("invalid index: {reason}"))
}

/// Where each frame of a NAR lies in its file, and what it must hash to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FrameTable {
    frame_len: u32,
    nar_size: u64,
    /// For each frame, where it ends in the file, and the hash of its content.
    frames: Vec<(u64, [u8; 32])>,
}

/// One compressed frame.
#[derive(Debug)]
pub struct Frame {
    /// What goes in the NAR's file.
    pub compressed: Vec<u8>,
    hash: [u8; 32],
}

impl Frame {
    /// Compresses one frame's worth of a NAR, at zstd's default level, as Nix does.
    pub fn new(content: &[u8]) -> io::Result<Self> {
        // Setting a compressor up takes a good part of the time for one frame.
        thread_local!(static COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default());
        let compressed = COMPRESSOR.with_borrow_mut(|compressor| compressor.compress(content))?;
        Ok(Self { compressed, hash: NarHash::of(content).0 })
    }
}

impl FrameTable {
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

    /// The content of a frame, if it has the hash that it should.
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

    /// The table as an index holds it.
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

/// An index as it lies in a cache. Nothing in it counts until its signature has been checked.
#[derive(Debug, Clone)]
pub struct SignedIndex {
    signature: Signature,
    body: Bytes,
}

impl SignedIndex {
    /// Makes and signs the index of a NAR.
    pub fn new(
        info: &PathInfo,
        table: &FrameTable,
        tree: &Index,
        key: &SecretKey,
    ) -> io::Result<Self> {
        let mut body = BufWriter::new(zstd::Encoder::new(Vec::new(), COMPRESSION_LEVEL)?);
        body.write_all(&table.to_bytes())?;
        let body = tree
            .write_skeleton(body)?
            .into_inner()
            .map_err(io::IntoInnerError::into_error)?
            .finish()?;
        let signature =
            key.sign(Self::signed_text(info, Hash::of(HashAlgo::Sha256, &body)).as_bytes());
        Ok(Self { signature, body: body.into() })
    }

    /// Splits a file into its signature and its body.
    pub fn parse(file: Bytes) -> Result<Self, StoreError> {
        let mut lines = file.splitn(3, |&byte| byte == b'\n');
        match [lines.next(), lines.next(), lines.next()] {
            [Some(magic), Some(signature), Some(body)] if magic == MAGIC.as_bytes() => Ok(Self {
                signature: String::from_utf8_lossy(signature).into_owned().into(),
                body: file.slice_ref(body),
            }),
            _ => Err(invalid(format_args!("it does not open with {MAGIC}"))),
        }
    }

    /// The text that the signature must cover, for the index to be that of this path and this NAR.
    pub fn signed_text(info: &PathInfo, body_hash: Hash) -> String {
        format!("{MAGIC};{};{};{};{body_hash}", info.path, info.nar_hash, info.nar_size)
    }

    /// The signature.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The length of the compressed body.
    pub fn body_len(&self) -> usize {
        self.body.len()
    }

    /// The SHA-256 of the compressed body.
    pub fn body_hash(&self) -> Hash {
        Hash::of(HashAlgo::Sha256, &self.body)
    }

    /// The frames and the tree, which must make a NAR of `nar_size` bytes.
    pub fn decode(&self, nar_size: u64) -> Result<(FrameTable, Index), StoreError> {
        let mut body = BufReader::with_capacity(
            64 << 10,
            Compression::Zstd.decoder(Box::new(&self.body[..]))?,
        );
        let (table, mut tree) =
            (FrameTable::read(&mut body, nar_size)?, IndexBuilder::for_skeleton());
        while let chunk @ [_, ..] = body.fill_buf().map_err(invalid)? {
            tree.push(chunk).map_err(invalid)?;
            let len = chunk.len();
            body.consume(len);
        }
        if tree.nar_len() != nar_size {
            return Err(invalid("its tree does not add up to the NAR's size"));
        }
        Ok((table, tree.finish().map_err(invalid)?))
    }

    /// Where a narinfo says that its index is.
    pub fn url_in(narinfo: &NarInfo) -> Option<&str> {
        narinfo.extra.get(URL_KEY).map(String::as_str)
    }
}

impl BinaryCache {
    /// The index that a narinfo names.
    pub async fn index(&self, narinfo: &NarInfo, meter: &Meter) -> Result<SignedIndex, StoreError> {
        let url = SignedIndex::url_in(narinfo)
            .ok_or_else(|| StoreError::permanent("the narinfo names no index"))?;
        match self.small_file(url, MAX_FILE_LEN, meter).await? {
            Fetched::Found(file) => SignedIndex::parse(file.into()),
            Fetched::Missing | Fetched::Forbidden => {
                Err(StoreError::permanent("the index is missing"))
            }
        }
    }

    /// Stores an index under its own hash, and names it in `narinfo`.
    pub async fn put_index(
        &self,
        narinfo: &mut NarInfo,
        index: &SignedIndex,
    ) -> Result<(), StoreError> {
        let file = [format!("{MAGIC}\n{}\n", index.signature).as_bytes(), &index.body].concat();
        let url = format!("nar/{}.narfs-index", Hash::of(HashAlgo::Sha256, &file).to_nixbase32());
        self.put_file(&url, &file).await?;
        narinfo.extra.insert(URL_KEY.into(), url);
        Ok(())
    }

    /// Bytes of a NAR's file from `range.start` on, or `None` if the server does not do ranges.
    pub async fn nar_range(
        &self,
        narinfo: &NarInfo,
        range: Range<u64>,
    ) -> Result<Option<NarStream>, StoreError> {
        let body = super::resume::open(&*self.files, &narinfo.url, Some(range.clone())).await?;
        if !body.is_range || !body.encodings.is_empty() {
            return Ok(None);
        } else if body.offset != range.start {
            return Err(StoreError::transient("the server sent the wrong range"));
        }
        Ok(Some(body.chunks))
    }
}
