//! Taking a path's listing in place of its NAR.

use std::sync::Arc;

use super::Fetcher;
use crate::disk::{ListedAs, StoredListing};
use crate::resolver::{Beside, Candidate};
use crate::{Listing, Listings};

impl Fetcher {
    /// Keeps an offer's info in the background, with its listing if it has one.
    pub fn keep_offer(self: &Arc<Self>, candidate: Arc<Candidate>) {
        let (fetcher, hash) = (self.clone(), candidate.info().path.hash());
        self.resolver.ask_ahead(hash, Beside::Index);
        self.unfinished.spawn(async move {
            if fetcher.listing_of(&candidate).await.is_none() {
                let stored = candidate.to_stored(None);
                fetcher.local.run(move |local| local.keep_info(stored)).await;
            }
        });
    }

    /// Fetches and keeps the listing of an accepted offer, if it has one that can be used.
    pub(super) async fn listing_of(
        self: &Arc<Self>,
        candidate: &Arc<Candidate>,
    ) -> Option<Arc<Listing>> {
        // Whoever comes second finds what the first has kept.
        let _only_taker = candidate.listing_turn.lock().await;
        if let Some(listing) = self.local.peek_listing(candidate.info().path.hash()) {
            return (listing.info == *candidate.info()).then_some(listing);
        }
        let file = self.resolver.take_listing(candidate).await?;
        let (candidate, _turn) = (candidate.clone(), self.listing_decoders.acquire().await);
        self.run(move |fetcher| {
            let (info, from) = (candidate.info(), &candidate.from);
            if fetcher.local.are_listings_false(from.name()) {
                from.note_false_listing();
                return None;
            }
            let tree = file.decode(info.nar_size).inspect_err(|error| {
                tracing::debug!(
                    "the listing of {} in {} is of no use: {error}",
                    info.path,
                    from.name()
                )
            });
            from.note_listing(tree.is_ok());
            let listed_as = ListedAs {
                default_mode: Listings::default_for(&*from.source),
                download_size: candidate.download_size(),
            };
            fetcher.local.keep_listing(candidate.to_stored(Some(listed_as)), Some(tree.ok()?))
        })
        .await
    }
}

impl Candidate {
    pub(super) fn to_stored(&self, tree: Option<ListedAs>) -> StoredListing {
        let (info, source) = (self.info().clone(), self.from.name().to_owned());
        StoredListing { info, grounds: self.grounds, source, tree }
    }
}
