//! A path's tree, together with the evidence for it.

mod outline;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use narfs_nar::NodeKind;
use narfs_store_client::NarFile;
use narfs_types::PathInfo;

pub use outline::{BundledPath, Listing, Outline, is_too_old};

use crate::{Entry, Question, Tree, TreeDigest};

/// As much of a trusted path as is at hand.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum View {
    /// Its verified tree and contents.
    Entry(Arc<Entry>),
    /// Its unsigned tree.
    Listing(Arc<Listing>),
    /// Its tree from a bundle, which has some of its contents too.
    Bundled(Arc<BundledPath>),
}

/// What vouches for a tree. Later kinds outrank earlier ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    /// A source's unsigned word.
    Listing,
    /// The writer of a bundle.
    Bundle,
    /// A trusted key's signature.
    SignedIndex,
    /// The whole NAR, which has the trusted hash.
    Nar,
}

impl View {
    /// The path's info, which is trusted.
    pub fn info(&self) -> &PathInfo {
        match self {
            Self::Entry(entry) => entry.info(),
            Self::Listing(listing) => &listing.outline.info,
            Self::Bundled(path) => &path.outline.info,
        }
    }

    /// Its tree, of which a program may be shown only what [`answers`](Self::answers) allows.
    pub fn tree(&self) -> &Tree {
        match self {
            Self::Entry(entry) => entry.tree(),
            Self::Listing(listing) => &listing.outline.tree,
            Self::Bundled(path) => &path.outline.tree,
        }
    }

    /// Whether it may answer a question about a node. If not, the path's entry has to.
    pub fn answers(&self, node: u32, question: &Question) -> bool {
        match (self, question) {
            (Self::Listing(listing), _) => {
                listing.mode.may_answer(self.tree().index(), node, question)
            }
            (Self::Bundled(path), Question::Bytes(bytes)) => {
                self.place_of(node, bytes.clone()).is_none_or(|range| path.lacking(range) == 0)
            }
            _ => true,
        }
    }

    /// What to [`confirm`](crate::Cache::confirm) once the path's entry is there. An entry has none.
    pub fn unverified_tree(&self) -> Option<&TreeDigest> {
        self.outline().map(|outline| &outline.digest)
    }

    pub(crate) fn outline(&self) -> Option<&Outline> {
        match self {
            Self::Entry(_) => None,
            Self::Listing(listing) => Some(&listing.outline),
            Self::Bundled(path) => Some(&path.outline),
        }
    }

    /// Whether it is a listing whose source has not been asked about the path for too long.
    pub(crate) fn is_too_old(&self) -> bool {
        matches!(self, Self::Listing(listing) if listing.is_too_old())
    }

    /// Notes that the sources have been asked, and have not contradicted it.
    pub(crate) fn set_current_for(&self, time: Duration) {
        self.outline().inspect(|outline| outline.set_current());
        if let Self::Listing(listing) = self {
            listing.renew_for(time);
        }
    }

    pub(crate) fn memory_len(&self) -> u64 {
        let frames = if let Self::Entry(entry) = self { entry.frames() } else { None };
        let frames = frames.map_or(0, |frames| frames.table.count() as u64);
        self.tree().memory_len() + 40 * frames + info_memory_len(self.info())
    }
}

/// These serve narfs's own crates.
#[doc(hidden)]
impl View {
    pub fn evidence(&self) -> Evidence {
        match self {
            Self::Entry(entry) if entry.partial().is_some() => Evidence::SignedIndex,
            Self::Entry(_) => Evidence::Nar,
            Self::Listing(_) => Evidence::Listing,
            Self::Bundled(_) => Evidence::Bundle,
        }
    }

    /// Where in the NAR some bytes of a file lie, as far as the file has them. `None` for no file.
    pub fn place_of(&self, node: u32, bytes: Range<u64>) -> Option<Range<u64>> {
        let NodeKind::File { offset, size, .. } = self.tree().index().node(node)?.kind else {
            return None;
        };
        Some(offset + bytes.start.min(size)..offset + bytes.end.min(size))
    }

    /// Whether it has some of a file's contents, though it is no entry.
    pub fn has_part_of(&self, node: u32) -> bool {
        let (Self::Bundled(path), Some(file)) = (self, self.place_of(node, 0..u64::MAX)) else {
            return false;
        };
        path.has_part_of(file)
    }

    /// Whether the answer would tell of a file of which no source may have this build any more.
    ///
    /// A program that has been told a file's size cannot be given another build of that file.
    pub fn is_in_doubt(&self, node: u32, question: &Question) -> bool {
        if self.outline().is_none_or(Outline::is_current) {
            return false;
        }
        let told_of = match question {
            Question::Name(name) => self.tree().index().find(node, name),
            Question::Attributes => Some(node),
            _ => None,
        };
        told_of.is_some_and(|it| self.place_of(it, 0..0).is_some() && !self.has_part_of(it))
    }

    /// Bytes of the NAR that are on the disk already. They count as no use. Blocks.
    pub fn inspect(&self, range: Range<u64>) -> Option<Vec<u8>> {
        let Self::Entry(entry) = self else { return None };
        Some(entry.read_at(range.start, (range.end - range.start) as usize).ok()?.into())
    }

    /// The bytes that all of its frames take on the link, if it is fetched in frames.
    pub fn size_in_frames(&self) -> Option<u64> {
        let Self::Entry(entry) = self else { return None };
        entry.partial().map(|it| it.table.file_range(0..it.table.count()).end)
    }
}

/// About the memory that an info takes.
pub fn info_memory_len(info: &PathInfo) -> u64 {
    1024 + 128 * (info.references.len() + info.signatures.len()) as u64
}
