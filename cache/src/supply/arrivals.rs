//! The NARs that are on their way into the folder, for a reader who verifies them itself.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use narfs_types::{NarHash, PathInfo, StorePathHash};

use crate::queue::Watched;
use crate::runtime::blocking;

#[derive(Default)]
pub struct Arrivals {
    /// Each arrival takes a descriptor, so there are none unless someone may read them.
    is_followed: AtomicBool,
    all: Watched<HashMap<(StorePathHash, NarHash), Weak<Arrival>>>,
}

/// One attempt to download a NAR.
pub struct Arrival {
    file: File,
    progress: Watched<Progress>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Written(u64),
    Verified,
    Failed,
}

/// The download's side of an arrival. Dropping it before [`verified`](Self::verified) fails it.
pub struct ArrivalWriter(Arc<Arrival>);

impl Arrivals {
    pub fn follow(&self) {
        self.is_followed.store(true, Ordering::Relaxed);
    }

    /// Announces a download whose NAR will lie at the start of `file`.
    pub fn begin(&self, info: &PathInfo, file: &File) -> io::Result<Option<ArrivalWriter>> {
        if !self.is_followed.load(Ordering::Relaxed) {
            return Ok(None);
        }
        let progress = Watched::new(Progress::Written(0));
        let arrival = Arc::new(Arrival { file: file.try_clone()?, progress });
        self.all.change(|all| {
            all.retain(|_, it| it.strong_count() > 0);
            all.insert((info.path.hash(), info.nar_hash), Arc::downgrade(&arrival));
        });
        Ok(Some(ArrivalWriter(arrival)))
    }

    /// Waits until a download of this build is under way.
    pub async fn of(&self, info: &PathInfo) -> Arc<Arrival> {
        let key = (info.path.hash(), info.nar_hash);
        self.all.until(|all| all.get(&key)?.upgrade().filter(|it| !it.has_failed())).await
    }
}

impl Arrival {
    pub fn has_failed(&self) -> bool {
        self.progress.get() == Progress::Failed
    }

    /// The start of `range`, as soon as any of it is there. `None` if the download has failed.
    pub async fn read(self: &Arc<Self>, range: Range<u64>) -> Option<Bytes> {
        let end = self.progress.until(|progress| match *progress {
            Progress::Written(len) => (len > range.start).then_some(Some(len.min(range.end))),
            Progress::Verified => Some(Some(range.end)),
            Progress::Failed => Some(None),
        });
        let (this, len) = (self.clone(), end.await? - range.start);
        let bytes = blocking(move || {
            let mut bytes = vec![0; len as usize];
            this.file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
        });
        // The next attempt writes to the same file.
        bytes.await.ok().filter(|_| !self.has_failed()).map(Bytes::from)
    }
}

impl ArrivalWriter {
    pub fn wrote(&self, bytes: usize) {
        self.0.progress.change(|progress| {
            if let Progress::Written(len) = progress {
                *len += bytes as u64;
            }
        });
    }

    pub fn verified(self) {
        self.0.progress.change(|progress| *progress = Progress::Verified);
    }
}

impl Drop for ArrivalWriter {
    fn drop(&mut self) {
        self.0.progress.change(|progress| {
            if *progress != Progress::Verified {
                *progress = Progress::Failed;
            }
        });
    }
}
