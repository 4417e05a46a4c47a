use std::io::Write;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use narfs_cache::{Cache, Entry, Wanted};
use narfs_store_client::{BinaryCache, Compression, Frame, FrameTable, SignedIndex, StoreError};
use narfs_types::{NarInfo, PathInfo, SecretKey};

use crate::PublishError;

/// Smaller frames fetch less that is not read, but compress worse: this costs 7 % over one frame.
const FRAME_LEN: u32 = 256 << 10;

pub struct Publisher<'a> {
    pub cache: &'a Cache,
    pub target: &'a BinaryCache,
    pub key: &'a SecretKey,
    pub processors: usize,
}

impl Publisher<'_> {
    /// Writes a path's NAR and index, and gives the narinfo that is still to be written, if any.
    pub async fn put_files(&self, info: &PathInfo) -> Result<Option<NarInfo>, PublishError> {
        let failed = |error| PublishError::Write(info.path.clone(), error);
        let mut info = info.clone();
        info.sign(self.key);
        if let Some(earlier) = self.target.narinfo(info.path.hash()).await.map_err(failed)? {
            // Those who have begun to read that build need the rest of it.
            if earlier.info.fingerprint() != info.fingerprint() {
                tracing::warn!(
                    "leaving {} as it is: the target has another build of it",
                    info.path
                );
                return Ok(None);
            } else if self.is_published(&earlier).await {
                return Ok(None);
            }
            info.signatures.extend(earlier.info.signatures);
        }
        let mut wanted = Wanted::from(info.path.clone());
        wanted.nar_hash = Some(info.nar_hash);
        let entry = self.cache.fetch(wanted).await?;
        self.write(&info, entry).await.map(Some).map_err(failed)
    }

    async fn is_published(&self, narinfo: &NarInfo) -> bool {
        let (info, key) = (&narinfo.info, self.key.public_key());
        info.signatures
            .iter()
            .any(|signature| key.verifies(info.fingerprint().as_bytes(), signature))
            && self.target.index(narinfo, &Default::default()).await.is_ok_and(|index| {
                key.verifies(
                    SignedIndex::signed_text(info, index.body_hash()).as_bytes(),
                    index.signature(),
                )
            })
    }

    async fn write(&self, info: &PathInfo, entry: Arc<Entry>) -> Result<NarInfo, StoreError> {
        let compress = async |start: u64| {
            let content = self
                .cache
                .read(&entry, start..start + u64::from(FRAME_LEN))
                .await
                .map_err(StoreError::permanent)?;
            Ok::<_, StoreError>(tokio::task::spawn_blocking(move || Frame::new(&content)).await??)
        };
        let starts = (0..info.nar_size).step_by(FRAME_LEN as usize);
        let mut frames = stream::iter(starts).map(compress).buffered(2 * self.processors);
        let (mut table, mut file) =
            (FrameTable::new(FRAME_LEN, info.nar_size), self.target.stage_nar()?);
        while let Some(frame) = frames.next().await.transpose()? {
            file.write_all(&frame.compressed)?;
            table.push(&frame);
        }
        let mut narinfo = self.target.put_nar(info, file, Compression::Zstd).await?;
        let (info, tree, key) = (info.clone(), entry.index().clone(), self.key.clone());
        let index =
            tokio::task::spawn_blocking(move || SignedIndex::new(&info, &table, &tree, &key))
                .await??;
        self.target.put_index(&mut narinfo, &index).await?;
        Ok(narinfo)
    }
}
