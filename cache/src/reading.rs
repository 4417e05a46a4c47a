use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use narfs_store_client::NarFile;

use crate::frames::{Demand, FrameError};
use crate::{Cache, Entry, FetchError, Wanted};

const CHUNK_LEN: u64 = 256 << 10;
/// A disk that damages each new copy too will not get better.
const MAX_REPAIRS: usize = 2;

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
        self.read_or_replace(&mut entry.clone(), range, file).await
    }

    /// An entry's whole NAR, read in the same way.
    pub fn nar(&self, entry: Arc<Entry>) -> BoxStream<'static, io::Result<Bytes>> {
        let chunks =
            stream::try_unfold((self.clone(), entry, 0), |(cache, mut entry, offset)| async move {
                let range = offset..offset + CHUNK_LEN;
                let mut buffer = Vec::new();
                let chunk = match entry.read_now(range.clone(), &mut buffer).map(<[u8]>::len) {
                    // The range starts at a block's edge, and so at the start of the buffer.
                    Some(len) => Bytes::from(buffer).slice(..len),
                    None => cache
                        .read_or_replace(&mut entry, range, 0..u64::MAX)
                        .await
                        .map_err(io::Error::other)?,
                };
                Ok((!chunk.is_empty()).then(|| (chunk, (cache, entry, offset + CHUNK_LEN))))
            });
        chunks.fuse().boxed()
    }

    async fn read_or_replace(
        &self,
        entry: &mut Arc<Entry>,
        range: Range<u64>,
        file: Range<u64>,
    ) -> Result<Bytes, FetchError> {
        let (offset, len) = (range.start, range.end.saturating_sub(range.start) as usize);
        let mut repairs = 0..MAX_REPAIRS;
        loop {
            let same_build = Wanted {
                nar_hash: Some(entry.info().nar_hash),
                ..entry.info().path.clone().into()
            };
            let (start, in_part) = (Instant::now(), entry.partial().is_some());
            let ensured = self
                .ensure_frames(entry, std::slice::from_ref(&range), Demand::Read(file.clone()))
                .await;
            self.0.stats.counts.lock().waiting_seconds += start.elapsed().as_secs_f64();
            match ensured {
                Ok(()) => {}
                Err(FrameError::NeedsWholeNar) => *entry = self.fetch(same_build.clone()).await?,
                Err(FrameError::Failed(causes)) => {
                    return Err(self.give_up(&same_build.path, causes));
                }
            }
            let reader = entry.clone();
            let read = self.blocking(move |cache| {
                reader.read_at(offset, len).inspect_err(|error| cache.drop_damaged(&reader, error))
            });
            match read.await {
                Ok(bytes) => {
                    entry.count_served(bytes.len());
                    return Ok(bytes);
                }
                Err(error) if repairs.next().is_none() => {
                    return Err(self.give_up(&same_build.path, vec![format!("the cache: {error}")]));
                }
                Err(_) => *entry = self.fetch(Wanted { in_part, ..same_build }).await?,
            }
        }
    }
}
