use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

use async_trait::async_trait;
use narfs_nar::{Index, IndexBuilder};
use narfs_types::{
    HashAlgo, Hasher, NarInfo, PathInfo, STORE_DIR, SecretKey, Signature, StorePath, StorePathHash,
};
use tokio::task::spawn_blocking;

use super::{BinaryCache, CACHE_INFO, Compression, Frame, FrameTable, SignedIndex};
use crate::files::Files;
use crate::{NarFile, StoreError, Writer, nar_chunks};

/// A compressed NAR that is being written. Its file has no name yet, so a crash leaves nothing.
///
/// Writing to it blocks.
pub struct StagedNar {
    file: File,
    hasher: Hasher,
    len: u64,
}

impl StagedNar {
    fn create(files: &dyn Files) -> io::Result<Self> {
        Ok(Self { file: files.staging_file()?, hasher: Hasher::new(HashAlgo::Sha256), len: 0 })
    }
}

impl Write for StagedNar {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.file.write(bytes)?;
        self.hasher.update(&bytes[..len]);
        self.len += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl BinaryCache {
    /// Creates an empty file to compress a NAR into. This call blocks.
    pub fn stage_nar(&self) -> Result<StagedNar, StoreError> {
        Ok(StagedNar::create(&*self.files)?)
    }

    /// Creates an empty file to compress a NAR into, on a blocking thread.
    pub async fn stage_nar_async(&self) -> Result<StagedNar, StoreError> {
        let files = self.files.clone();
        Ok(spawn_blocking(move || StagedNar::create(&*files)).await??)
    }

    /// Stores a NAR under its file hash. The path is not visible until its narinfo is put too.
    pub async fn put_nar(
        &self,
        info: &PathInfo,
        nar: StagedNar,
        compression: Compression,
    ) -> Result<NarInfo, StoreError> {
        self.set_up().await?;
        let (hash, (name, extension)) = (nar.hasher.finish(), compression.name_and_extension());
        let mut narinfo = NarInfo::new(
            info.clone(),
            format!("nar/{}.nar{extension}", hash.to_nixbase32()),
            name.into(),
        );
        (narinfo.file_hash, narinfo.file_size) = (Some(hash), Some(nar.len));
        self.files.put(&narinfo.url, nar.file).await?;
        Ok(narinfo)
    }

    /// Stores a NAR of frames with its signed index and its listing, and gives the narinfo to put.
    pub async fn put_frames(
        &self,
        info: &PathInfo,
        nar: StagedNar,
        table: FrameTable,
        tree: &Index,
        key: &SecretKey,
    ) -> Result<NarInfo, StoreError> {
        let (signed_info, signed_tree, key) = (info.clone(), tree.clone(), key.clone());
        let index =
            spawn_blocking(move || SignedIndex::new(&signed_info, &table, &signed_tree, &key));
        let mut narinfo = self.put_nar(info, nar, Compression::Zstd).await?;
        let (index, listing) = (index.await??, self.put_listing(info.path.hash(), tree));
        tokio::try_join!(self.put_index(&mut narinfo, &index), listing)?;
        Ok(narinfo)
    }

    /// Stores a narinfo atomically, which makes its path visible.
    pub async fn put_narinfo(&self, narinfo: &NarInfo) -> Result<(), StoreError> {
        let (name, text) = (format!("{}.narinfo", narinfo.info.path.hash()), narinfo.to_string());
        // One with hundreds of signatures would make its path unreadable.
        text.parse::<NarInfo>().map_err(|error| StoreError::permanent(error).context(&name))?;
        self.put_file(&name, text.as_bytes()).await
    }

    /// The narinfo that a writer has to respect. A damaged one is repaired by writing over it.
    #[doc(hidden)]
    pub async fn intact_narinfo(&self, hash: StorePathHash) -> Result<Option<NarInfo>, StoreError> {
        // One that could not be read may be intact, and would lose its signatures and its index.
        self.narinfo(hash).await.or_else(|it| if it.is_damage() { Ok(None) } else { Err(it) })
    }

    /// Stores a small file atomically.
    pub async fn put_file(&self, name: &str, contents: &[u8]) -> Result<(), StoreError> {
        let (files, contents) = (self.files.clone(), contents.to_vec());
        let staged = spawn_blocking(move || {
            let mut file = files.staging_file()?;
            file.write_all(&contents).map(|()| file)
        });
        self.files.put(name, staged.await??).await
    }

    /// The stored narinfo of a path, if it describes the same build as `info`.
    async fn same_build(&self, info: &PathInfo) -> Result<Option<NarInfo>, StoreError> {
        let earlier = self.intact_narinfo(info.path.hash()).await?;
        Ok(earlier.filter(|it| it.info.fingerprint() == info.fingerprint()))
    }

    async fn has_index_of(&self, info: &PathInfo) -> Result<bool, StoreError> {
        match self.same_build(info).await? {
            Some(earlier) if SignedIndex::url_in(&earlier).is_some() => {
                self.has_files_of(&earlier).await
            }
            _ => Ok(false),
        }
    }

    async fn finish_path(&self, mut narinfo: NarInfo) -> Result<(), StoreError> {
        // Other readers may trust only the keys that signed the earlier narinfo.
        if let Some(earlier) = self.same_build(&narinfo.info).await? {
            narinfo.info.signatures.extend(earlier.info.signatures);
        }
        self.put_narinfo(&narinfo).await
    }

    async fn set_up(&self) -> Result<(), StoreError> {
        if self.is_blank().await? {
            self.put_file(CACHE_INFO, format!("StoreDir: {STORE_DIR}\n").as_bytes()).await?;
            self.stated_priority.get_or_init(|| 0);
        }
        Ok(())
    }
}

#[async_trait]
impl Writer for BinaryCache {
    fn expect_writes(&self) {
        self.files.expect_writes();
    }

