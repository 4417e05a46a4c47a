//! Writing the files of one path.

use std::io::Write;
use std::pin::pin;

use futures_util::{Stream, TryStreamExt};
use narfs_cache::{Cache, Wanted};
use narfs_store_client::{
    BinaryCache, Frame, FrameTable, Meter, NarStream, SignedIndex, StagedNar, StoreError,
    UnsignedListing,
};
use narfs_types::{NarInfo, PathInfo, SecretKey};

use crate::PublishError;
use crate::compressor::{CheckedBatches, Compressor};

pub struct Publisher<'a> {
    pub cache: &'a Cache,
    pub target: &'a BinaryCache,
    pub key: &'a SecretKey,
    pub compressor: Compressor,
}

impl Publisher<'_> {
    /// Writes a path's NAR and index, and gives the narinfo that is still to be written, if any.
    pub async fn put_files(&self, info: &PathInfo) -> Result<Option<NarInfo>, PublishError> {
        let failed = |error| PublishError::Write(info.path.clone(), error);
        let mut info = info.clone();
        info.sign(self.key);
        if let Some(earlier) = self.target.intact_narinfo(info.path.hash()).await.map_err(failed)? {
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
        if let Some(nar) = self.cache.unverified_local_nar(&info).await {
            match self.write_stream(&info, nar).await {
                Ok(narinfo) => return Ok(Some(narinfo)),
                // A fetch tries again, asks the other sources, and reports what fails.
                Err(error) => tracing::debug!("fetching {} first, after: {error}", info.path),
            }
        }
        let mut wanted = Wanted::from(info.path.clone());
        wanted.nar_hash = Some(info.nar_hash);
        let entry = self.cache.fetch(wanted).await?;
        let write = async {
            let (file, table) =
                self.stage(&info, self.compressor.of_entry(self.cache, &entry)).await?;
            self.target.put_frames(&info, file, table, entry.index(), self.key).await
        };
        write.await.map(Some).map_err(failed)
    }

    /// The staged file gets no name unless all of `nar` passes the check.
    async fn write_stream(&self, info: &PathInfo, nar: NarStream) -> Result<NarInfo, StoreError> {
        let mut batches = CheckedBatches::new(info, nar);
        let (file, table) = self.stage(info, self.compressor.of_batches(&mut batches)).await?;
        self.target.put_frames(info, file, table, &batches.finish()?, self.key).await
    }

    /// The index of a path that our key has published, and whose NAR is still there.
    async fn own_index(&self, narinfo: &NarInfo) -> Option<SignedIndex> {
        let (info, key) = (&narinfo.info, self.key.public_key());
        info.signatures.iter().find(|it| key.verifies(info.fingerprint().as_bytes(), it))?;
        self.target.file_len(&narinfo.url).await.ok()??;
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

    async fn stage(
        &self,
        info: &PathInfo,
        batches: impl Stream<Item = Result<Vec<Frame>, StoreError>>,
    ) -> Result<(StagedNar, FrameTable), StoreError> {
        let mut batches = pin!(batches);
        let mut table = FrameTable::new(FrameTable::USUAL_FRAME_LEN, info.nar_size);
        // The batches are polled during each wait for the file, so that compression goes on.
        let (mut file, mut batch) =
            tokio::try_join!(self.target.stage_nar_async(), batches.try_next())?;
        while let Some(frames) = batch {
            for frame in &frames {
                table.push(frame);
            }
            (file, batch) = tokio::try_join!(append(file, frames), batches.try_next())?;
        }
        Ok((file, table))
    }
}

/// Writes `frames` to the end of `file`, on a blocking thread.
async fn append(mut file: StagedNar, frames: Vec<Frame>) -> Result<StagedNar, StoreError> {
    let written = tokio::task::spawn_blocking(move || {
        frames.iter().try_for_each(|frame| file.write_all(&frame.compressed)).map(|()| file)
    });
    Ok(written.await??)
}
