use std::io::Write;
use std::ops::Range;

use bytes::Bytes;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Error, Writer};

/// The tree of a NAR: names, kinds, sizes, and where each file's contents lie.
///
/// Nodes are numbered from 0, the root, and one NAR always gives the same numbers. The entries of
/// a directory have consecutive numbers, in order of name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Index {
    pub(crate) records: Bytes,
    /// Names and link targets.
    pub(crate) strings: Bytes,
}

/// One node of an [`Index`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node<'a> {
    /// The node's name, which is empty for the root.
    pub name: &'a [u8],
    /// The directory that holds the node. The root is its own parent.
    pub parent: u32,
    /// The node's kind, and the details of that kind.
    pub kind: NodeKind<'a>,
}

/// The three kinds of node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum NodeKind<'a> {
    /// A regular file.
    File {
        /// Whether the file is executable.
        executable: bool,
        /// Where its contents start in the NAR.
        offset: u64,
        /// The length of its contents.
        size: u64,
    },
    /// A symlink and its target.
    Symlink(&'a [u8]),
    /// A directory.
    Directory {
        /// The numbers of its entries.
        entries: Range<u32>,
        /// How many of its entries are directories.
        subdirectories: u32,
    },
}

/// A node as it is stored. Caches keep these on disk, so the layout is fixed.
#[derive(Debug, Default, Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Record {
    pub kind: u8,
    pub name_len: u8,
    pub name_start: U32,
    pub parent: U32,
    /// A file's offset, the start of a target, or a directory's first entry.
    pub start: U64,
    /// A file's size, a target's length, or a directory's count of entries. A directory's count of
    /// subdirectories is in the upper half.
    pub len: U64,
}

impl Record {
    pub const FILE: u8 = 0;
    pub const EXECUTABLE: u8 = 1;
    pub const SYMLINK: u8 = 2;
    pub const DIRECTORY: u8 = 3;

    pub fn entries(&self) -> Range<u32> {
        let first = self.start.get() as u32;
        first..first.saturating_add(self.len.get() as u32)
    }
}

impl Index {
    /// The number of nodes.
    pub fn node_count(&self) -> u32 {
        (self.records.len() / size_of::<Record>()) as u32
    }

    /// The node with this number.
    pub fn node(&self, number: u32) -> Option<Node<'_>> {
        let stored = self.records.get(number as usize * size_of::<Record>()..)?;
        let (record, _) = Record::ref_from_prefix(stored).ok()?;
        let string = |start: u64, len: u64| self.strings.get(start as usize..)?.get(..len as usize);
        let (start, len) = (record.start.get(), record.len.get());
        let kind = match record.kind {
            Record::FILE | Record::EXECUTABLE => NodeKind::File {
                executable: record.kind == Record::EXECUTABLE,
                offset: start,
                size: len,
            },
            Record::SYMLINK => NodeKind::Symlink(string(start, len)?),
            Record::DIRECTORY => NodeKind::Directory {
                entries: record.entries(),
                subdirectories: (len >> 32) as u32,
            },
            _ => return None,
        };
        let name = string(record.name_start.get().into(), record.name_len.into())?;
        Some(Node { name, parent: record.parent.get(), kind })
    }

    /// Whether the whole NAR is one file that is not executable.
    pub fn is_plain_file(&self) -> bool {
        matches!(self.node(0).map(|root| root.kind), Some(NodeKind::File { executable: false, .. }))
    }

    /// The number of the entry `name` of a directory.
    pub fn find(&self, directory: u32, name: &[u8]) -> Option<u32> {
        let NodeKind::Directory { mut entries, .. } = self.node(directory)?.kind else {
            return None;
        };
        while !entries.is_empty() {
            let middle = entries.start.midpoint(entries.end);
            match self.node(middle)?.name.cmp(name) {
                std::cmp::Ordering::Equal => return Some(middle),
                std::cmp::Ordering::Less => entries.start = middle + 1,
                std::cmp::Ordering::Greater => entries.end = middle,
            }
        }
        None
    }

    /// The names from the root down to a node, each after a slash. That of the root is empty.
    pub fn path_of(&self, mut number: u32) -> Vec<u8> {
        let mut names = Vec::new();
        while let Some(node) =
            self.node(number).filter(|_| number != 0 && names.len() < 2 * crate::rules::MAX_DEPTH)
        {
            names.extend([node.name, b"/"]);
            number = node.parent;
        }
        names.into_iter().rev().flatten().copied().collect()
    }

    /// The stored form: the nodes, and the strings that they point into.
    pub fn as_parts(&self) -> [&[u8]; 2] {
        [&self.records, &self.strings]
    }

    /// Rebuilds an index from its stored form. Returns `None` unless that is a tree whose nodes are
    /// all in bounds.
    pub fn from_parts(records: Bytes, strings: Bytes) -> Option<Self> {
        let index = Self { records, strings };
        let is_sound = |number| {
            let node = index.node(number)?;
            match node.kind {
                NodeKind::File { offset, size, .. } => offset.checked_add(size).map(drop),
                NodeKind::Symlink(_) => Some(()),
                NodeKind::Directory { mut entries, .. } => entries
                    .all(|entry| {
                        entry != 0 && index.node(entry).is_some_and(|e| e.parent == number)
                    })
                    .then_some(()),
            }
        };
        (0..index.node_count().max(1)).try_for_each(is_sound).map(|()| index)
    }

    /// Writes the skeleton: the NAR with the contents of its files left out, padding kept.
    ///
    /// [`IndexBuilder::for_skeleton`](crate::IndexBuilder::for_skeleton) reads it back.
    pub fn write_skeleton<W: Write>(&self, output: W) -> Result<W, Error> {
        let mut writer = Writer::new(output)?;
        self.write_node(0, &mut writer)?;
        writer.finish()
    }

    fn write_node<W: Write>(&self, number: u32, writer: &mut Writer<W>) -> Result<(), Error> {
        let node = self.node(number).ok_or(Error::Misuse("its index lacks a node"))?;
        match node.kind {
            NodeKind::File { executable, size, .. } => {
                writer.open_file(node.name, executable, size)?;
                writer.close_file(size)
            }
            NodeKind::Symlink(target) => writer.symlink(node.name, target),
            NodeKind::Directory { mut entries, .. } => {
                writer.open_directory(node.name)?;
                entries.try_for_each(|entry| self.write_node(entry, writer))?;
                writer.close_directory()
            }
        }
    }
}
