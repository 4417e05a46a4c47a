use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use narfs_nar::Index;
use narfs_types::StorePathHash;

use super::{BinaryCache, Compression};
use crate::{FileAccess, MemoryBudget, Meter, StoreError};

/// The listing of Linux's source tree, with 90,000 files, takes half of this.
const MAX_LEN: usize = 16 << 20;

/// A `.ls` file as it lies in a cache. Nothing vouches for it.
#[derive(Debug, Clone)]
pub struct UnsignedListing(Bytes);

impl UnsignedListing {
    /// Wraps the bytes of a file.
    pub fn new(file: Bytes) -> Self {
        Self(file)
    }

    /// Downloads the listing of a path. `None` if there is none.
    pub async fn fetch(
        files: &dyn FileAccess,
        hash: StorePathHash,
        meter: &Meter,
    ) -> Result<Option<Self>, StoreError> {
        Ok(files.side_file(&file_name(hash), MAX_LEN, meter).await?.map(Self))
    }

    /// The same, within a budget for memory.
    pub async fn fetch_within(
        files: &dyn FileAccess,
        hash: StorePathHash,
        meter: &Meter,
        memory: Arc<dyn MemoryBudget>,
    ) -> Result<Option<Self>, StoreError> {
        Ok(files.side_file_within(&file_name(hash), MAX_LEN, meter, memory).await?.map(Self))
    }

    /// The length of the file.
    pub fn file_len(&self) -> usize {
        self.0.len()
    }

    /// Its tree, which must make a NAR of `nar_size` bytes. This takes a while for a large one.
    pub fn decode(&self, nar_size: u64) -> Result<Index, StoreError> {
        let (decoder, mut json) =
            (self.compression().decoder(Box::new(&self.0[..]), Box::new(|_| {}))?, Vec::new());
        if decoder.take(MAX_LEN as u64 + 1).read_to_end(&mut json)? > MAX_LEN {
            return Err(StoreError::permanent("the listing is longer than the limit of 16 MiB"));
        }
        Index::from_listing(&json, nar_size).map_err(StoreError::permanent)
    }

    /// Caches compress listings without saying so, and brotli has no magic bytes.
    fn compression(&self) -> Compression {
        match &self.0[..] {
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Compression::Zstd,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Compression::Xz,
            [0x1f, 0x8b, ..] => Compression::Gzip,
            [b'B', b'Z', b'h', ..] => Compression::Bzip2,
            text if text.trim_ascii_start().starts_with(b"{") => Compression::None,
            _ => Compression::Brotli,
        }
    }
}

fn file_name(hash: StorePathHash) -> String {
    format!("{hash}.ls")
}

impl BinaryCache {
    /// Stores the listing of a path, unless JSON cannot spell its names.
    pub async fn put_listing(&self, hash: StorePathHash, tree: &Index) -> Result<(), StoreError> {
        let tree = tree.clone();
        match tokio::task::spawn_blocking(move || tree.to_listing()).await? {
            Some(json) => self.put_file(&file_name(hash), &json).await,
            None => Ok(()),
        }
    }
}
