//! A binary cache in the cache folder, which drops the files that have been unused the longest.
//!
//! Each file goes by itself, since the server makes any missing one again.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use async_trait::async_trait;
use lru::LruCache;
use narfs_store_client::{
    BinaryCache, MemoryBudget, Meter, NarFile, NarStream, Offer, SignedIndex, Source,
    SourceOptions, StoreError, Writer,
};
use narfs_types::{PathInfo, PublicKey, SecretKey, Signature, StorePath, StorePathHash};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

const PART: &str = "converted";
/// Holds the public key that has signed the indexes.
const KEY_FILE: &str = "key";
const KEPT_OPEN: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// A file is opened again after this long, which notes its use.
const REOPEN_AFTER: Duration = Duration::from_secs(10);

/// A file, its length, and when it was opened.
type OpenFile = (Arc<File>, u64, Instant);
type SizeObserver = Box<dyn Fn(u64) + Send + Sync>;

/// The converted paths of a server that has no store for them.
pub struct OwnFolder {
    cache: BinaryCache,
    space: Arc<Space>,
}

struct Space {
    dir: PathBuf,
    limit: u64,
    /// It may be too high, which the next scan corrects. The lock is held while files are dropped.
    total: Mutex<u64>,
    on_size: OnceLock<SizeObserver>,
    open: Mutex<LruCache<String, OpenFile>>,
}

struct Stored {
    file: PathBuf,
    disk_len: u64,
    used_at: SystemTime,
}

impl OwnFolder {
    /// It takes up to three quarters of the cache's bound, and leaves the rest for new downloads.
    pub fn new(cache_dir: &Path, bound: u64) -> Self {
        let dir = cache_dir.join(PART);
        let cache = BinaryCache::folder(dir.clone(), SourceOptions::default());
        cache.expect_writes();
        let (total, on_size, open) = (Mutex::new(0), OnceLock::new(), LruCache::sparse(KEPT_OPEN));
        Self {
            cache,
            space: Space { dir, limit: bound / 4 * 3, total, on_size, open: open.into() }.into(),
        }
    }

    /// Drops what another key has signed, and what is over the limit. Blocks.
    ///
    /// `on_size` is told the disk space that the folder takes, now and whenever that changes.
    pub fn start(
        &self,
        key: Option<PublicKey>,
        on_size: impl Fn(u64) + Send + Sync + 'static,
    ) -> io::Result<()> {
        let (space, key) = (&self.space, key.map(|it| it.to_string()).unwrap_or_default());
        if fs::read_to_string(space.dir.join(KEY_FILE)).is_ok_and(|earlier| earlier != key) {
            space.shrink_to(0, 0)?;
        }
        fs::create_dir_all(&space.dir)?;
        fs::write(space.dir.join(KEY_FILE), key)?;
        space.on_size.get_or_init(|| Box::new(on_size));
        space.add(u64::MAX)
    }

    /// The disk space that its files take. Blocks.
    pub fn size(&self) -> io::Result<u64> {
        Ok(self.space.scan()?.iter().map(|it| it.disk_len).sum())
    }

    /// Drops files until it is within its limit, or with `all` until it is empty. Blocks.
    pub fn shrink(&self, all: bool) -> io::Result<u64> {
        let limit = if all { 0 } else { self.space.limit };
        self.space.shrink_to(limit, limit)
    }

    /// A file and its length, if it is there.
    pub(super) async fn open(&self, name: &str) -> io::Result<Option<(Arc<File>, u64)>> {
        if let Some((file, len, at)) = self.space.open.lock().get(name)
            && at.elapsed() < REOPEN_AFTER
        {
            return Ok(Some((file.clone(), *len)));
        }
        let (space, name) = (self.space.clone(), name.to_owned());
        spawn_blocking(move || {
            let Some(file) = space.open_for_use(&name)?.map(Arc::new) else { return Ok(None) };
            let len = file.metadata()?.len();
            let _closed = space.open.lock().push(name, (file.clone(), len, Instant::now()));
            Ok(Some((file, len)))
        })
        .await?
    }

    /// Runs a write, and counts the files that it has left.
    async fn counted(
        &self,
        info: &PathInfo,
        write: impl Future<Output = Result<(), StoreError>>,
    ) -> Result<(), StoreError> {
        if info.nar_size > self.space.limit {
            return Err(StoreError::permanent("it is too large to keep; raise --cache-size"));
        }
        write.await?;
        let hash = info.path.hash();
        let Some(narinfo) = self.cache.narinfo(hash).await? else { return Ok(()) };
        let mut names = vec![format!("{hash}.narinfo"), format!("{hash}.ls"), narinfo.url.clone()];
        names.extend(SignedIndex::url_in(&narinfo).map(Into::into));
        let space = self.space.clone();
        let counted = spawn_blocking(move || {
            let files = names.iter().flat_map(|name| space.dir.join(name).metadata());
            space.add(files.map(|it| it.blocks() * 512).sum())
        });
        Ok(counted.await??)
    }
}

impl Space {
    fn open_for_use(&self, name: &str) -> io::Result<Option<File>> {
        match File::open(self.dir.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            // A use that is not noted only lets the file go sooner.
            opened => opened.inspect(|it| drop(it.set_modified(SystemTime::now()))).map(Some),
        }
    }

