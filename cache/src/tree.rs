use narfs_nar::Index;

/// The names, kinds, sizes and link targets of a store path, without the contents of its files.
#[derive(Debug)]
pub struct Tree {
    index: Index,
    origin: TreeOrigin,
}

/// Where a [`Tree`] came from, which decides how far it may be believed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum TreeOrigin {
    /// A NAR that had the hash of its trusted path info.
    Nar,
    /// An index that a trusted key signed.
    SignedIndex,
}

impl Tree {
    pub(crate) fn new(index: Index, origin: TreeOrigin) -> Self {
        Self { index, origin }
    }

    /// Its nodes.
    pub fn index(&self) -> &Index {
        &self.index
    }

    /// Where it came from.
    pub fn origin(&self) -> &TreeOrigin {
        &self.origin
    }

    pub(crate) fn memory_len(&self) -> u64 {
        self.index.as_parts().iter().map(|part| part.len() as u64).sum()
    }
}
