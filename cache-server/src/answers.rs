//! What each request gets.

use std::io;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::header::{ACCEPT_ENCODING, ALLOW, CONTENT_ENCODING, HeaderValue, RANGE, VARY};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use lru::LruCache;
use narfs_cache::internal::{Relay, blocking};
use narfs_cache::{Cache, FetchError, Status};
use narfs_store_client::{SignedIndex, StoreError};
use narfs_types::{NarInfo, PathInfo, STORE_DIR, StorePathHash};
use parking_lot::Mutex;

use crate::content::{self, Refusal, Response};
use crate::counters::Counters;
use crate::listings::Listings;
use crate::url::{Build, FileName, Target};
use crate::{CHUNK_LEN, Converted};

/// Nix asks the cache with the lowest number first, and cache.nixos.org has 40.
const PRIORITY: u32 = 30;
/// A conversion that has not given what was hoped for is not tried again for this long.
const CONVERSION_PAUSE: Duration = Duration::from_secs(60);
/// For how long a path whose copy has failed a client is offered in the plain form.
const BROKEN_PAUSE: Duration = Duration::from_secs(10);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const BINARY: &str = "application/octet-stream";

/// Answers requests from a cache and its converted paths.
pub struct Answers {
    relay: Relay,
    converted: Converted,
    render_status: fn(&Status) -> String,
    pub(crate) counters: Counters,
    conversions: Mutex<LruCache<Build, Instant>>,
    /// When the copy of a path last failed a client.
    broken: Mutex<LruCache<StorePathHash, Instant>>,
    listings: Listings,
}

impl From<FetchError> for Refusal {
    fn from(error: FetchError) -> Self {
        match error {
            FetchError::NotFound(_) => Self::Absent,
            FetchError::Failed { .. } => Self::Failed,
        }
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        tracing::error!("cannot answer a request: {error}");
        Self::Failed
    }
}

impl Answers {
    /// `render_status` gives the cache's own metrics.
    pub fn new(cache: Cache, converted: Converted, render_status: fn(&Status) -> String) -> Self {
        Self {
            relay: Relay::new(cache, converted.source()),
            converted,
            render_status,
            counters: Counters::default(),
            conversions: Mutex::new(LruCache::sparse(REMEMBERED)),
            broken: Mutex::new(LruCache::sparse(REMEMBERED)),
            listings: Listings::default(),
        }
    }

    pub(crate) async fn answer(&self, request: &Parts) -> Response {
        let response = match self.try_answer(request).await {
            Ok(response) => response,
            Err(Refusal::Absent) => content::whole(StatusCode::NOT_FOUND, TEXT, "not found\n"),
            Err(Refusal::Failed) => {
                let text = "the server cannot get this now; its log says why\n";
                content::whole(StatusCode::BAD_GATEWAY, TEXT, text)
            }
        };
        self.counters.note_answer(response.status());
        tracing::debug!("{} {}: {}", request.method, request.uri.path(), response.status());
        response
    }

