//! What a server needs in order to pass paths on to clients, who know only their hashes and verify
//! them themselves.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use narfs_store_client::{Offer, Source};
use narfs_types::{Grounds, NarInfo, PathInfo, StorePath, StorePathHash};
use tokio::task::JoinHandle;

use crate::failure::Failure;
use crate::sources::PATIENCE_WITH_COPIES;
use crate::supply::arrivals::Arrival;
use crate::{Cache, Entry, FetchError, View, Wanted};

/// A cache, and the one of its sources that gets a copy of each verified path.
#[derive(Clone)]
pub struct Relay {
    cache: Cache,
    near: Arc<dyn Source>,
}

impl Relay {
    /// `near` must be one of the cache's sources.
    pub fn new(cache: Cache, near: Arc<dyn Source>) -> Self {
        cache.paths.supply.arrivals.follow();
        Self { cache, near }
    }

    /// The cache.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// The trusted narinfo of a path's copy, if there is one to be had quickly.
    pub async fn copy_of(&self, hash: StorePathHash) -> Option<NarInfo> {
        let by = self.cache.waiter();
        match &self.cache.paths.sources().copy_in(&self.near, hash, &by).await?.offer {
            Offer::NarInfo(narinfo) => Some(narinfo.clone()),
            _ => None,
        }
    }

    /// Has the next [`copy_of`](Self::copy_of) ask again.
    pub fn forget_copy(&self, hash: StorePathHash) {
        let sources = self.cache.paths.sources();
        sources.forget(&sources.tracked(&self.near), hash);
    }

    /// Fetches a build, and waits until it has been written through. A failure to write is only logged.
    pub async fn make_copy(&self, info: &PathInfo) -> Result<(), FetchError> {
        let _entry = self.entry(info).await?;
        self.cache.write_throughs.copy(&self.near, info).await;
        Ok(())
    }

    /// A path's trusted info. It is kept in the folder, and so outlasts an outage of the sources.
    pub async fn info(&self, hash: StorePathHash) -> Result<PathInfo, FetchError> {
        let unknown = match self.cache.paths.known_info(hash).await {
            Ok(info) => return Ok(info),
            Err((_, Some((info, true)))) => return Ok(*info),
            Err(unknown) => unknown,
        };
        let stale = unknown.1.clone();
        let asked = self.cache.ask_sources(hash, None, unknown, true);
        match stale {
            Some((info, _)) => {
                tokio::time::timeout(PATIENCE_WITH_COPIES, asked).await.unwrap_or(Ok(*info))
            }
            None => asked.await,
        }
    }

    /// Adds our signature if nothing else would prove the info to a client. Its NAR is verified first.
    pub async fn vouch_for(&self, mut info: PathInfo) -> Result<PathInfo, FetchError> {
        let options = self.cache.options();
        let Some(key) = &options.secret_key else { return Ok(info) };
        let has_proof = options.policy.judge(&info, false).is_ok_and(|it| it != Grounds::Unchecked);
        if !has_proof && self.entry(&info).await?.summary().grounds != Grounds::Unchecked {
            info.sign(key);
        }
        Ok(info)
    }

    /// A path's tree: from a source's listing if that is believed, else from its NAR.
    pub async fn tree(&self, hash: StorePathHash) -> Result<View, FetchError> {
        let (paths, by) = (&self.cache.paths, self.cache.waiter());
        if let Err((_, None)) = paths.known_info(hash).await
            && let Ok(unnamed) = StorePath::from_base_name(&format!("{hash}-unnamed"))
        {
            // To learn the path's name first would take one more round trip.
            return match paths.listing(&unnamed, &by).await {
                Ok(Some(view)) => Ok(view),
                Ok(None) => self.entry(&self.info(hash).await?).await.map(View::Entry),
                Err(failure) => Err(self.cache.stats.report(hash, failure)),
            };
        }
        let wanted = Wanted::from(self.info(hash).await?.path);
        self.cache.answer(&wanted, paths.tree(&wanted, &by)).await
    }

    async fn entry(&self, info: &PathInfo) -> Result<Arc<Entry>, FetchError> {
        let fetched = self.cache.paths.entry(&Wanted::build_of(info), &self.cache.waiter()).await;
        let explained =
            fetched.map_err(|it| if it.shows_build_gone() { Failure::Absent } else { it });
        explained.map_err(|failure| self.cache.stats.report(&info.path, failure))
    }

    /// A range of a build's NAR, in pieces of at most `chunk_len`, which come as the NAR arrives.
    ///
    /// **Only the last byte waits until the NAR has been verified.**
    pub fn nar(
        &self,
        info: PathInfo,
        range: Range<u64>,
        chunk_len: u64,
    ) -> BoxStream<'static, Result<Bytes, FetchError>> {
        let (this, wanted) = (self.clone(), info.clone());
        // The download goes on if the reader leaves, so that the next one finds the path here.
        let fetch = tokio::spawn(async move { this.entry(&wanted).await });
        let (cache, place) = (self.cache.clone(), Place::Download(fetch, None));
        let reader = NarReader { cache, info, rest: range, chunk_len, place };
        let chunks = stream::try_unfold(reader, async |mut reader| {
            let chunk = if reader.rest.is_empty() { None } else { Some(reader.next().await?) };
            reader.rest.start += chunk.as_ref().map_or(0, |it| it.len() as u64);
            Ok(chunk.map(|chunk| (chunk, reader)))
        });
        chunks.boxed()
    }
}

struct NarReader {
    cache: Cache,
    info: PathInfo,
    rest: Range<u64>,
    chunk_len: u64,
    place: Place,
}

enum Place {
    /// The fetch, and the one of its attempts from which bytes have been given out.
    Download(JoinHandle<Result<Arc<Entry>, FetchError>>, Option<Arc<Arrival>>),
    Entry(Arc<Entry>),
}

impl NarReader {
    async fn next(&mut self) -> Result<Bytes, FetchError> {
        let (start, end) = (self.rest.start, self.rest.end.min(self.rest.start + self.chunk_len));
        let failed = |cause: &str| FetchError::Failed {
            path: self.info.path.to_string(),
            cause: cause.into(),
        };
        loop {
            let (fetch, followed) = match &mut self.place {
                Place::Entry(entry) => return self.cache.read_chunk(entry, start..end).await,
                Place::Download(fetch, followed) => (fetch, followed),
            };
            let unverified = start..end.min(self.rest.end - 1);
            let arriving = async {
                let arrival = match &followed {
                    Some(arrival) => arrival.clone(),
                    None => self.cache.paths.supply.arrivals.of(&self.info).await,
                };
                (arrival.read(unverified.clone()).await, arrival)
            };
            let entry = tokio::select! {
                biased;
                entry = &mut *fetch => entry,
                (bytes, arrival) = arriving, if !unverified.is_empty() => match bytes {
                    Some(bytes) => {
                        *followed = Some(arrival);
                        return Ok(bytes);
                    }
                    None if followed.is_none() && arrival.has_failed() => continue,
                    None => fetch.await,
                },
            };
            let entry = entry.map_err(|it| failed(&it.to_string()))??;
            if followed.as_ref().is_some_and(|arrival| arrival.has_failed()) {
                return Err(failed("its download had to start again"));
            }
            self.place = Place::Entry(entry);
        }
    }
}