    fn add(&self, bytes: u64) -> io::Result<()> {
        let mut total = self.total.lock();
        *total = total.saturating_add(bytes);
        if *total > self.limit {
            // To free more than is needed makes scans rare.
            *total = self.shrink_to(self.limit, self.limit / 10 * 9)?;
        }
        self.on_size.get().inspect(|on_size| on_size(*total));
        Ok(())
    }

    /// If the files take more than `limit`, drops some until they take `target`. Returns what is left.
    fn shrink_to(&self, limit: u64, target: u64) -> io::Result<u64> {
        let mut all = self.scan()?;
        let mut total: u64 = all.iter().map(|it| it.disk_len).sum();
        if total <= limit {
            return Ok(total);
        }
        all.sort_by_key(|it| std::cmp::Reverse(it.used_at));
        while let Some(oldest) = all.pop().filter(|_| total > target) {
            // Another server on this folder may have dropped it.
            match fs::remove_file(&oldest.file) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => total -= oldest.disk_len,
            }
        }
        // An open file would keep its disk space.
        let _closed = std::mem::replace(&mut *self.open.lock(), LruCache::sparse(KEPT_OPEN));
        Ok(total)
    }

    fn scan(&self) -> io::Result<Vec<Stored>> {
        let mut all = Vec::new();
        for dir in [self.dir.clone(), self.dir.join("nar")] {
            let entries = match fs::read_dir(dir) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                entries => entries?,
            };
            // The files of paths have an extension, and the folder's own files have none.
            for file in entries.flatten().map(|it| it.path()).filter(|it| it.extension().is_some())
            {
                let Ok(found) = file.metadata() else { continue };
                all.push(Stored {
                    file,
                    disk_len: found.blocks() * 512,
                    used_at: found.modified()?,
                });
            }
        }
        Ok(all)
    }
}

#[async_trait]
impl Source for OwnFolder {
    fn name(&self) -> &str {
        self.cache.name()
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        let Some(narinfo) = self.cache.narinfo(hash).await? else { return Ok(None) };
        let (space, nar) = (self.space.clone(), narinfo.url.clone());
        // A narinfo that has outlived its NAR would hide that the sources lack the path.
        let has_nar = spawn_blocking(move || match space.dir.join(nar).try_exists()? {
            true => space.open_for_use(&format!("{hash}.narinfo")).map(|_| true),
            false => Ok(false),
        });
        Ok(has_nar.await??.then_some(Offer::NarInfo(narinfo)))
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        self.cache.nar(offer, meter).await
    }

    async fn nar_within(
        &self,
        offer: &Offer,
        meter: Meter,
        memory: Arc<dyn MemoryBudget>,
    ) -> Result<NarStream, StoreError> {
        self.cache.nar_within(offer, meter, memory).await
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }
}

#[async_trait]
impl Writer for OwnFolder {
    async fn add(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError> {
        self.counted(info, self.cache.add(info, nar)).await
    }

    async fn add_indexed(
        &self,
        info: &PathInfo,
        nar: Arc<dyn NarFile>,
        key: &SecretKey,
    ) -> Result<(), StoreError> {
        self.counted(info, self.cache.add_indexed(info, nar, key)).await
    }

    async fn add_signatures(
        &self,
        path: &StorePath,
        signatures: &BTreeSet<Signature>,
    ) -> Result<(), StoreError> {
        self.cache.add_signatures(path, signatures).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folder_with(dir: &Path, bound: u64, key: Option<PublicKey>, names: &[&str]) -> OwnFolder {
        let own = OwnFolder::new(dir, bound);
        own.start(key, |_| {}).unwrap();
        for (age, name) in names.iter().rev().enumerate() {
            let file = own.space.dir.join(name);
            fs::write(&file, vec![1; 64 << 10]).unwrap();
            let time = SystemTime::now() - Duration::from_secs(60 * (age as u64 + 1));
            File::open(file).unwrap().set_modified(time).unwrap();
        }
        own
    }

    #[tokio::test]
    async fn the_files_that_were_used_last_stay() {
        let dir = tempfile::tempdir().unwrap();
        let own = folder_with(dir.path(), 200 << 10, None, &["a.ls", "b.ls", "c.ls"]);
        own.open("a.ls").await.unwrap().unwrap();
        own.space.add(3 << 16).unwrap();
        assert!(own.open("b.ls").await.unwrap().is_none());
        assert!(own.open("a.ls").await.unwrap().is_some());
        assert_eq!(own.size().unwrap(), 2 << 16);
    }

    #[test]
    fn a_new_key_empties_the_folder_and_the_same_key_does_not() {
        let dir = tempfile::tempdir().unwrap();
        let key = |seed| Some(SecretKey::from_seed("a", &[seed; 32]).unwrap().public_key());
        folder_with(dir.path(), 1 << 30, key(1), &["a.ls"]);
        assert_eq!(folder_with(dir.path(), 1 << 30, key(1), &[]).size().unwrap(), 1 << 16);
        assert_eq!(folder_with(dir.path(), 1 << 30, key(2), &[]).size().unwrap(), 0);
    }
}
