//! A binary cache: `nix-cache-info`, a narinfo for each path, and compressed NARs.

mod compression;
mod decoders;
mod decoding;
mod frame_table;
mod listing;
mod remote_file;
mod resume;
mod signed_index;
mod writing;

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use narfs_types::{NarInfo, STORE_DIR, StorePathHash};
use tokio::sync::Mutex;

pub use compression::Compression;
pub use frame_table::{Frame, FrameTable};
pub use listing::UnsignedListing;
pub use remote_file::{RemoteFile, Validators};
pub use signed_index::SignedIndex;
pub use writing::StagedNar;

use crate::files::{Fetched, Files};
use crate::{
    Backoff, Cooldown, FileAccess, LocalNeed, MemoryBudget, Meter, NarStream, Offer, Source,
    SourceOptions, StoreError, Writer,
};

const CACHE_INFO: &str = "nix-cache-info";
/// The longest real narinfos have 200 kB.
const MAX_TEXT_LEN: usize = 8 << 20;
/// A chain asks all its members for their priority before it asks any for a path.
const PRIORITY_TIMEOUT: Duration = Duration::from_secs(2);
const PRIORITY_BACKOFF: Backoff = Backoff::new(Duration::from_secs(30), Duration::from_secs(120));

/// A binary cache in a folder, behind HTTP, or in a bucket.
pub struct BinaryCache {
    files: Arc<dyn Files>,
    options: SourceOptions,
    compression: (Compression, Option<i32>),
    /// The priority in `nix-cache-info`, once that file has been read and found in order.
    stated_priority: OnceLock<i64>,
    /// The priority to assume until `nix-cache-info` is asked for again.
    assumed_priority: Mutex<(i64, Cooldown)>,
    /// Counts the answers that no caller's meter does.
    unmetered: Meter,
}

impl BinaryCache {
    pub(crate) fn new(files: impl Files, options: SourceOptions) -> Self {
        Self {
            files: Arc::new(files),
            options,
            compression: (Compression::Zstd, None),
            stated_priority: OnceLock::new(),
            assumed_priority: Mutex::new((0, Cooldown::new(PRIORITY_BACKOFF))),
            unmetered: Meter::default(),
        }
    }

    /// Sets how NARs are written; the default is zstd. On reading, each narinfo decides.
    pub fn with_compression(self, compression: Compression, level: Option<i32>) -> Self {
        Self { compression: (compression, level), ..self }
    }

    /// The narinfo under `hash`. `None` only if the cache is in order and has none.
    pub async fn narinfo(&self, hash: StorePathHash) -> Result<Option<NarInfo>, StoreError> {
        let name = format!("{hash}.narinfo");
        match self.small_file(&name, MAX_TEXT_LEN, &self.unmetered, None).await? {
            Fetched::Found(bytes) => {
                let narinfo = String::from_utf8_lossy(&bytes).parse();
                // Over HTTP, one that stops in mid-line was cut. In a folder or a bucket it is damaged.
                let failure = if bytes.ends_with(b"\n") || self.files.is_writable() {
                    StoreError::damage
                } else {
                    StoreError::transient
                };
                narinfo.map(Some).map_err(|error: narfs_types::ParseError| {
                    failure(error).of_one_file().context(name)
                })
            }
            Fetched::Missing if self.stated_priority.get().is_some() => Ok(None),
            // S3 says 403 for what is absent, but also for credentials that have just expired.
            Fetched::Missing | Fetched::Forbidden => self.read_cache_info().await.map(|_| None),
        }
    }

    /// Whether it is a folder or bucket that holds no cache yet, and so counts as an empty one.
    pub async fn is_blank(&self) -> Result<bool, StoreError> {
        Ok(self.stated_priority.get().is_none() && self.read_cache_info().await?.is_none())
    }

    /// The length of a file in a folder or a bucket. `None` if there is no such file.
    #[doc(hidden)]
    pub async fn file_len(&self, name: &str) -> Result<Option<u64>, StoreError> {
        let fetched =
            self.files.get(name, Some(0..1)).await.map_err(|it| it.context(shown(name)))?;
        let Some(mut body) = fetched.found() else { return Ok(None) };
        // Only a connection whose answer was read to its end can be used again.
        if body.is_range {
            while let Some(Ok(_)) = body.chunks.next().await {}
        }
        body.file_len.map(Some).ok_or_else(|| StoreError::permanent("it tells no file's length"))
    }

