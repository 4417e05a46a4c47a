//! The demand path. It answers what is asked about a path, and never guesses.
//!
//! Each step tries what is at hand, and then joins or starts the work in the path's record. A read
//! goes through the steps in the order of this file: [`tree`](Paths::tree), then
//! [`view_for`](Paths::view_for), which may need the [`entry`](Paths::entry), then
//! [`read`](Paths::read).

pub mod frames;
mod record;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use narfs_store_client::NarFile;
use narfs_types::{NarHash, PathInfo, StorePath, StorePathHash};

use crate::failure::{Cause, Failure};
use crate::folder::{Found, LocalStore};
use crate::policy::listings::{MAX_AGE, MAX_AGE_AFTER_A_FAILURE};
use crate::queue::{Flight, Requester};
use crate::runtime::blocking;
use crate::sources::{Candidate, Sources};
use crate::supply::bundle::Bundles;
use crate::supply::entry::{self, IndexUse};
use crate::supply::frames::FrameError;
use crate::supply::{Supply, listings};
use crate::{Entry, Question, TreeDigest, View, Wanted};
use frames::Checks;
use record::Records;

/// With less than one frame in this many, one stream of the whole NAR is faster than the gaps.
const SPARSEST_COMPLETED: usize = 32;
/// A disk that damages each new copy too will not get better.
const MAX_REPAIRS: usize = 2;
const EVERYTHING: &[Range<u64>] = std::slice::from_ref(&(0..u64::MAX));

pub struct Paths {
    pub supply: Arc<Supply>,
    pub bundles: Bundles,
    pub checks: Checks,
    records: Records,
}

/// What programs have been shown of a path.
pub struct Shown<'a> {
    /// The path.
    pub path: &'a StorePath,
    /// The build.
    pub nar_hash: NarHash,
    /// The tree that they were shown, unless it has been verified.
    pub unverified: Option<&'a TreeDigest>,
    /// Whether they have read nothing, so that another build would do.
    pub may_change: bool,
}

/// A stored info of a path that has no entry, and whether it is still fresh.
pub type StoredInfo = Option<(Box<PathInfo>, bool)>;

impl Paths {
    pub fn new(supply: Arc<Supply>, bundle_bytes: u64) -> Self {
        let bundles = Bundles::new(supply.clone(), bundle_bytes);
        Self { supply, bundles, checks: Checks::default(), records: Records::default() }
    }

    pub fn local(&self) -> &Arc<LocalStore> {
        &self.supply.local
    }

    pub fn sources(&self) -> &Arc<Sources> {
        &self.supply.sources
    }

    /// The path's tree: one that is at hand, else a source's listing, else that of its entry.
    pub async fn tree(&self, wanted: &Wanted, by: &Requester) -> Result<View, Failure> {
        let view = match self.tree_at_hand(wanted).await {
            Some(view) if !view.is_too_old() || self.still_holds(&view, by).await => Some(view),
            _ => self.listing(&wanted.path, by).await?,
        };
        match view {
            Some(view) if view.info().path != wanted.path => Err(Failure::Absent),
            Some(view) if wanted.is_described_by(view.info()) => Ok(view),
            _ => self.entry(wanted, by).await.map(View::Entry),
        }
    }

    /// The order of precedence: an entry, then a bundle, then a stored listing.
    async fn tree_at_hand(&self, wanted: &Wanted) -> Option<View> {
        let hash = wanted.path.hash();
        if let Some(view) = self.local().peek_tree(hash).filter(|it| wanted.is_answered_by(it)) {
            return Some(view);
        }
        let (supply, asked, has_bundles) =
            (self.supply.clone(), wanted.clone(), self.bundles.are_in_use());
        let stored = blocking(move || stored_tree(&supply, &asked, !has_bundles)).await;
        if stored.is_some() || !has_bundles {
            return stored;
        } else if let Some(view) = self.bundles.tree(hash, |it| wanted.is_described_by(it)).await {
            return Some(view);
        }
        let (supply, asked) = (self.supply.clone(), wanted.clone());
        blocking(move || stored_tree(&supply, &asked, true)).await
    }

