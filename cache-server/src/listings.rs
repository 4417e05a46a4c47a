//! Writing the listings of paths that have not been converted.
//!
//! A client waits only briefly for a listing before it downloads the NAR instead, so one that many
//! ask for is written once. It lies in a file, so that a slow client holds no memory.

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use narfs_cache::internal::blocking;
use narfs_cache::{Cache, View};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::url::Build;

const KEPT: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// A listing can take many megabytes while it is written.
const PARALLEL_WRITES: usize = 2;

/// A file with no name, and its length.
type Written = (Arc<File>, u64);

#[derive(PartialEq, Eq, Hash)]
struct Key {
    build: Build,
    /// A source's listing may be false, and must not outlast the arrival of the NAR.
    is_verified: bool,
    is_compressed: bool,
}

pub struct Listings {
    kept: Mutex<LruCache<Key, Written>>,
    turns: Arc<Semaphore>,
}

impl Default for Listings {
    fn default() -> Self {
        Self { kept: LruCache::new(KEPT).into(), turns: Semaphore::new(PARALLEL_WRITES).into() }
    }
}

impl Listings {
    /// The listing of a view, plain or in zstd. `None` if JSON cannot spell its names.
    pub async fn of(
        &self,
        cache: &Cache,
        view: View,
        is_compressed: bool,
    ) -> io::Result<Option<Written>> {
        let is_verified = view.unverified_tree().is_none();
        let key = Key { build: Build::of(view.info()), is_verified, is_compressed };
        let kept = || self.kept.lock().get(&key).cloned();
        if let Some(written) = kept() {
            return Ok(Some(written));
        }
        let (cache, turn) = (cache.clone(), self.turns.clone().acquire_owned().await);
        if let Some(written) = kept() {
            return Ok(Some(written));
        }
        let written = blocking(move || {
            let _turn = turn;
            let Some(json) = view.tree().index().to_listing() else { return Ok(None) };
            let bytes = if is_compressed { zstd::bulk::compress(&json, 0)? } else { json };
            let mut file = cache.scratch_file()?;
            file.write_all(&bytes).map(|()| Some((Arc::new(file), bytes.len() as u64)))
        });
        Ok(written.await?.inspect(|it| drop(self.kept.lock().put(key, it.clone()))))
    }
}
