//! The contents of entries.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use narfs_types::StorePath;

use crate::resolver::Beside;
use crate::{Cache, Entry, FetchError, Profile, Wanted};

const CHUNK_LEN: u64 = 256 << 10;
/// Answers beyond this many would be forgotten before their turn.
const MAX_ASKED_AHEAD: usize = 4096;
const PARALLEL_PROBES: usize = 16;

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

    /// Fetches what a profile lists, in its order and in parallel, yielding to callers who wait.
    ///
    /// `report` is told how each path went.
    pub async fn replay(
        &self,
        profile: &Profile,
        mut report: impl FnMut(&StorePath, Result<(), FetchError>),
    ) {
        self.fetcher.expect(profile.paths());
        self.fetcher.ask_ahead(profile.paths().take(MAX_ASKED_AHEAD), Beside::Index);
        self.fetcher.ask_ahead(profile.probed().take(MAX_ASKED_AHEAD), Beside::Tree);
        let fetch = |number| async move {
            let (path, ranges) = profile.reads_of(number);
            (path, self.fetcher.prefetch_ranges(path, ranges).await)
        };
        let mut fetches = stream::iter(0..profile.paths().count())
            .map(fetch)
            .buffer_unordered(self.useful_parallelism());
        let read = async {
            while let Some((path, fetched)) = fetches.next().await {
                report(path, fetched);
            }
        };
        tokio::join!(read, self.clone().probe(profile.probed().cloned().collect()));
    }

    async fn probe(self, paths: Vec<StorePath>) {
        let probe = |path: StorePath| {
            let cache = self.clone();
            let wanted = Wanted { in_background: true, in_part: true, ..path.into() };
            // A path that the job does look into reports its own failure.
            async move { drop(cache.look_up(wanted).await) }
        };
        stream::iter(paths).for_each_concurrent(PARALLEL_PROBES, probe).await;
    }
}
