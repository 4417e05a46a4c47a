use std::cell::RefCell;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use narfs_cache::{Cache, Entry, Wanted};
use narfs_store_client::{
    BinaryCache, Frame, FrameTable, Meter, SignedIndex, StagedNar, StoreError, UnsignedListing,
};
use narfs_types::{NarInfo, PathInfo, SecretKey};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::PublishError;

const FRAME_LEN: u32 = FrameTable::USUAL_FRAME_LEN;
const BATCH_LEN: u64 = 16 * FRAME_LEN as u64;

pub struct Publisher<'a> {
    pub cache: &'a Cache,
    pub target: &'a BinaryCache,
    pub key: &'a SecretKey,
    pub processors: usize,
    pub compression_permits: Arc<Semaphore>,
}

impl Publisher<'_> {
    /// Writes a path's NAR and index, and gives the narinfo that is still to be written, if any.
    pub async fn put_files(&self, info: &PathInfo) -> Result<Option<NarInfo>, PublishError> {
        let failed = |error| PublishError::Write(info.path.clone(), error);
        let mut info = info.clone();
        info.sign(self.key);
        if let Some(earlier) = self.target.narinfo(info.path.hash()).await.map_err(failed)? {
            // Readers that have part of the other build still need the rest of it.
            if earlier.info.fingerprint() != info.fingerprint() {
                tracing::warn!(
                    "leaving {} as it is: the target has another build of it",
                    info.path
                );
                return Ok(None);
            } else if let Some(index) = self.own_index(&earlier).await {
                return self.add_listing(&info, index).await.map(|()| None).map_err(failed);
            }
            info.signatures.extend(earlier.info.signatures);
        }
        let mut wanted = Wanted::from(info.path.clone());
        wanted.nar_hash = Some(info.nar_hash);
        let entry = self.cache.fetch(wanted).await?;
        self.write(&info, entry).await.map(Some).map_err(failed)
    }

    /// The index of a path that our key has published.
    async fn own_index(&self, narinfo: &NarInfo) -> Option<SignedIndex> {
        let (info, key) = (&narinfo.info, self.key.public_key());
        info.signatures.iter().find(|it| key.verifies(info.fingerprint().as_bytes(), it))?;
        let index = self.target.index(narinfo, &Meter::default()).await.ok()?;
        let text = SignedIndex::signed_text(info, index.body_hash());
        key.verifies(text.as_bytes(), index.signature()).then_some(index)
    }

    /// Writes the listing of a published path, if it has none.
    async fn add_listing(&self, info: &PathInfo, index: SignedIndex) -> Result<(), StoreError> {
        let (hash, nar_size) = (info.path.hash(), info.nar_size);
        if let Ok(None) = UnsignedListing::fetch(self.target, hash, &Meter::default()).await {
            let (_, tree) = tokio::task::spawn_blocking(move || index.decode(nar_size)).await??;
            self.target.put_listing(hash, &tree).await?;
        }
        Ok(())
    }

    /// Compresses a range of the NAR into frames, on a blocking thread.
    ///
    /// Few threads run at once, each with a long job and its own buffer, which makes good use of
    /// the processor's caches.
    async fn compress(
        &self,
        entry: &Arc<Entry>,
        bytes: Range<u64>,
    ) -> Result<Vec<Frame>, StoreError> {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let (cache, entry, permit) = (
            self.cache.clone(),
            entry.clone(),
            self.compression_permits.clone().acquire_owned().await,
        );
        let frames = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let frame = |start| {
                let range = start..start + u64::from(FRAME_LEN);
                BUFFER.with_borrow_mut(|buffer| match entry.read_now(range.clone(), buffer) {
                    Some(content) => Frame::new(content),
                    None => Frame::new(
                        &Handle::current()
                            .block_on(cache.read(&entry, range))
                            .map_err(io::Error::other)?,
                    ),
                })
            };
            bytes.step_by(FRAME_LEN as usize).map(frame).collect::<io::Result<_>>()
        });
        Ok(frames.await??)
    }

    async fn write(&self, info: &PathInfo, entry: Arc<Entry>) -> Result<NarInfo, StoreError> {
        let starts = (0..info.nar_size).step_by(BATCH_LEN as usize);
        let batches = stream::iter(starts)
            .map(|start| self.compress(&entry, start..info.nar_size.min(start + BATCH_LEN)));
        let mut batches = batches.buffered(2 * self.processors);
        let mut table = FrameTable::new(FRAME_LEN, info.nar_size);
        // The batches are polled during each wait for the file, so that compression goes on.
        let (mut file, mut batch) =
            tokio::try_join!(self.target.stage_nar_async(), batches.try_next())?;
        while let Some(frames) = batch {
            for frame in &frames {
                table.push(frame);
            }
            (file, batch) = tokio::try_join!(append(file, frames), batches.try_next())?;
        }
        self.target.put_frames(info, file, table, entry.index(), self.key).await
    }
}

/// Writes `frames` to the end of `file`, on a blocking thread.
async fn append(mut file: StagedNar, frames: Vec<Frame>) -> Result<StagedNar, StoreError> {
    let written = tokio::task::spawn_blocking(move || {
        frames.iter().try_for_each(|frame| file.write_all(&frame.compressed)).map(|()| file)
    });
    Ok(written.await??)
}