    fn secret_key(&self) -> Option<&SecretKey> {
        self.options.secret_key.as_ref()
    }

    async fn add(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError> {
        if self.has_index_of(info).await? {
            // The index describes the existing NAR file, so that file must stay.
            return self.add_signatures(&info.path, &info.signatures).await;
        }
        self.replace(info, nar).await
    }

    async fn replace(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError> {
        let ((compression, level), files) = (self.compression, self.files.clone());
        let staged = spawn_blocking(move || {
            let mut staged = StagedNar::create(&*files)?;
            let mut tree = IndexBuilder::default();
            compression.encode(level, &mut staged, |out| {
                nar_chunks(&*nar).try_for_each(|chunk| {
                    let chunk = chunk?;
                    // A failure is remembered, and costs only the listing.
                    let _ = tree.push(&chunk);
                    out.write_all(&chunk)
                })
            })?;
            io::Result::Ok((staged, tree.finish()))
        });
        let (staged, tree) = staged.await??;
        let narinfo = self.put_nar(info, staged, compression).await?;
        if let Ok(tree) = tree {
            self.put_listing(info.path.hash(), &tree).await?;
        }
        self.finish_path(narinfo).await
    }

    async fn add_indexed(
        &self,
        info: &PathInfo,
        nar: Arc<dyn NarFile>,
        key: &SecretKey,
    ) -> Result<(), StoreError> {
        // Frames are zstd, so a store that was told to write another compression gets none.
        if self.compression.0 != Compression::Zstd {
            return self.add(info, nar).await;
        } else if self.has_index_of(info).await? {
            return self.add_signatures(&info.path, &info.signatures).await;
        }
        let (files, nar_size) = (self.files.clone(), info.nar_size);
        let staged = spawn_blocking(move || {
            let (mut staged, mut tree) = (StagedNar::create(&*files)?, IndexBuilder::default());
            let mut table = FrameTable::new(FrameTable::USUAL_FRAME_LEN, nar_size);
            for start in (0..nar_size).step_by(FrameTable::USUAL_FRAME_LEN as usize) {
                let content = nar.read_at(start, FrameTable::USUAL_FRAME_LEN as usize)?;
                let frame = Frame::new(&content)?;
                tree.push(&content)?;
                table.push(&frame);
                staged.write_all(&frame.compressed)?;
            }
            io::Result::Ok((staged, table, tree.finish()?))
        });
        let (staged, table, tree) = staged.await??;
        self.finish_path(self.put_frames(info, staged, table, &tree, key).await?).await
    }

    async fn add_signatures(
        &self,
        path: &StorePath,
        signatures: &BTreeSet<Signature>,
    ) -> Result<(), StoreError> {
        let narinfo = self.narinfo(path.hash()).await?.filter(|narinfo| narinfo.info.path == *path);
        let mut narinfo = narinfo
            .ok_or_else(|| StoreError::permanent(format_args!("it does not have {path}")))?;
        if narinfo.info.signatures.is_superset(signatures) {
            return Ok(());
        }
        narinfo.info.signatures.extend(signatures.iter().cloned());
        self.put_narinfo(&narinfo).await
    }
}
