//! Trees that no trusted hash covers.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use narfs_nar::Index;
use narfs_types::PathInfo;

use crate::policy::listings::MAX_AGE;
use crate::runs::Runs;
use crate::runtime::wall_time;
use crate::{Listings, Tree, TreeDigest};

/// Reads are recorded in whole pages of the NAR, and so bring this much of the files beside them.
const NEIGHBOURS_BYTES: u64 = 2 * 4096;

/// The unverified tree of a path whose info is trusted.
#[derive(Debug)]
pub struct Outline {
    pub info: PathInfo,
    pub tree: Tree,
    pub digest: TreeDigest,
    /// Whether this process has no more reason to ask if a source still has this build.
    is_current: AtomicBool,
}

impl Outline {
    pub fn new(info: PathInfo, index: Index, is_detailed: bool, source: &str) -> Self {
        let digest = TreeDigest::of(&index, is_detailed, source);
        Self { info, tree: Tree::new(index), digest, is_current: false.into() }
    }

    pub fn is_current(&self) -> bool {
        self.is_current.load(Ordering::Relaxed)
    }

    pub fn set_current(&self) {
        self.is_current.store(true, Ordering::Relaxed);
    }
}

/// The unsigned tree of a path whose info is trusted.
#[derive(Debug)]
pub struct Listing {
    pub(crate) outline: Outline,
    pub(crate) mode: Listings,
    /// The bytes that the path's NAR takes on the link.
    pub(crate) download_size: u64,
    /// When its source was last asked about the path. Offline it does not age.
    pub(crate) asked_at: Mutex<Option<SystemTime>>,
}

impl Listing {
    pub(crate) fn is_too_old(&self) -> bool {
        lock(&self.asked_at).is_some_and(is_too_old)
    }

    pub(crate) fn renew_for(&self, time: Duration) {
        *lock(&self.asked_at) = Some(wall_time() - MAX_AGE.saturating_sub(time));
    }
}

/// A time in the future says nothing of age.
pub fn is_too_old(asked_at: SystemTime) -> bool {
    let age = wall_time().duration_since(asked_at);
    age.unwrap_or_else(|ahead| ahead.duration()) > MAX_AGE
}

/// The tree of a path in a bundle, which also has those of its bytes that the job read.
#[derive(Debug)]
pub struct BundledPath {
    pub(crate) outline: Outline,
    /// The bytes of the NAR that the bundle has.
    pub(crate) covered: Runs,
}

impl BundledPath {
    /// How many of these bytes of the NAR the bundle lacks.
    pub(crate) fn lacking(&self, range: Range<u64>) -> u64 {
        self.covered.missing(range).iter().map(|gap| gap.end - gap.start).sum()
    }

    pub(crate) fn has_part_of(&self, file: Range<u64>) -> bool {
        let (len, lacking) = (file.end - file.start, self.lacking(file));
        lacking == 0 || len - lacking > NEIGHBOURS_BYTES
    }
}

/// `Listing` is public, and parking_lot's locks would cost it `RefUnwindSafe`.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
