//! One entry's file:
//!
//! ```text
//! NAR | a checksum for each block of the NAR | index nodes | index strings | summary | trailer
//! ```
//!
//! One that began as [partial](super::partial) has its table of frames and their marks before the
//! index nodes.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use narfs_nar::{Index, NodeKind};
use narfs_types::{CAHash, Grounds, NarHash, PathInfo, Signature, StorePath};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub const BLOCK_LEN: u64 = 4096;
pub const SUM_LEN: u64 = 8;
const LARGE_INDEX_LEN: u64 = 1 << 20;
const MAGIC: [u8; 8] = *b"narfs-e1";

/// What the cache knows of an entry without loading its index.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The path info that the NAR was checked against.
    #[serde(with = "StoredInfo")]
    pub info: PathInfo,
    /// Why that info was believed.
    pub grounds: Grounds,
    /// The name of the source that delivered it.
    pub source: String,
    /// What its root is.
    pub root: Shape,
    /// The number of nodes in its index.
    pub node_count: u32,
    /// What it rests on until its whole NAR has been checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) index: Option<super::IndexProof>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "PathInfo")]
pub struct StoredInfo {
    path: StorePath,
    deriver: Option<StorePath>,
    nar_hash: NarHash,
    references: BTreeSet<StorePath>,
    registration_time: u64,
    nar_size: u64,
    ultimate: bool,
    signatures: BTreeSet<Signature>,
    ca: Option<CAHash>,
}

/// As much of a node as `stat` shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    /// A file of this size.
    File(u64),
    /// An executable file of this size.
    Executable(u64),
    /// A symlink whose target has this length.
    Symlink(u64),
    /// A directory with this many subdirectories.
    Directory(u32),
}

impl From<&NodeKind<'_>> for Shape {
    fn from(kind: &NodeKind<'_>) -> Self {
        match *kind {
            NodeKind::File { executable: false, size, .. } => Self::File(size),
            NodeKind::File { executable: true, size, .. } => Self::Executable(size),
            NodeKind::Symlink(target) => Self::Symlink(target.len() as u64),
            NodeKind::Directory { subdirectories, .. } => Self::Directory(subdirectories),
        }
    }
}

impl Summary {
    pub(crate) fn new(info: PathInfo, grounds: Grounds, source: &str, index: &Index) -> Self {
        let root = Shape::from(&index.node(0).expect("an index has a root").kind);
        Self {
            info,
            grounds,
            source: source.to_owned(),
            root,
            node_count: index.node_count(),
            index: None,
        }
    }

    /// Whether only some of its frames may be here.
    pub fn is_partial(&self) -> bool {
        self.index.is_some()
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Trailer {
    /// The lengths of the index nodes, the index strings and the summary.
    lens: [U64; 3],
    /// Their checksums.
    sums: [U64; 3],
    magic: [u8; 8],
}

/// Ties a block to its NAR and its place, so that neither a hole nor a stray block can pass.
pub fn block_sum(nar_hash: &NarHash, number: u64, block: &[u8]) -> [u8; 8] {
    let seed = u64::from_le_bytes(std::array::from_fn(|i| nar_hash.0[i])) ^ number;
    XxHash3_64::oneshot_with_seed(seed, block).to_le_bytes()
}

pub fn sum_offset(nar_size: u64, block: u64) -> u64 {
    nar_size.saturating_add(block * SUM_LEN)
}

pub fn tail_offset(nar_size: u64) -> u64 {
    sum_offset(nar_size, nar_size.div_ceil(BLOCK_LEN))
}

pub fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is damaged"))
}

impl Trailer {
    pub fn new(parts: [&[u8]; 3]) -> Self {
        Self {
            lens: parts.map(|part| (part.len() as u64).into()),
            sums: parts.map(|part| XxHash3_64::oneshot(part).into()),
            magic: MAGIC,
        }
    }
}

/// What follows the checksums in an entry's file.
pub struct Tail<'a> {
    file: &'a File,
    trailer: Trailer,
    start: u64,
}

impl<'a> Tail<'a> {
    pub fn find(file: &'a File, file_len: u64) -> io::Result<Self> {
        let mut trailer = Trailer::new_zeroed();
        let end =
            file_len.checked_sub(size_of::<Trailer>() as u64).ok_or_else(|| damaged("its end"))?;
        file.read_exact_at(trailer.as_mut_bytes(), end)?;
        let start = trailer.lens.iter().try_fold(end, |end, len| {
            end.checked_sub(len.get()).filter(|_| len.get() <= narfs_nar::MAX_INDEX_BYTES as u64)
        });
        let start = start.filter(|_| trailer.magic == MAGIC).ok_or_else(|| damaged("its end"))?;
        Ok(Self { file, trailer, start })
    }

    pub fn summary(&self) -> io::Result<Summary> {
        let summary = serde_json::from_slice::<Summary>(&self.part(2, "its summary")?).ok();
        let end_of_frames = |it: &Summary| {
            tail_offset(it.info.nar_size)
                .saturating_add(it.index.as_ref().map_or(0, |it| it.stored_len()))
        };
        let mut summary = summary
            .filter(|it| end_of_frames(it) == self.start)
            .ok_or_else(|| damaged("its summary"))?;
        if summary.is_partial() {
            let mut last_mark = [0];
            self.file.read_exact_at(&mut last_mark, self.start - 1)?;
            summary.index.take_if(|_| last_mark == [1]);
        }
        Ok(summary)
    }

    pub fn index(&self) -> io::Result<Index> {
        // Only a tree that has been opened counts against a budget, so large ones load one by one.
        static LARGE_LOADS: Mutex<()> = Mutex::new(());
        let len = self.trailer.lens[0].get() + self.trailer.lens[1].get();
        let _turn = (len > LARGE_INDEX_LEN).then(|| LARGE_LOADS.lock());
        let (nodes, strings) = (self.part(0, "its index")?, self.part(1, "its index")?);
        Index::from_parts(nodes.into(), strings.into()).ok_or_else(|| damaged("its index"))
    }

    pub fn part(&self, number: usize, what: &str) -> io::Result<Vec<u8>> {
        let before: u64 = self.trailer.lens[..number].iter().map(|len| len.get()).sum();
        let mut part = vec![0; self.trailer.lens[number].get() as usize];
        self.file.read_exact_at(&mut part, self.start + before)?;
        let is_whole = XxHash3_64::oneshot(&part) == self.trailer.sums[number].get();
        is_whole.then_some(part).ok_or_else(|| damaged(what))
    }
}
