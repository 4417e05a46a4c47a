//! From a wanted path to an open entry.

use std::sync::Arc;

use narfs_store_client::StoreError;

use super::Fetcher;
use super::frames::{Demand, FrameError};
use super::transfer::{Transfer, TransferError};
use crate::failure::{Cause, Failure};
use crate::local::Found;
use crate::policy::admission::Lane;
use crate::resolver::{Beside, Candidate, Search};
use crate::scheduler::Urgency;
use crate::{Entry, View, Wanted};

/// With less than one frame in this many, one stream of the whole NAR is faster than the gaps.
const SPARSEST_COMPLETED: usize = 32;

impl Fetcher {
    pub(super) async fn load_or_download(
        self: &Arc<Self>,
        wanted: &Wanted,
        accepts_listing: bool,
        urgency: &Urgency,
    ) -> Result<View, Failure> {
        let (asked, hash) = (wanted.clone(), wanted.path.hash());
        let stored = self.local.run(move |local| match local.find(&asked) {
            found @ Found::Nothing(_) if accepts_listing => (found, local.find_listing(hash)),
            found => (found, None),
        });
        let (found, listing) = stored.await;
        if let Some(listing) = listing.filter(|listing| wanted.is_described_by(&listing.info)) {
            return Ok(View::Listing(listing));
        }
        let local_failure = match found {
            Found::Usable(entry) if wanted.is_met_by(&entry) => return Ok(View::Entry(entry)),
            Found::Usable(entry) => match self.complete_if_dense(&entry).await {
                Ok(()) => return Ok(View::Entry(entry)),
                Err(FrameError::NeedsWholeNar) => Cause::OnlyAPart.into(),
                Err(FrameError::Failed(failure)) => failure,
            },
            Found::OtherName => return Err(Failure::Absent),
            Found::OtherBuild => Failure::Absent,
            Found::Nothing(refusals) => Failure::Absent.and(refusals),
        };
        if local_failure.lacked_descriptors() {
            return Err(local_failure);
        }
        let mut search = self.resolver.search(hash).with_listings(accepts_listing);
        while let Some(candidate) = search.next().await {
            let info = candidate.info();
            if info.path != wanted.path {
                return Err(Failure::Absent);
            } else if let Some(seen) = wanted.nar_hash.filter(|seen| *seen != info.nar_hash) {
                let cause = format!(
                    "it has another build, with NAR hash {}, where {seen} is in use",
                    info.nar_hash
                );
                search.reject(&candidate, StoreError::permanent(cause));
                // A listing of the old build would hold every later mount to it.
                self.local.run(move |local| local.discard_listing(hash)).await;
                continue;
            }
            if !accepts_listing {
                self.resolver.drop_listing(&candidate.from, hash);
            } else if let Some(listing) = self.listing_of(&candidate).await {
                return Ok(View::Listing(listing));
            }
            self.look_ahead(info, if wanted.in_part { Beside::Tree } else { Beside::Nothing });
            self.guess_references(&candidate);
            if let Some(entry) = self.mend_earlier_build(&candidate, &search, wanted, urgency).await
            {
                return Ok(View::Entry(entry));
            }
            match self.fetch_from(&candidate, &search, wanted, urgency).await {
                Err(TransferError::Abandoned) => return Err(Failure::Abandoned),
                Ok(entry) => return Ok(View::Entry(entry)),
                Err(TransferError::Source(error)) => search.reject(&candidate, error),
                Err(TransferError::Disk(error)) => return Err(self.local.cause(error).into()),
                Err(_) => search.postpone(&candidate),
            }
        }
        Err(match search.failure().and(local_failure.into_causes()) {
            Failure::Absent if wanted.nar_hash.is_some() && self.resolver.is_offline() => {
                Cause::InUseButOffline.into()
            }
            Failure::Absent if wanted.nar_hash.is_some() => Cause::InUseButGone.into(),
            failure => failure,
        })
    }

    pub(super) async fn find(&self, wanted: &Wanted) -> Found {
        let wanted = wanted.clone();
        self.local.run(move |local| local.find(&wanted)).await
    }

    async fn fetch_from(
        self: &Arc<Self>,
        candidate: &Arc<Candidate>,
        search: &Search,
        wanted: &Wanted,
        urgency: &Urgency,
    ) -> Result<Arc<Entry>, TransferError> {
        let mut lane = Lane::Background;
        loop {
            let (permit, claim) = self.admit_and_claim(candidate, lane, urgency).await?;
            let claim = Arc::new(claim);
            // Another process may have fetched the path since we looked.
            let result = match self.find(wanted).await {
                Found::Usable(entry) if wanted.is_met_by(&entry) => Ok(entry),
                found => {
                    let may_keep = !matches!(found, Found::OtherBuild);
                    let transfer = Transfer::new(candidate, permit);
                    let download = self.download(&transfer, &claim, wanted, may_keep);
                    transfer.supervise(search, (lane, self.timeout), download).await
                }
            };
            // Dropping a claim can mean removing a large file.
            self.run(move |_| drop(claim)).await;
            match result {
                Err(TransferError::Requeued) => lane = Lane::Slow,
                result => return result,
            }
        }
    }

    async fn complete_if_dense(self: &Arc<Self>, entry: &Arc<Entry>) -> Result<(), FrameError> {
        let read = entry.clone();
        let present = self.run(move |_| read.partial().and_then(|it| it.present(&read).ok()));
        let present = present.await.unwrap_or_default();
        if present.iter().filter(|it| **it).count() * SPARSEST_COMPLETED < present.len() {
            return Err(FrameError::NeedsWholeNar);
        }
        self.complete(entry).await
    }

    /// Makes a whole entry from a published cache, and fetches only the frames that differ from an
    /// earlier build. `None` if there is none, or that does not work.
    async fn mend_earlier_build(
        self: &Arc<Self>,
        candidate: &Arc<Candidate>,
        search: &Search,
        wanted: &Wanted,
        urgency: &Urgency,
    ) -> Option<Arc<Entry>> {
        let offered =
            candidate.published().filter(|_| !wanted.in_part).map(|_| candidate.clone())?;
        self.local.run(move |local| local.other_builds(offered.info()).pop().map(drop)).await?;
        let in_part = Wanted { in_part: true, in_background: true, ..wanted.clone() };
        let entry = self.fetch_from(candidate, search, &in_part, urgency).await.ok()?;
        self.complete(&entry).await.ok().map(|()| entry)
    }

    async fn complete(self: &Arc<Self>, entry: &Arc<Entry>) -> Result<(), FrameError> {
        self.ensure_frames(entry, vec![0..u64::MAX; 1], Demand::Exact).await?;
        let entry = entry.clone();
        Ok(self.run(move |fetcher| fetcher.check_completed(&entry)).await?)
    }
}
