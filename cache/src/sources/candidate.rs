use narfs_store_client::{BinaryCache, Offer, Route, SignedIndex};
use narfs_types::{Grounds, NarInfo, PathInfo};

/// An offer that the trust policy accepts. Its NAR is not verified yet.
pub struct Candidate {
    pub route: Route,
    pub offer: Offer,
    pub grounds: Grounds,
    /// Its index, between being fetched ahead and being used.
    pub(super) index: tokio::sync::Mutex<Option<SignedIndex>>,
}

impl Candidate {
    pub fn info(&self) -> &PathInfo {
        self.offer.info()
    }

    pub fn has_index_ready(&self) -> bool {
        self.index.try_lock().is_ok_and(|index| index.is_some())
    }

    /// Its cache and its narinfo, if that names an index.
    pub fn published(&self) -> Option<(&BinaryCache, &NarInfo)> {
        let Offer::NarInfo(narinfo) = &self.offer else { return None };
        SignedIndex::url_in(narinfo).and(self.route.source.binary_cache()).zip(Some(narinfo))
    }
}