    /// The listing under a path's hash, whatever its name. `None` if the entry is the way to go.
    pub async fn listing(&self, path: &StorePath, by: &Requester) -> Result<Option<View>, Failure> {
        let hash = path.hash();
        let may_have_one =
            self.sources().all().iter().any(|it| listings::is_worth_asking(&self.supply, it));
        // An entry that was not at hand is refused or damaged, and its cause must be told.
        if !may_have_one || self.local().run(move |local| local.contains(hash)).await {
            return Ok(None);
        }
        loop {
            let start = || Flight::start(by, |by| listings::fetch(self.supply.clone(), hash, by));
            let (flight, is_own) = self.records.join_or_start(path, |it| &mut it.listing, start);
            match flight.join(&by.urgency).await {
                Some(outcome) if outcome.is_ok() || flight.speaks_for(by) => return outcome,
                _ if is_own => return Err(Failure::Abandoned),
                _ => {}
            }
        }
    }

    /// Asks the sources whether an unverified tree is still of the build that they have. If they
    /// fail, it is the best that is known.
    async fn still_holds(&self, view: &View, by: &Requester) -> bool {
        let (holds, lasts) = match self.offer(view.info().path.hash(), by).await {
            Ok(offer) => (offer.info().nar_hash == view.info().nar_hash, MAX_AGE),
            // A bundle is a source of its own.
            Err(Failure::Absent) => (matches!(view, View::Bundled(_)), MAX_AGE),
            Err(_) => (true, MAX_AGE_AFTER_A_FAILURE),
        };
        if holds && !by.is_guess() {
            view.set_current_for(lasts);
        }
        holds
    }

    /// A view that answers a question about a node of what was shown, or else one of another build.
    pub async fn view_for(
        &self,
        shown: &Shown<'_>,
        node: u32,
        question: &Question,
        by: &Requester,
    ) -> Result<View, Failure> {
        let wanted = Wanted::in_part(shown.path, Some(shown.nar_hash));
        let may_be_unverified = shown.unverified.is_some() && *question != Question::Contents;
        let view = if may_be_unverified { self.tree_at_hand(&wanted).await } else { None };
        if let Some(view) = view.filter(|view| view.unverified_tree() == shown.unverified)
            && view.answers(node, question)
            && !(shown.may_change
                && view.is_in_doubt(node, question)
                && !self.still_holds(&view, by).await)
        {
            return Ok(view);
        }
        let failure = match self.entry(&wanted, by).await {
            Ok(entry) => return Ok(View::Entry(entry)),
            Err(failure) => failure,
        };
        match failure {
            _ if shown.may_change && failure.met_other_build() => {
                self.entry(&Wanted::in_part(shown.path, None), by).await.map(View::Entry)
            }
            Failure::Absent
                if shown.may_change
                    && !self.sources().is_offline()
                    && self.bundles.info(shown.path.hash()).await.is_none() =>
            {
                Err(Failure::Absent)
            }
            failure => Err(self.of_a_build_in_use(failure)),
        }
    }

    /// A build that has been seen was there once, and so is never absent.
    pub fn of_a_build_in_use(&self, failure: Failure) -> Failure {
        match failure {
            Failure::Absent if self.sources().is_offline() => Cause::InUseButOffline.into(),
            Failure::Absent => Cause::InUseButGone.into(),
            failure => failure,
        }
    }

    /// The path's entry: from memory, from the folder, or from the first source that delivers.
    pub async fn entry(&self, wanted: &Wanted, by: &Requester) -> Result<Arc<Entry>, Failure> {
        let index_use = match wanted.in_part {
            true => IndexUse::Always,
            false if by.is_guess() => IndexUse::Never,
            false => IndexUse::ForReuse,
        };
        let mut entry = self.any_entry(wanted, index_use, by).await?;
        if !wanted.is_met_by(&entry)
            && let Err(failure) = self.complete(&entry, by).await
        {
            let whole = self.download(wanted, IndexUse::Never, by).await;
            if let Err(failure) = &whole {
                self.drop_if_gone(&entry, failure, by).await;
            }
            entry = whole.map_err(|it| it.and(failure.into_causes()))?;
        }
        if !by.is_guess() {
            self.local().note_demand(wanted.path.hash(), wanted.in_part && !wanted.in_background);
        }
        Ok(entry)
    }

