//! The contents of entries.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use narfs_store_client::NarStream;
use narfs_types::PathInfo;

use crate::{Cache, Entry, FetchError};

const CHUNK_LEN: u64 = 256 << 10;

impl Cache {
    /// Bytes of an entry's NAR. Missing frames are fetched, and so is the same build if it is damaged.
    pub async fn read(&self, entry: &Arc<Entry>, range: Range<u64>) -> Result<Bytes, FetchError> {
        self.read_in_file(entry, range.clone(), range).await
    }

    /// The same, for a part of the file that takes the bytes `file`, which guides read-ahead.
    pub async fn read_in_file(
        &self,
        entry: &Arc<Entry>,
        range: Range<u64>,
        file: Range<u64>,
    ) -> Result<Bytes, FetchError> {
        self.fetcher.read(&mut entry.clone(), range, file).await
    }

    /// The NAR of a build straight from a daemon on this machine, if that is where a fetch would
    /// get it. A copy in the folder would then only cost time. **Its bytes are not verified.**
    pub async fn unverified_local_nar(&self, info: &PathInfo) -> Option<NarStream> {
        let hash = info.path.hash();
        self.local.run(move |local| (!local.contains(hash)).then_some(())).await?;
        let found = self.resolver.search(hash).next().await?;
        let source = &found.from.source;
        let is_local_daemon = source.lookahead() == 0 && source.file_access().is_none();
        if !is_local_daemon
            || !found.route.copy_to.is_empty()
            || found.info().nar_hash != info.nar_hash
        {
            return None;
        }
        source.nar(&found.offer, found.from.meter.part()).await.ok()
    }

    /// An entry's whole NAR, read in the same way.
    pub fn nar(&self, entry: Arc<Entry>) -> BoxStream<'static, io::Result<Bytes>> {
        let start = (self.fetcher.clone(), entry, 0);
        let chunks = stream::try_unfold(start, |(fetcher, mut entry, offset)| async move {
            let (range, mut buffer) = (offset..offset + CHUNK_LEN, Vec::new());
            let chunk = match entry.read_now(range.clone(), &mut buffer).map(<[u8]>::len) {
                // The range starts at a block's edge, and so at the start of the buffer.
                Some(len) => Bytes::from(buffer).slice(..len),
                None => {
                    fetcher.read(&mut entry, range, 0..u64::MAX).await.map_err(io::Error::other)?
                }
            };
            Ok((!chunk.is_empty()).then(|| (chunk, (fetcher, entry, offset + CHUNK_LEN))))
        });
        chunks.fuse().boxed()
    }
}