    /// Whether the NAR and the index that a narinfo names are there. A bucket may let them expire.
    #[doc(hidden)]
    pub async fn has_files_of(&self, narinfo: &NarInfo) -> Result<bool, StoreError> {
        for name in [&*narinfo.url].into_iter().chain(SignedIndex::url_in(narinfo)) {
            if self.file_len(name).await?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The hash of any one path that it has, if it can be listed and is not empty.
    pub async fn any_path(&self) -> Option<StorePathHash> {
        self.files.any_narinfo().await?.strip_suffix(".narinfo")?.parse().ok()
    }

    async fn decoded_nar(
        &self,
        offer: &Offer,
        meter: Meter,
        memory: Option<Arc<dyn MemoryBudget>>,
    ) -> Result<NarStream, StoreError> {
        let Offer::NarInfo(narinfo) = offer else {
            return Err(StoreError::permanent("a binary cache needs a narinfo to find a NAR"));
        };
        let compression: Compression = narinfo.compression.parse()?;
        let (size, body) =
            (narinfo.info.nar_size, resume::open(&*self.files, &narinfo.url, None).await?);
        let len = if compression == Compression::None { Some(size) } else { narinfo.file_size };
        let limit = decoding::most_compressed(size);
        let is_end_sure = body.has_length || len.is_some();
        let expected =
            resume::Expected { len, limit, meter, memory: memory.clone(), is_unsigned: false };
        let file = resume::resuming(self.files.clone(), &narinfo.url, body, expected);
        let nar = decoding::decoded(file, vec![compression], size, memory);
        Ok(if is_end_sure { nar } else { resume::as_cut(nar) })
    }

    /// A whole file, with any `Content-Encoding` undone.
    async fn small_file(
        &self,
        name: &str,
        limit: usize,
        meter: &Meter,
        memory: Option<Arc<dyn MemoryBudget>>,
    ) -> Result<Fetched<Vec<u8>>, StoreError> {
        let read = async {
            let mut is_all_reserved = false;
            'request: loop {
                let body = match self.files.get(name, None).await? {
                    Fetched::Found(body) => body,
                    Fetched::Missing => return Ok(Fetched::Missing),
                    Fetched::Forbidden => return Ok(Fetched::Forbidden),
                };
                let counted = meter.counting(body.chunks);
                let mut chunks =
                    decoding::decoded(counted, body.encodings, limit as u64, memory.clone());
                if !body.has_length {
                    chunks = resume::as_cut(chunks);
                }
                let mut bytes = Vec::new();
                while let Some(chunk) = chunks.next().await.transpose()? {
                    if let Some(memory) = memory.as_ref().filter(|_| !is_all_reserved) {
                        // The vector grows by doubling.
                        let mut reserving = memory.reserve(2 * chunk.len() as u64);
                        if (&mut reserving).now_or_never().is_none() {
                            // An answer that waits would go on to fill its connection's buffers.
                            drop((chunks, chunk, bytes));
                            reserving.await;
                            memory.reserve(limit as u64).await;
                            is_all_reserved = true;
                            continue 'request;
                        }
                    }
                    bytes.extend_from_slice(&chunk);
                    if bytes.len() > limit {
                        return Err(StoreError::damage(format_args!(
                            "it is longer than the limit of {}",
                            narfs_types::text::format_size(limit as u64)
                        )));
                    }
                }
                return refuse_html(&bytes).map(|()| Fetched::Found(bytes));
            }
        };
        read.await.map_err(|error| error.context(shown(name)))
    }

    /// The priority, or `None` for a place that nothing has been written to yet.
    async fn read_cache_info(&self) -> Result<Option<i64>, StoreError> {
        let text = match self.small_file(CACHE_INFO, MAX_TEXT_LEN, &self.unmetered, None).await? {
            Fetched::Found(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Fetched::Missing if self.files.is_writable() => return Ok(None),
            Fetched::Missing => {
                return Err(StoreError::permanent(
                    "it has no nix-cache-info, so it is no binary cache; check the URL",
                ));
            }
            Fetched::Forbidden => {
                return Err(StoreError::permanent(
                    "403 Forbidden, even for nix-cache-info; check the credentials",
                ));
            }
        };
        let value = |key: &str| {
            text.lines().find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(':')?.trim()))
        };
        if let Some(dir) = value("StoreDir").filter(|dir| *dir != STORE_DIR) {
            return Err(StoreError::permanent(format_args!(
                "its StoreDir is {dir:?}, and narfs serves only {STORE_DIR}"
            )));
        }
        let priority = value("Priority").and_then(|number| number.parse().ok()).unwrap_or(0);
        Ok(Some(*self.stated_priority.get_or_init(|| priority)))
    }
}

