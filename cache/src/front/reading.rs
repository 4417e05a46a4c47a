//! The contents of paths.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use narfs_store_client::NarStream;
use narfs_types::{PathInfo, StorePath};

use crate::queue::Requester;
use crate::{Cache, Entry, FetchError, Profile, View, Wanted};

const CHUNK_LEN: u64 = 256 << 10;
const PARALLEL_PROBES: usize = 16;

impl Cache {
    /// Bytes of an entry's NAR. Missing frames are fetched, and so is the same build if it is damaged.
    pub async fn read(&self, entry: &Arc<Entry>, range: Range<u64>) -> Result<Bytes, FetchError> {
        self.read_replacing(&mut entry.clone(), range).await
    }

    async fn read_replacing(
        &self,
        entry: &mut Arc<Entry>,
        range: Range<u64>,
    ) -> Result<Bytes, FetchError> {
        let (wanted, by) = (Wanted::build_of(entry.info()), self.waiter());
        self.answer(&wanted, self.paths.read_entry(entry, range, &by)).await
    }

    /// Reads on this thread if the kernel has the bytes in memory.
    pub(super) async fn read_chunk(
        &self,
        entry: &mut Arc<Entry>,
        range: Range<u64>,
    ) -> Result<Bytes, FetchError> {
        match entry.bytes_now(range.clone()) {
            Some(bytes) => Ok(bytes),
            None => self.read_replacing(entry, range).await,
        }
    }

    /// Bytes of a view's NAR. `None` if the view is no entry, and has turned out to lack them.
    #[doc(hidden)]
    pub async fn read_view(
        &self,
        view: &View,
        range: Range<u64>,
    ) -> Result<Option<Bytes>, FetchError> {
        let by = self.waiter();
        self.answer(&Wanted::build_of(view.info()), self.paths.read(view, range, &by)).await
    }

    /// Passes those bytes to `take` if they are in memory, or with `may_block` if they are on the disk.
    #[doc(hidden)]
    pub fn read_at_hand(
        &self,
        view: &View,
        range: Range<u64>,
        may_block: bool,
        take: impl FnOnce(&[u8]),
    ) -> bool {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let View::Entry(entry) = view else {
            return self.paths.bundles.read_now(view.info(), range).map(|it| take(&it)).is_some();
        };
        let read = if may_block { Entry::read_stored } else { Entry::read_now };
        BUFFER.with_borrow_mut(|buffer| read(entry, range, buffer).map(take).is_some())
    }

    /// The NAR of a build straight from a daemon on this machine, if that is where a fetch would
    /// get it. A copy in the folder would then only cost time. **Its bytes are not verified.**
    pub async fn unverified_local_nar(&self, info: &PathInfo) -> Option<NarStream> {
        let hash = info.path.hash();
        self.local.run(move |local| (!local.contains(hash)).then_some(())).await?;
        let found = self.paths.offer(hash, &self.waiter()).await.ok()?;
        let source = &found.from.source;
        let is_local_daemon = source.lookahead() == 0 && source.file_access().is_none();
        if !is_local_daemon
            || !found.route.copy_to.is_empty()
            || found.info().nar_hash != info.nar_hash
        {
            return None;
        }
        source.nar(&found.offer, found.from.meter.part()).await.ok()
    }

    /// An entry's whole NAR, read as [`read`](Self::read) does.
    pub fn nar(&self, entry: Arc<Entry>) -> BoxStream<'static, io::Result<Bytes>> {
        let chunks =
            stream::try_unfold((self.clone(), entry, 0), |(cache, mut entry, offset)| async move {
                if offset == 0 && entry.partial().is_some() {
                    entry = cache
                        .fetch(Wanted::build_of(entry.info()))
                        .await
                        .map_err(io::Error::other)?;
                }
                let chunk = cache.read_chunk(&mut entry, offset..offset + CHUNK_LEN).await;
                let chunk = chunk.map_err(io::Error::other)?;
                Ok((!chunk.is_empty()).then(|| (chunk, (cache, entry, offset + CHUNK_LEN))))
            });
        chunks.fuse().boxed()
    }

    /// Fetches what a profile lists, in its order and in parallel, yielding to callers who wait.
    ///
    /// `report` is told how each path went.
    pub async fn replay(
        &self,
        profile: &Profile,
        mut report: impl FnMut(&StorePath, Result<(), FetchError>),
    ) {
        let fetch = |number| async move {
            let (path, ranges) = profile.reads_of(number);
            let (wanted, by) = (Wanted::ahead(path), Requester::demand(&self.stats, false));
            let work = async {
                self.paths.with_bytes(self.paths.entry(&wanted, &by).await?, &ranges, &by).await
            };
            (path, self.answer(&wanted, work).await.map(drop))
        };
        let fetches = stream::iter(0..profile.paths().count()).map(fetch);
        let mut fetches = fetches.buffer_unordered(self.useful_parallelism());
        let read = async {
            while let Some((path, fetched)) = fetches.next().await {
                report(path, fetched);
            }
        };
        // A path that the job does look into reports its own failure.
        let probe = |wanted| {
            let cache = self.clone();
            async move { drop(cache.look_up(wanted).await) }
        };
        let probed = Vec::from_iter(profile.probed().map(Wanted::ahead));
        tokio::join!(read, stream::iter(probed).for_each_concurrent(PARALLEL_PROBES, probe));
    }
}
