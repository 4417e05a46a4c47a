use std::sync::Arc;
use std::time::Instant;

use narfs_store_client::{FileAccess, Offer, Route, SignedIndex};
use narfs_types::{Grounds, NarInfo, PathInfo};

use super::TrackedSource;

/// An offer that the trust policy accepts. Its NAR is not verified yet.
#[derive(Clone)]
pub struct Candidate {
    pub from: Arc<TrackedSource>,
    pub route: Route,
    pub offer: Offer,
    pub grounds: Grounds,
    pub(super) offered_at: Instant,
}

impl Candidate {
    pub fn info(&self) -> &PathInfo {
        self.offer.info()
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

    /// Whether anything less than the whole NAR will do. Only its content vouches for a path that
    /// has just an address.
    pub fn is_worth_a_tree_alone(&self) -> bool {
        self.grounds != Grounds::ContentAddress
            && self.download_size() > crate::policy::listings::MAX_FETCHED_WHOLE
    }

    pub(super) fn offers_the_same_as(&self, other: &Self) -> bool {
        let is_same = match (&self.offer, &other.offer) {
            (Offer::NarInfo(own), Offer::NarInfo(others)) => own == others,
            _ => self.info() == other.info(),
        };
        is_same && self.from.id == other.from.id
    }
}