    async fn try_answer(&self, request: &Parts) -> Result<Response, Refusal> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            let text = "this cache is read-only\n";
            let mut response = content::whole(StatusCode::METHOD_NOT_ALLOWED, TEXT, text);
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return Ok(response);
        }
        let (kind, text) = match Target::parse(request.uri.path()).ok_or(Refusal::Absent)? {
            Target::CacheInfo => (
                "text/x-nix-cache-info",
                format!("StoreDir: {STORE_DIR}\nWantMassQuery: 1\nPriority: {PRIORITY}\n"),
            ),
            Target::Health => (TEXT, "ok\n".into()),
            Target::Metrics => {
                let cache = self.relay.cache().clone();
                let text = (self.render_status)(&blocking(move || cache.status()).await);
                ("text/plain; version=0.0.4", text + &self.counters.render())
            }
            Target::NarInfo(hash) => ("text/x-nix-narinfo", self.narinfo(hash).await?.to_string()),
            Target::Listing(hash) => return Box::pin(self.listing(request, hash)).await,
            Target::PlainNar(build) => return Box::pin(self.plain_nar(request, build)).await,
            Target::Converted(build, file) => return self.converted(request, build, &file).await,
        };
        Ok(content::whole(StatusCode::OK, kind, text))
    }

    async fn narinfo(&self, hash: StorePathHash) -> Result<NarInfo, Refusal> {
        let is_broken =
            self.broken.lock().peek(&hash).is_some_and(|at| at.elapsed() < BROKEN_PAUSE);
        if !is_broken && let Some(narinfo) = self.relay.copy_of(hash).await.and_then(with_our_urls)
        {
            return Ok(narinfo);
        }
        let info = Box::pin(async { self.relay.vouch_for(self.relay.info(hash).await?).await });
        let info = info.await?;
        let (url, len) = (Target::PlainNar(Build::of(&info)).to_string(), info.nar_size);
        let mut narinfo = NarInfo::new(info, url, "none".into());
        (narinfo.file_hash, narinfo.file_size) = (Some(narinfo.info.nar_hash.into()), Some(len));
        Ok(narinfo)
    }

    async fn listing(&self, request: &Parts, hash: StorePathHash) -> Result<Response, Refusal> {
        if self.relay.copy_of(hash).await.is_some()
            && let Ok(Some(response)) = self.stored(request, &format!("{hash}.ls"), JSON).await
        {
            return Ok(response);
        }
        let view = self.relay.tree(hash).await?;
        let accepted = request.headers.get(ACCEPT_ENCODING).and_then(|it| it.to_str().ok());
        let compresses = !request.headers.contains_key(RANGE)
            && accepted.is_some_and(|all| all.split(',').any(|it| it.trim() == "zstd"));
        let listing = self.listings.of(self.relay.cache(), view, compresses).await?;
        let (file, len) = listing.ok_or(Refusal::Absent)?;
        let read = async |range| io::Result::Ok(content::of_file(file, range));
        let mut response = content::ranged(request, JSON, len, read).await?;
        let headers = response.headers_mut();
        headers.insert(VARY, HeaderValue::from_static("accept-encoding"));
        headers.extend(compresses.then(|| (CONTENT_ENCODING, HeaderValue::from_static("zstd"))));
        Ok(response)
    }

    async fn plain_nar(&self, request: &Parts, build: Build) -> Result<Response, Refusal> {
        let info = self.info_of(build).await?;
        let read = async |range| {
            let mut chunks = self.relay.nar(info.clone(), range, CHUNK_LEN);
            let first = chunks.try_next().await?;
            self.convert_later(build);
            Ok(stream::iter(first.map(Ok)).chain(chunks).map_err(io::Error::other).boxed())
        };
        content::ranged(request, "application/x-nix-nar", info.nar_size, read).await
    }

    async fn converted(
        &self,
        request: &Parts,
        build: Build,
        file: &FileName,
    ) -> Result<Response, Refusal> {
        match self.stored(request, &file.url(), BINARY).await {
            Ok(Some(response)) => {
                if request.method == Method::GET && !request.headers.contains_key(RANGE) {
                    self.convert_later(build);
                }
                Ok(response)
            }
            _ => Box::pin(self.converted_again(request, build, file)).await,
        }
    }

    /// Answers for a file that has been evicted, or has expired.
    async fn converted_again(
        &self,
        request: &Parts,
        build: Build,
        file: &FileName,
    ) -> Result<Response, Refusal> {
        let find = async || {
            if let Some(response) = self.stored(request, &file.url(), BINARY).await? {
                return Ok(Some(Ok(response)));
            }
            self.relay.forget_copy(build.path);
            self.in_place_of(request, build, file).await
        };
        let found = async {
            if let Some(outcome) = find().await.map_err(|it| self.failure(build, it))? {
                return outcome;
            }
            self.relay.make_copy(&self.info_of(build).await?).await?;
            find().await.map_err(|it| self.failure(build, it))?.unwrap_or(Err(Refusal::Failed))
        };
        // The client will ask for the narinfo again, and is then to get the plain form.
        found.await.inspect_err(|refusal| {
            if let Refusal::Failed = refusal {
                self.broken.lock().put(build.path, Instant::now());
            }
        })
    }

    /// Answers from a build's present copy, if that is whole and has other files.
    ///
    /// Another version of zstd gives other bytes. Nix remembers a URL for weeks, and checks only what
    /// the file unpacks to.
    async fn in_place_of(
        &self,
        request: &Parts,
        build: Build,
        file: &FileName,
    ) -> Result<Option<Result<Response, Refusal>>, StoreError> {
        let copy = self.relay.copy_of(build.path).await.filter(|it| Build::of(&it.info) == build);
        let Some(copy) = copy.filter(|it| SignedIndex::url_in(it) != Some(&file.url())) else {
            return Ok(None);
        };
        if self.converted.find(&copy.url).await?.is_none() {
            return Ok(None);
        }
        let is_alike = FileName::of_url(&copy.url).is_some_and(|it| it.is_like(file));
        if !is_alike || request.headers.contains_key(RANGE) {
            return Ok(Some(Err(Refusal::Absent)));
        }
        Ok(self.stored(request, &copy.url, BINARY).await?.map(Ok))
    }

    /// Answers with a file of the converted paths, if it is there.
    async fn stored(
        &self,
        request: &Parts,
        name: &str,
        kind: &'static str,
    ) -> Result<Option<Response>, StoreError> {
        let Some(file) = self.converted.find(name).await? else { return Ok(None) };
        let response = content::ranged(request, kind, file.len, |range| file.read(range)).await;
        response.inspect_err(|_| self.converted.forget(name)).map(Some)
    }

    fn failure(&self, build: Build, error: StoreError) -> Refusal {
        tracing::error!(
            "cannot read {} from {}: {error}",
            build.path,
            self.converted.source().name()
        );
        Refusal::Failed
    }

    async fn info_of(&self, build: Build) -> Result<PathInfo, Refusal> {
        let is_it = |info: &PathInfo| info.nar_hash == build.nar_hash;
        match self.relay.copy_of(build.path).await.map(|it| it.info).filter(is_it) {
            Some(info) => Ok(info),
            None => Some(self.relay.info(build.path).await?).filter(is_it).ok_or(Refusal::Absent),
        }
    }

    /// A download is converted by itself. This covers a path that was in the folder before, and a
    /// copy that was written with no key.
    fn convert_later(&self, build: Build) {
        let mut tried = self.conversions.lock();
        if tried.get(&build).is_some_and(|at| at.elapsed() < CONVERSION_PAUSE) {
            return;
        }
        tried.put(build, Instant::now());
        let relay = self.relay.clone();
        tokio::spawn(async move {
            let has_key = relay.cache().options().secret_key.is_some();
            let info = match relay.copy_of(build.path).await {
                Some(copy) if !has_key || SignedIndex::url_in(&copy).is_some() => return Ok(()),
                Some(copy) => copy.info,
                None => relay.info(build.path).await?,
            };
            relay.make_copy(&info).await
        });
    }
}

/// The narinfo of a converted path as clients get it. `None` if its files have unusual names.
fn with_our_urls(mut narinfo: NarInfo) -> Option<NarInfo> {
    let (build, index) =
        (Build::of(&narinfo.info), SignedIndex::url_in(&narinfo).map(str::to_owned));
    let indexes = narinfo.extra.values_mut().filter(|it| Some(&**it) == index.as_ref());
    for url in indexes.chain([&mut narinfo.url]) {
        *url = Target::Converted(build, FileName::of_url(url)?).to_string();
    }
    Some(narinfo)
}