    /// An entry of the wanted build, which may be partial.
    async fn any_entry(
        &self,
        wanted: &Wanted,
        index_use: IndexUse,
        by: &Requester,
    ) -> Result<Arc<Entry>, Failure> {
        let open = self.local().peek(&wanted.path, wanted.nar_hash);
        if let Some(entry) = open.filter(|entry| wanted.is_met_by(entry)) {
            return Ok(entry);
        }
        let (asked, hash) = (wanted.clone(), wanted.path.hash());
        let refusals = match self.local().run(move |local| local.find(&asked)).await {
            Found::Usable(entry) => return Ok(entry),
            Found::OtherName => return Err(Failure::Absent),
            Found::OtherBuild(cause) => vec![cause],
            Found::Nothing(refusals) => refusals,
        };
        match self.download(wanted, index_use, by).await.map_err(|it| it.and(refusals)) {
            Err(Failure::Absent) if self.sources().is_offline() => {
                let (supply, path) = (self.supply.clone(), wanted.path.clone());
                Err(blocking(move || match listings::stored_info(&supply, hash) {
                    Ok(Some((info, _))) if info.path == path => Cause::OnlyKnownOffline.into(),
                    Ok(_) if supply.local.was_damaged(hash) => Cause::DamagedOffline.into(),
                    Ok(_) => Failure::Absent,
                    Err(error) => Cause::from(error).into(),
                })
                .await)
            }
            result => result,
        }
    }

    /// A path has one download at a time. A caller whom that one does not satisfy starts the next.
    async fn download(
        &self,
        wanted: &Wanted,
        index_use: IndexUse,
        by: &Requester,
    ) -> Result<Arc<Entry>, Failure> {
        loop {
            let fetch = |by| {
                let (supply, wanted) = (self.supply.clone(), wanted.clone());
                async move { (wanted.clone(), entry::fetch(supply, wanted, index_use, by).await) }
            };
            let start = || Flight::start(by, fetch);
            let (flight, is_own) =
                self.records.join_or_start(&wanted.path, |it| &mut it.entry, start);
            let asks_no_more = |other: &Wanted| {
                other.nar_hash.is_none_or(|it| Some(it) == wanted.nar_hash)
                    && (other.in_part || !wanted.in_part)
            };
            match flight.join(&by.urgency).await {
                Some((_, outcome)) if is_own => return outcome,
                None if is_own => return Err(Failure::Abandoned),
                Some((_, Ok(entry))) if wanted.is_met_by(&entry) => return Ok(entry),
                // A guess fills the holes, since a demand may be fetching some of them already.
                Some((_, Ok(entry))) if by.is_guess() && wanted.is_described_by(entry.info()) => {
                    return Ok(entry);
                }
                Some((other, Err(failure @ Failure::Failed(_))))
                    if flight.speaks_for(by) && asks_no_more(&other) =>
                {
                    return Err(failure);
                }
                _ => {}
            }
        }
    }

    /// Fetches the frames that a partial entry lacks, unless its whole NAR is the quicker way.
    async fn complete(&self, entry: &Arc<Entry>, by: &Requester) -> Result<(), Failure> {
        let own = entry.clone();
        let is_worth_it = self.local().run(move |local| {
            let present = own.partial().and_then(|it| it.present(&own).ok()).unwrap_or_default();
            present.iter().filter(|it| **it).count() * SPARSEST_COMPLETED >= present.len()
                || !local.other_builds(own.info()).is_empty()
        });
        if !by.is_guess() && !is_worth_it.await {
            return Err(Cause::OnlyAPart.into());
        }
        frames::ensure(self, entry, EVERYTHING, by).await.map_err(|error| match error {
            FrameError::NeedsWholeNar => Cause::OnlyAPart.into(),
            FrameError::Failed(failure) => failure,
        })?;
        let own = entry.clone();
        self.local()
            .run(move |local| frames::check(local, &own))
            .await
            .map_err(|it| Cause::from(it).into())
    }

    /// The entry that has these bytes of the NAR: this one, with its holes filled, or a whole one.
    pub async fn with_bytes(
        &self,
        entry: Arc<Entry>,
        ranges: &[Range<u64>],
        by: &Requester,
    ) -> Result<Arc<Entry>, Failure> {
        if entry.partial().is_none() || ranges.is_empty() {
            return Ok(entry);
        }
        match frames::ensure(self, &entry, ranges, by).await {
            Ok(()) => self.checks.start_if_complete(self, &entry),
            Err(FrameError::Failed(failure)) => return Err(failure),
            Err(FrameError::NeedsWholeNar) => {
                let whole =
                    self.download(&Wanted::build_of(entry.info()), IndexUse::Never, by).await;
                if let Err(failure) = &whole {
                    self.drop_if_gone(&entry, failure, by).await;
                }
                return whole.map_err(|failure| self.of_a_build_in_use(failure));
            }
        }
        Ok(entry)
    }

