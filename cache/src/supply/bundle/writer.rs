//! Putting a bundle together. The same paths and reads always give the same bytes.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::ops::Range;

use narfs_nar::{Index, NodeKind};
use narfs_types::{Grounds, NarHash, PathInfo, SecretKey, StorePath};

use super::BundleError;
use super::format::{Head, HeadPath, MAX_HEAD_LEN, MAX_PART_LEN, Part, Preamble};
use crate::profile::PAGE_LEN;
use crate::runs::Runs;

/// A bundle is written once and fetched often. Higher levels take far longer, and save little.
const LEVEL: i32 = 17;
/// The first parts are small so that the job starts soon, and later ones larger to compress well.
const FIRST_PART_LEN: u64 = 256 << 10;
const LARGEST_PART_LEN: u64 = 2 << 20;
/// A kernel reads whole pages of a file, and Linux has none larger than this.
const LARGEST_PAGE_LEN: u64 = 64 << 10;

/// What a bundle holds.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct BundleSize {
    /// The number of store paths.
    pub paths: usize,
    /// The length of its file.
    pub bytes: u64,
}

/// All trees must be added before any contents. Every method blocks.
pub struct BundleWriter {
    head: Head,
    /// The parts wait here, since the head that describes them goes first.
    parts: File,
}

type Ranges = Vec<(usize, u64, u64)>;

impl BundleWriter {
    pub fn new(scratch: File, absent: Vec<StorePath>) -> Self {
        Self { head: Head { absent, ..Head::default() }, parts: scratch }
    }

    /// Cuts reads, each of the path with some number, into the ranges of each part.
    pub fn plan_parts(reads: impl Iterator<Item = (usize, Range<u64>)>) -> Vec<Ranges> {
        let (mut parts, mut room) = (Vec::<Ranges>::new(), 0);
        for (path, mut bytes) in reads {
            while !bytes.is_empty() {
                if room == 0 {
                    room = LARGEST_PART_LEN.min(FIRST_PART_LEN << parts.len().min(8));
                    parts.push(Vec::new());
                }
                let (len, last) = (room.min(bytes.end - bytes.start), parts.len() - 1);
                parts[last].push((path, bytes.start, len));
                (room, bytes.start) = (room - len, bytes.start + len);
            }
        }
        parts
    }

    /// The bytes that a kernel with the largest pages would read beside `reads`.
    pub fn rest_of_pages(tree: &Index, reads: Vec<Range<u64>>) -> Vec<Range<u64>> {
        let files = (0..tree.node_count()).filter_map(|number| match tree.node(number)?.kind {
            NodeKind::File { offset, size, .. } => Some(offset..offset + size),
            _ => None,
        });
        let (mut files, mut covered, mut rest) =
            (Vec::from_iter(files), Runs::default(), Vec::new());
        files.sort_by_key(|file| file.start);
        reads.iter().for_each(|read| drop(covered.insert(read.clone())));
        for read in reads {
            let first = files.partition_point(|file| file.end <= read.start);
            for file in files[first..].iter().take_while(|file| file.start < read.end) {
                let inside =
                    read.start.max(file.start) - file.start..read.end.min(file.end) - file.start;
                // A read is recorded in pages of the NAR, whose edges reach into pages that it left alone.
                let start = if inside.start == 0 { 0 } else { inside.start + PAGE_LEN - 1 };
                let end = if read.end >= file.end {
                    inside.end
                } else {
                    inside.end.saturating_sub(PAGE_LEN - 1)
                };
                if start < end {
                    let end = (file.start + end.next_multiple_of(LARGEST_PAGE_LEN)).min(file.end);
                    rest.extend(covered.insert(file.start + start - start % LARGEST_PAGE_LEN..end));
                }
            }
        }
        rest
    }

    pub fn pack(contents: &[u8]) -> io::Result<Vec<u8>> {
        zstd::bulk::compress(contents, LEVEL)
    }

    pub fn add_tree(
        &mut self,
        info: &PathInfo,
        grounds: Grounds,
        tree: &Index,
    ) -> Result<(), BundleError> {
        // These two say how the path came to one store, and nothing of the path.
        let info = PathInfo { registration_time: 0, ultimate: false, ..info.clone() };
        self.head.paths.push(HeadPath { info, grounds });
        let skeleton = tree.write_skeleton(Vec::new()).map_err(io::Error::from)?;
        self.add_part(Vec::new(), &zstd::bulk::compress(&skeleton, 9)?)
    }

    pub fn add_part(&mut self, ranges: Ranges, stored: &[u8]) -> Result<(), BundleError> {
        if stored.len() as u64 > MAX_PART_LEN {
            return Err(io::Error::other("a path's tree is over the limit of 32 MiB").into());
        }
        self.head.parts.push(Part { size: stored.len() as u64, hash: NarHash::of(stored), ranges });
        Ok(self.parts.write_all(stored)?)
    }

    pub fn finish(
        mut self,
        key: Option<&SecretKey>,
        output: impl Write,
    ) -> Result<BundleSize, BundleError> {
        let unchecked = self.head.paths.iter().find(|path| path.grounds == Grounds::Unchecked);
        if let Some(path) = unchecked.filter(|_| key.is_some()) {
            return Err(BundleError::Unchecked(path.info.path.clone()));
        }
        let json = serde_json::to_vec(&self.head).map_err(io::Error::from)?;
        if json.len() > MAX_HEAD_LEN {
            return Err(io::Error::other("its head would be over the limit of 16 MiB").into());
        }
        let (head, mut output) = (Self::pack(&json)?, BufWriter::new(output));
        let start = [Preamble::for_head(&head, key), head].concat();
        output.write_all(&start)?;
        self.parts.rewind()?;
        let bytes = start.len() as u64 + io::copy(&mut self.parts, &mut output)?;
        output.flush()?;
        Ok(BundleSize { paths: self.head.paths.len(), bytes })
    }
}
