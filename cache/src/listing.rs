use narfs_nar::Index;
use narfs_types::PathInfo;

use crate::{Listings, Question, Tree, TreeDigest};

/// The unsigned tree of a path whose info is trusted.
#[derive(Debug)]
pub struct Listing {
    pub(crate) info: PathInfo,
    pub(crate) tree: Tree,
    pub(crate) digest: TreeDigest,
    /// The bytes that the path's NAR takes on the link.
    pub(crate) download_size: u64,
    mode: Listings,
}

impl Listing {
    pub(crate) fn new(
        info: PathInfo,
        index: Index,
        source: &str,
        mode: Listings,
        download_size: u64,
    ) -> Self {
        let digest = TreeDigest::of(&index, mode == Listings::Trust, source);
        Self { info, tree: Tree::new(index), digest, download_size, mode }
    }

    pub(crate) fn answers(&self, node: u32, question: &Question) -> bool {
        self.mode.may_answer(self.tree.index(), node, question)
    }
}
