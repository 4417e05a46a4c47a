use std::sync::Arc;

use narfs_types::PathInfo;

use crate::{BundledPath, Entry, Listing, Question, Tree, TreeDigest};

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

impl View {
    /// The path's info, which is trusted.
    pub fn info(&self) -> &PathInfo {
        match self {
            Self::Entry(entry) => entry.info(),
            Self::Listing(listing) => &listing.info,
            Self::Bundled(path) => &path.info,
        }
    }

    /// Its tree, of which a program may be shown only what [`answers`](Self::answers) allows.
    pub fn tree(&self) -> &Tree {
        match self {
            Self::Entry(entry) => entry.tree(),
            Self::Listing(listing) => &listing.tree,
            Self::Bundled(path) => &path.tree,
        }
    }

    /// Whether it may answer a question about a node. If not, the path's entry has to.
    pub fn answers(&self, node: u32, question: &Question) -> bool {
        match self {
            Self::Entry(_) | Self::Bundled(_) => true,
            Self::Listing(listing) => listing.answers(node, question),
        }
    }

    /// What to [`confirm`](crate::Cache::confirm) once the path's entry is there. An entry has none.
    pub fn unverified_tree(&self) -> Option<&TreeDigest> {
        match self {
            Self::Entry(_) => None,
            Self::Listing(listing) => Some(&listing.digest),
            Self::Bundled(path) => Some(&path.digest),
        }
    }
}
