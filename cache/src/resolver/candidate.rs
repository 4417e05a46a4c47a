use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use narfs_store_client::{FileAccess, Offer, Route, SignedIndex};
use narfs_types::{Grounds, NarInfo, PathInfo};

use super::TrackedSource;
use super::indexes::ReadyIndex;

/// An offer that the trust policy accepts. Its NAR is not verified yet.
pub struct Candidate {
    pub from: Arc<TrackedSource>,
    pub route: Route,
    pub offer: Offer,
    pub grounds: Grounds,
    /// Held while its listing is taken and kept.
    pub listing_turn: tokio::sync::Mutex<()>,
    /// Whether its listing has been taken, so that a guess need not fetch it again.
    pub(super) has_given_listing: AtomicBool,
    pub(super) has_given_index: AtomicBool,
    /// Its index, between being fetched ahead and being used.
    pub(super) index: tokio::sync::Mutex<Option<ReadyIndex>>,
}

impl Candidate {
    pub fn info(&self) -> &PathInfo {
        self.offer.info()
    }

    pub fn has_index_ready(&self) -> bool {
        self.index.try_lock().is_ok_and(|index| index.is_some())
    }

    /// The bytes that its whole NAR takes on the link, as far as the source says.
    pub fn download_size(&self) -> u64 {
        let stated =
            if let Offer::NarInfo(narinfo) = &self.offer { narinfo.file_size } else { None };
        stated.unwrap_or(self.info().nar_size)
    }

    /// Its source's files and its narinfo, if that names an index.
    pub fn published(&self) -> Option<(&dyn FileAccess, &NarInfo)> {
        let Offer::NarInfo(narinfo) = &self.offer else { return None };
        SignedIndex::url_in(narinfo).and(self.from.source.file_access()).zip(Some(narinfo))
    }
}
