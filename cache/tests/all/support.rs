use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use narfs_cache::{Cache, CacheOptions, Wanted};
use narfs_nar::{Index, IndexBuilder, Writer};
use narfs_store_client::{
    Chain, FileAccess, Frame, FrameTable, Meter, NarStream, Offer, SignedIndex, Source, Store,
    StoreError,
};
use narfs_types::{
    Hash, HashAlgo, NarHash, NarInfo, PathInfo, SecretKey, StorePath, StorePathHash, TrustPolicy,
};
use parking_lot::Mutex;
use tempfile::TempDir;

pub const FRAME_LEN: usize = 64 << 10;
pub const TIMEOUT: Duration = Duration::from_secs(30);

pub fn key() -> SecretKey {
    "example-1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA7aie8zrakLWKjqNAqbw1zZTIVdx3iQ6Y6wEihi1naKQ=="
        .parse()
        .unwrap()
}

pub fn path_named(name: &str) -> StorePath {
    let hash = Hash::of(HashAlgo::Sha1, name.as_bytes());
    StorePath::from_base_name(&format!("{}-{name}", hash.to_nixbase32())).unwrap()
}

/// Returns the NAR of a directory whose one file, `data`, does not compress.
pub fn nar_of_noise(seed: u64, len: usize) -> Bytes {
    let mut contents = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut contents);
    let mut writer = Writer::new(Vec::new()).unwrap();
    writer.open_directory(b"").unwrap();
    writer.file(b"data", false, len as u64, &contents[..]).unwrap();
    writer.close_directory().unwrap();
    writer.finish().unwrap().into()
}

pub fn index_of(nar: &[u8]) -> Index {
    let mut builder = IndexBuilder::default();
    builder.push(nar).unwrap();
    builder.finish().unwrap()
}

pub fn in_part(path: &StorePath) -> Wanted {
    let mut wanted = Wanted::from(path.clone());
    wanted.in_part = true;
    wanted
}

/// This source is no binary cache, and yet offers side files and ranges.
#[derive(Default)]
pub struct CustomSource {
    offers: Mutex<HashMap<StorePathHash, NarInfo>>,
    pub files: Mutex<HashMap<String, Bytes>>,
    pub is_down: Mutex<bool>,
    /// How long each kind of request takes. One that takes the whole timeout fails.
    pub delays: Mutex<HashMap<&'static str, Duration>>,
    /// Each request, as its kind and a file's name.
    requests: Mutex<Vec<(&'static str, String)>>,
}

impl CustomSource {
    pub fn add(&self, name: &str, nar: &Bytes) -> StorePath {
        let mut info = PathInfo::new(path_named(name), NarHash::of(nar), nar.len() as u64);
        info.sign(&key());
        let path = info.path.clone();
        self.files.lock().insert(name.into(), nar.clone());
        self.offers.lock().insert(path.hash(), NarInfo::new(info, name.into(), "none".into()));
        path
    }

    /// Adds a path with a listing.
    pub fn list(&self, name: &str, nar: &Bytes) -> StorePath {
        let (path, listing) = (self.add(name, nar), index_of(nar).to_listing().unwrap());
        self.files.lock().insert(format!("{}.ls", path.hash()), listing.into());
        path
    }

    /// Writes what it has as a binary cache.
    pub fn save(&self, dir: &Path) {
        for (hash, narinfo) in self.offers.lock().iter() {
            std::fs::write(dir.join(format!("{hash}.narinfo")), narinfo.to_string()).unwrap();
        }
        for (name, bytes) in self.files.lock().iter() {
            std::fs::write(dir.join(name), bytes).unwrap();
        }
    }

    /// Adds a path with frames and a signed index.
    pub fn publish(&self, name: &str, nar: &Bytes) -> StorePath {
        let path = self.add(name, nar);
        let (mut table, mut frames) = (FrameTable::new(FRAME_LEN as u32, nar.len() as u64), vec![]);
        for frame in nar.chunks(FRAME_LEN).map(|content| Frame::new(content).unwrap()) {
            table.push(&frame);
            frames.extend(frame.compressed);
        }
        let (mut offers, mut files) = (self.offers.lock(), self.files.lock());
        let narinfo = offers.get_mut(&path.hash()).unwrap();
        let index = SignedIndex::new(&narinfo.info, &table, &index_of(nar), &key()).unwrap();
        narinfo.url = format!("{name}.frames");
        narinfo.extra.insert("NarfsIndex".into(), format!("{name}.index"));
        files.insert(narinfo.url.clone(), frames.into());
        files.insert(format!("{name}.index"), index.to_bytes().into());
        path
    }

    pub fn count(&self, kind: &str) -> usize {
        self.requests.lock().iter().filter(|(asked, _)| *asked == kind).count()
    }

    async fn file(&self, kind: &'static str, name: &str) -> Result<Option<Bytes>, StoreError> {
        self.requests.lock().push((kind, name.into()));
        let delay = self.delays.lock().get(kind).copied();
        if let Some(delay) = delay {
            tokio::time::sleep(delay).await;
        }
        if delay >= Some(TIMEOUT) {
            return Err(StoreError::transient("it timed out"));
        } else if *self.is_down.lock() {
            return Err(StoreError::permanent("it is down"));
        }
        Ok(self.files.lock().get(name).cloned())
    }
}

#[async_trait]
impl Source for CustomSource {
    fn name(&self) -> &str {
        "custom"
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        self.file("offer", hash.as_str()).await?;
        Ok(self.offers.lock().get(&hash).cloned().map(Offer::NarInfo))
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        let nar = self.file("nar", offer.info().path.name()).await?.unwrap();
        meter.add(nar.len());
        Ok(stream::iter([Ok(nar)]).boxed())
    }

    fn file_access(&self) -> Option<&dyn FileAccess> {
        Some(self)
    }
}

#[async_trait]
impl FileAccess for CustomSource {
    async fn side_file(
        &self,
        name: &str,
        _: usize,
        _: &Meter,
    ) -> Result<Option<Bytes>, StoreError> {
        self.file("side file", name).await
    }

    async fn range(&self, name: &str, range: Range<u64>) -> Result<Option<NarStream>, StoreError> {
        let file = self.file("range", name).await?.unwrap();
        Ok(Some(stream::iter([Ok(file.slice(range.start as usize..range.end as usize))]).boxed()))
    }
}

/// This is a cache folder and the source that fills it.
pub struct Setup {
    pub source: Arc<CustomSource>,
    pub options: CacheOptions,
    _dir: TempDir,
}

impl Setup {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let policy = TrustPolicy::new(vec![key().public_key()]);
        let mut options = CacheOptions::new(dir.path().join("cache"), policy);
        options.timeout = TIMEOUT;
        Self { source: Arc::default(), options, _dir: dir }
    }

    pub fn open(&self) -> Cache {
        Cache::open(self.options.clone(), Some(self.source.clone())).unwrap()
    }

    pub fn open_offline(&self) -> Cache {
        Cache::open(self.options.clone(), None).unwrap()
    }

    /// Opens the cache with a source that is asked after the usual one.
    pub fn open_with(&self, second: &Arc<CustomSource>) -> Cache {
        let members: Vec<Arc<dyn Store>> = vec![self.source.clone(), second.clone()];
        Cache::open(self.options.clone(), Some(Arc::new(Chain::new(members)))).unwrap()
    }
}