    /// A partial entry of a build that no source has any more would fail every later job too.
    async fn drop_if_gone(&self, entry: &Entry, failure: &Failure, by: &Requester) {
        if failure.shows_build_gone() && !by.is_guess() && !self.sources().is_offline() {
            let wanted = Wanted::build_of(entry.info());
            let drop_it = move |local: &LocalStore| match local.find_without_repair(&wanted) {
                // If it stays, the next read of a hole comes here again.
                Found::Usable(it) if it.partial().is_some() => {
                    _ = local.discard(wanted.path.hash())
                }
                _ => {}
            };
            self.local().run(drop_it).await;
        }
    }

    /// Bytes of a view's NAR, from a bundle or else from the entry. `None` if the view is no entry,
    /// and no bundle gives them.
    pub async fn read(
        &self,
        view: &View,
        range: Range<u64>,
        by: &Requester,
    ) -> Result<Option<Bytes>, Failure> {
        // A whole entry that is damaged is fetched again, since a bundle never outranks it.
        if !matches!(view, View::Entry(entry) if entry.partial().is_none())
            && let Some(bytes) = self.bundles.read(view.info(), range.clone()).await
        {
            return Ok(Some(bytes));
        }
        let View::Entry(entry) = view else { return Ok(None) };
        self.read_entry(&mut entry.clone(), range, by).await.map(Some)
    }

    /// Bytes of an entry's NAR. If it is damaged, `entry` is replaced by the same build.
    pub async fn read_entry(
        &self,
        entry: &mut Arc<Entry>,
        range: Range<u64>,
        by: &Requester,
    ) -> Result<Bytes, Failure> {
        let (offset, len) = (range.start, range.end.saturating_sub(range.start) as usize);
        let mut repairs = 0..MAX_REPAIRS;
        loop {
            *entry = self.with_bytes(entry.clone(), std::slice::from_ref(&range), by).await?;
            let own = entry.clone();
            let read = self.local().run(move |local| {
                own.read_at(offset, len).inspect_err(|error| local.drop_damaged(&own, error))
            });
            match read.await {
                Ok(bytes) => {
                    entry.count_served(bytes.len());
                    return Ok(bytes);
                }
                Err(error) if repairs.next().is_none() => return Err(Cause::from(error).into()),
                Err(_) => {}
            }
            let same_build =
                Wanted { in_part: entry.partial().is_some(), ..Wanted::build_of(entry.info()) };
            *entry = self.entry(&same_build, by).await.map_err(|it| self.of_a_build_in_use(it))?;
        }
    }

    /// The info from an entry or a bundle. Otherwise, the cause for each entry that was refused, and
    /// what is stored of the path.
    pub async fn known_info(
        &self,
        hash: StorePathHash,
    ) -> Result<PathInfo, (Vec<Cause>, StoredInfo)> {
        if let Some(info) = self.local().peek_info(hash) {
            return Ok(info);
        }
        let supply = self.supply.clone();
        match blocking(move || stored_info(&supply, hash)).await {
            Err(unknown) => self.bundles.info(hash).await.ok_or(unknown),
            known => known,
        }
    }

    /// The first offer of a source.
    pub async fn offer(
        &self,
        hash: StorePathHash,
        by: &Requester,
    ) -> Result<Arc<Candidate>, Failure> {
        listings::offer(&self.supply, hash, by).await
    }
}

/// The tree of a sound and trusted entry, or else of a stored listing. Blocks.
pub fn stored_tree(supply: &Supply, wanted: &Wanted, with_listing: bool) -> Option<View> {
    let view = match supply.local.find_without_repair(wanted) {
        Found::Usable(entry) => View::Entry(entry),
        Found::Nothing(refusals) if with_listing && refusals.is_empty() => {
            listings::stored(supply, wanted.path.hash())?
        }
        _ => return None,
    };
    // A listing under another name shows that this one is absent.
    (wanted.is_answered_by(&view) || view.info().path != wanted.path).then_some(view)
}

/// What [`known_info`](Paths::known_info) gives, from the folder alone. Blocks.
pub fn stored_info(
    supply: &Supply,
    hash: StorePathHash,
) -> Result<PathInfo, (Vec<Cause>, StoredInfo)> {
    let stored = || {
        listings::stored_info(supply, hash).ok()?.map(|(info, is_fresh)| (info.into(), is_fresh))
    };
    supply.local.trusted_info(hash).map_err(|refusals| (refusals, stored()))
}