#[async_trait]
impl Source for BinaryCache {
    fn name(&self) -> &str {
        self.files.name()
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        Ok(self.narinfo(hash).await?.map(Offer::NarInfo))
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        self.decoded_nar(offer, meter, None).await
    }

    async fn nar_within(
        &self,
        offer: &Offer,
        meter: Meter,
        memory: Arc<dyn MemoryBudget>,
    ) -> Result<NarStream, StoreError> {
        self.decoded_nar(offer, meter, Some(memory)).await
    }

    fn unmetered_bytes(&self) -> u64 {
        self.unmetered.get() + self.files.discarded_bytes()
    }

    fn is_trusted(&self) -> bool {
        self.options.trusted.unwrap_or(false)
    }

    async fn priority(&self) -> i64 {
        let known = || self.options.priority.or(self.stated_priority.get().copied());
        if let Some(priority) = known() {
            return priority;
        }
        let (assumed, cooldown) = &mut *self.assumed_priority.lock().await;
        if known().is_none() && !cooldown.is_active(Instant::now()) {
            *assumed = match tokio::time::timeout(PRIORITY_TIMEOUT, self.read_cache_info()).await {
                Ok(Ok(_)) => 0,
                Ok(Err(error)) if error.shortage().is_some() => return *assumed,
                _ => i64::MAX,
            };
            cooldown.fail(Instant::now());
        }
        known().unwrap_or(*assumed)
    }

    fn lookahead(&self) -> usize {
        self.files.lookahead()
    }

    fn writer(&self) -> Option<&dyn Writer> {
        self.files.is_writable().then_some(self)
    }

    fn binary_cache(&self) -> Option<&BinaryCache> {
        Some(self)
    }

    async fn local_needs(&self) -> Vec<LocalNeed> {
        self.files.local_files().into_iter().map(LocalNeed::File).collect()
    }
}

#[async_trait]
impl FileAccess for BinaryCache {
    async fn side_file(
        &self,
        name: &str,
        limit: usize,
        meter: &Meter,
    ) -> Result<Option<Bytes>, StoreError> {
        Ok(self.small_file(name, limit, meter, None).await?.found().map(Bytes::from))
    }

    async fn side_file_within(
        &self,
        name: &str,
        limit: usize,
        meter: &Meter,
        memory: Arc<dyn MemoryBudget>,
    ) -> Result<Option<Bytes>, StoreError> {
        Ok(self.small_file(name, limit, meter, Some(memory)).await?.found().map(Bytes::from))
    }

    async fn range(&self, name: &str, range: Range<u64>) -> Result<Option<NarStream>, StoreError> {
        let body = resume::open(&*self.files, name, Some(range.clone())).await?;
        let is_plain_range = body.is_range && body.encodings.is_empty();
        if is_plain_range && body.offset == range.start {
            return Ok(Some(body.chunks));
        }
        drop(self.unmetered.counting(body.chunks));
        if is_plain_range {
            return Err(StoreError::transient("the server sent the wrong range"));
        }
        Ok(None)
    }

    fn has_secure_link(&self) -> bool {
        self.files.has_secure_link()
    }
}

/// A file's name for a message. It may come as a signed URL, whose query is a secret.
fn shown(name: &str) -> &str {
    name.split('?').next().and_then(|name| name.rsplit('/').next()).unwrap_or_default()
}

/// Captive portals and proxies answer anything with 200 and a page.
fn refuse_html(start: &[u8]) -> Result<(), StoreError> {
    let start = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start();
    let opens_with = |tag: &str| {
        start.get(..tag.len()).is_some_and(|it| it.eq_ignore_ascii_case(tag.as_bytes()))
    };
    if ["<!doc", "<html", "<head", "<body", "<?xml", "<!--"].into_iter().any(opens_with) {
        return Err(StoreError::permanent(
            "the answer is an HTML page; is a proxy or a login page in the way?",
        ));
    }
    Ok(())
}
