use narfs_nar::{Index, IndexBuilder};
use narfs_types::{CAHash, CAMethod, ContentHasher, NarHash, NarHasher, PathInfo};

/// How a NAR differs from its path info.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Mismatch {
    /// It breaks the format.
    #[error(transparent)]
    Malformed(#[from] narfs_nar::Error),
    /// It goes on past its size.
    #[error("size mismatch: the NAR is longer than the {0} bytes of its path info")]
    TooLong(u64),
    /// It ends before its size.
    #[error("size mismatch: the NAR has {0} bytes, where its path info says {1}")]
    TooShort(u64, u64),
    /// It has another hash.
    #[error("hash mismatch: the NAR has {0}, where its path info says {1}")]
    Hash(NarHash, NarHash),
    /// It is not what its content address says.
    #[error("the content does not match its content address {0}")]
    Content(CAHash),
}

/// Checks a NAR against its path info piece by piece: format, size, hash, and content address.
pub struct NarCheck {
    nar_hash: NarHash,
    nar_size: u64,
    hasher: NarHasher,
    index: IndexBuilder,
    content: Option<(CAHash, ContentHasher)>,
}

impl NarCheck {
    /// With `ca`, the content must match that address too.
    pub fn new(info: &PathInfo, ca: Option<CAHash>) -> Self {
        let own_hash = info.refers_to_itself().then(|| info.path.hash());
        let is_the_nar_hash = |ca: &CAHash| {
            ca.method() == CAMethod::Nar && own_hash.is_none() && ca.hash() == info.nar_hash.into()
        };
        let content = ca.filter(|ca| !is_the_nar_hash(ca));
        Self {
            nar_hash: info.nar_hash,
            nar_size: info.nar_size,
            hasher: NarHasher::default(),
            index: IndexBuilder::default(),
            content: content.map(|ca| (ca, ContentHasher::new(ca.hash(), own_hash))),
        }
    }

    /// Takes the next bytes.
    pub fn push(&mut self, chunk: &[u8]) -> Result<(), Mismatch> {
        if chunk.len() as u64 > self.nar_size - self.index.nar_len() {
            return Err(Mismatch::TooLong(self.nar_size));
        }
        self.hasher.update(chunk);
        match &mut self.content {
            Some((ca, content)) if ca.method() == CAMethod::Nar => {
                content.update(chunk);
                self.index.push(chunk)?;
            }
            Some((_, content)) => self.index.push_with(chunk, |bytes| content.update(bytes))?,
            None => self.index.push(chunk)?,
        }
        Ok(())
    }

    /// The memory that the tree takes so far.
    pub(crate) fn tree_len(&self) -> u64 {
        self.index.index_len() as u64
    }

    /// The index, which proves that all was in order.
    pub fn finish(self) -> Result<Index, Mismatch> {
        let (size, hash) = (self.index.nar_len(), self.hasher.finish());
        let index = self.index.finish()?;
        if size != self.nar_size {
            return Err(Mismatch::TooShort(size, self.nar_size));
        } else if hash != self.nar_hash {
            return Err(Mismatch::Hash(hash, self.nar_hash));
        }
        if let Some((ca, content)) = self.content {
            // A hash of file bytes says nothing of a tree around them, nor of an executable bit.
            if !(content.matches() && (index.is_plain_file() || ca.method() == CAMethod::Nar)) {
                return Err(Mismatch::Content(ca));
            }
        }
        Ok(index)
    }
}
