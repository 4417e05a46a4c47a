use narfs_nar::{Index, NodeKind};
use narfs_types::{NarHash, NarHasher};
use serde::{Deserialize, Serialize};

/// The names, kinds, sizes and link targets of a store path, without the contents of its files.
#[derive(Debug)]
pub struct Tree {
    index: Index,
}

/// What was believed of a tree that no trusted hash covers. Its NAR must turn out the same.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeDigest {
    /// Who said so.
    pub(crate) source: String,
    /// Whether it covers modes, sizes and link targets too, and not only names and kinds.
    is_detailed: bool,
    hash: NarHash,
}

impl TreeDigest {
    pub(crate) fn of(index: &Index, is_detailed: bool, source: &str) -> Self {
        let mut hasher = NarHasher::default();
        for node in (0..index.node_count()).filter_map(|number| index.node(number)) {
            let (kind, is_executable, size, target) = match node.kind {
                NodeKind::File { executable, size, .. } => (b'f', executable, size, &[][..]),
                NodeKind::Symlink(target) => (b'l', false, target.len() as u64, target),
                NodeKind::Directory { .. } => (b'd', false, 0, &[][..]),
            };
            hasher.update(&node.parent.to_le_bytes());
            hasher.update(&[kind, node.name.len() as u8]);
            hasher.update(node.name);
            if is_detailed {
                hasher.update(&[is_executable.into()]);
                hasher.update(&size.to_le_bytes());
                hasher.update(target);
            }
        }
        Self { source: source.to_owned(), is_detailed, hash: hasher.finish() }
    }

    /// Whether a tree is the same, as far as this digest goes.
    #[doc(hidden)]
    pub fn describes(&self, index: &Index) -> bool {
        Self::of(index, self.is_detailed, &self.source) == *self
    }
}

impl Tree {
    pub(crate) fn new(index: Index) -> Self {
        Self { index }
    }

    /// Its nodes.
    pub fn index(&self) -> &Index {
        &self.index
    }

    pub(crate) fn memory_len(&self) -> u64 {
        self.index.as_parts().iter().map(|part| part.len() as u64).sum()
    }
}
