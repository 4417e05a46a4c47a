//! The bundles that jobs are using.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use narfs_store_client::Meter;
use narfs_types::{PathInfo, StorePath, StorePathHash};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::arrival::{Arrival, NO_ROOM};
use super::open::Bundle;
use super::{BundleError, BundleLocation};
use crate::queue::{Priority, Urgency, Watched};
use crate::runtime::blocking;
use crate::stats::{Activity, Stats};
use crate::supply::Supply;
use crate::{Profile, View};

/// The job waits for its bundle, though the sources could answer it meanwhile.
const PATIENCE: Duration = Duration::from_secs(4);

/// A bundle, once its head has been judged. The inner `None` says that it is of no use.
type Opening = Watched<Option<Option<Arc<Bundle>>>>;

pub struct Bundles {
    supply: Arc<Supply>,
    memory_limit: u64,
    openings: Mutex<Vec<Weak<Opening>>>,
    /// Counts the bytes of their downloads.
    pub meter: Meter,
}

/// Keeps a bundle in use, and its download going, for as long as it lives.
pub struct BundleUse {
    supply: Arc<Supply>,
    opening: Arc<Opening>,
    _download: AbortOnDropHandle<()>,
}

impl BundleUse {
    /// What its job did, as a hint for the same job after an update.
    pub async fn profile(&self) -> Option<Profile> {
        Some(self.opening.until(Clone::clone).await?.profile())
    }

    /// Stops the download, until bytes are wanted of it.
    pub fn pause(&self) {
        self.opening.get().flatten().inspect(|bundle| bundle.pause());
    }
}

impl Drop for BundleUse {
    fn drop(&mut self) {
        if let Some(bundle) = self.opening.change(|it| it.replace(None)).flatten() {
            bundle.give_up();
            let is_its =
                |view: &View| view.unverified_tree().is_some_and(|it| it.source == bundle.name);
            self.supply.local.close_trees(is_its);
        }
    }
}

impl Bundles {
    pub fn new(supply: Arc<Supply>, memory_limit: u64) -> Self {
        Self { supply, memory_limit, openings: Mutex::default(), meter: Meter::default() }
    }

    pub fn add(&self, location: BundleLocation, stats: &Arc<Stats>) -> BundleUse {
        let (supply, opening) = (self.supply.clone(), Arc::new(Opening::default()));
        self.openings.lock().push(Arc::downgrade(&opening));
        // A bundle outranks a listing.
        supply.local.close_trees(|view| matches!(view, View::Listing(_)));
        let opened = open(
            supply.clone(),
            location.clone(),
            self.memory_limit,
            self.meter.part(),
            stats.clone(),
        );
        let slot = opening.clone();
        let download = tokio::spawn(async move {
            let opened =
                opened.await.inspect_err(|it| tracing::warn!("going on without {location}: {it}"));
            let (bundle, _download) = opened.ok().unzip();
            slot.change(|slot| _ = slot.get_or_insert(bundle));
            std::future::pending().await
        });
        BundleUse { supply, opening, _download: AbortOnDropHandle::new(download) }
    }

    /// Whether a job has named one, even one that is of no use.
    pub fn are_in_use(&self) -> bool {
        !self.openings().is_empty()
    }

    fn openings(&self) -> Vec<Arc<Opening>> {
        let mut openings = self.openings.lock();
        openings.retain(|opening| opening.strong_count() > 0);
        openings.iter().filter_map(Weak::upgrade).collect()
    }

    async fn opened(&self) -> Vec<Arc<Bundle>> {
        let mut bundles = Vec::new();
        for opening in self.openings() {
            bundles.extend(opening.until(Clone::clone).await);
        }
        bundles
    }

    pub async fn info(&self, hash: StorePathHash) -> Option<PathInfo> {
        self.opened().await.iter().find_map(|bundle| bundle.info(hash).cloned())
    }

    /// Whether the job of one of them found that no source had this path.
    pub async fn have_as_absent(&self, path: &StorePath) -> bool {
        self.opened().await.iter().any(|bundle| bundle.has_as_absent(path))
    }

    /// The tree of the first of them whose info of a path `fits`.
    pub async fn tree(
        &self,
        hash: StorePathHash,
        fits: impl Fn(&PathInfo) -> bool,
    ) -> Option<View> {
        let bundles = self.opened().await;
        bundles.iter().find(|bundle| bundle.info(hash).is_some_and(&fits))?.tree(hash).await
    }

    /// Bytes of a build's NAR, if they are in memory. Never waits.
    pub fn read_now(&self, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        self.openings().iter().find_map(|it| it.get()??.read_now(info, range.clone()))
    }

    /// The same, once they have arrived. They are for a program to read, and never part of a NAR.
    pub async fn read(&self, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        for bundle in self.opened().await {
            if let Some(bytes) = bundle.read(info, range.clone()).await {
                return Some(bytes);
            }
        }
        None
    }
}

async fn open(
    supply: Arc<Supply>,
    location: BundleLocation,
    memory_limit: u64,
    meter: Meter,
    stats: Arc<Stats>,
) -> Result<(Arc<Bundle>, Option<AbortOnDropHandle<()>>), BundleError> {
    let (name, own) = (location.to_string(), supply.clone());
    let arrival = blocking(move || match location {
        BundleLocation::File(file) => io::Result::Ok((Arrival::of_file(File::open(file)?)?, None)),
        BundleLocation::Remote(remote) => {
            let file = own.local.scratch_file().or_else(|_| tempfile::tempfile())?;
            let loan = own.local.lend(&file, 0, &Urgency::new(Priority::Likely))?;
            let (timeout, shown) =
                (own.sources.timeout, stats.begin(Activity::Arrival(meter.clone())));
            let (arrival, download) =
                Arrival::of_download(remote, (file, Some(loan)), timeout, meter, shown);
            Ok((arrival, Some(download)))
        }
    });
    let (arrival, download) = arrival.await?;
    let (is_remote, is_online) = (download.is_some(), !supply.sources.is_offline());
    if is_remote && is_online {
        let silent = |_| io::Error::other(format!("it has sent nothing in {PATIENCE:?}"));
        tokio::time::timeout(PATIENCE, arrival.wait_for(1)).await.map_err(silent)??;
    }
    let bundle = Arc::new(
        Bundle::open(supply.clone(), name, arrival.clone(), is_remote, memory_limit).await?,
    );
    // Offline there is nothing else that could use the room.
    let len = bundle.file_len();
    if is_remote && is_online && !blocking(move || arrival.has_room_for(len)).await {
        return Err(io::Error::other(NO_ROOM).into());
    }
    bundle.resume();
    if !is_remote {
        // A local file costs no download, so it is unpacked while the job is still starting.
        bundle.unpack_ahead();
    }
    Ok((bundle, download))
}
