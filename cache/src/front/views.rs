//! Looking into a path without its NAR.

use std::sync::Arc;

use narfs_nar::NodeKind;
use narfs_types::{NarHash, StorePath, StorePathHash};

use crate::failure::Cause;
use crate::local::Found;
use crate::policy::prediction::holds_code;
use crate::resolver::Beside;
use crate::{Cache, Entry, FetchError, TreeDigest, View, Wanted};

impl Cache {
    /// The entry of a path, or else the bundle's view of it, or its listing if that spares a download.
    pub async fn look_up(&self, wanted: Wanted) -> Result<View, FetchError> {
        let (is_waited_for, path) = (!wanted.in_background, wanted.path.clone());
        if is_waited_for {
            self.note_reached([path.clone()]);
        }
        let view = match self.look_in_bundle(&wanted).await {
            Some(view) => view,
            None => match self.fetcher.look_up(wanted).await {
                Ok(view) => view,
                Err(error) => return Err(self.doubt_absence(&path, error).await),
            },
        };
        if is_waited_for {
            self.count_listing(&view);
        }
        Ok(view)
    }

    /// What [`look_up`](Self::look_up) gives a program, if that is open already. Never waits.
    pub fn look_up_now(&self, wanted: &Wanted) -> Option<View> {
        let listing = || {
            let listing = self.local.peek_listing(wanted.path.hash())?;
            // A bundle outranks a listing.
            (!self.bundle.is_in_use() && wanted.is_described_by(&listing.info)).then_some(listing)
        };
        let entry = self.peek(&wanted.path, wanted.nar_hash);
        let view = entry.map(View::Entry).or_else(|| listing().map(View::Listing))?;
        Some(self.note_lookup(view))
    }

    /// The same, if the folder has it or the bundle has unpacked it. Blocks.
    pub fn look_up_stored(&self, wanted: &Wanted) -> Option<View> {
        let hash = wanted.path.hash();
        let view = match self.local.find_without_repair(wanted) {
            Found::Usable(entry) => {
                self.local.note_use(hash);
                View::Entry(entry)
            }
            Found::Nothing(refusals) if refusals.is_empty() => self.stored_tree(hash)?,
            _ => return None,
        };
        wanted.is_described_by(view.info()).then(|| self.note_lookup(view))
    }

    /// Blocks.
    fn stored_tree(&self, hash: StorePathHash) -> Option<View> {
        if self.bundle.is_in_use() {
            return self.bundle.peek()?.peek(hash).map(View::Bundled);
        }
        let read = || (!self.fetcher.is_expected(hash)).then(|| self.local.find_listing(hash))?;
        self.local.peek_listing(hash).or_else(read).map(View::Listing)
    }

    fn note_lookup(&self, view: View) -> View {
        self.note_reached([view.info().path.clone()]);
        self.count_listing(&view);
        view
    }

    fn count_listing(&self, view: &View) {
        if let View::Listing(listing) = view {
            self.stats.note_listing(listing.info.path.hash(), listing.download_size);
        }
    }

    /// Whatever is open of one build of a path. Never waits.
    pub fn peek_view(&self, path: &StorePath, nar_hash: NarHash) -> Option<View> {
        let unverified = || self.peek_unverified(path).filter(|it| it.info().nar_hash == nar_hash);
        self.peek(path, Some(nar_hash)).map(View::Entry).or_else(unverified)
    }

    /// The same, for whichever build is open.
    pub fn peek_any_view(&self, path: &StorePath) -> Option<View> {
        self.local.peek(path, None).map(View::Entry).or_else(|| self.peek_unverified(path))
    }

    fn peek_unverified(&self, path: &StorePath) -> Option<View> {
        let bundled = self.bundle.peek().and_then(|bundle| bundle.peek(path.hash()));
        bundled
            .map(View::Bundled)
            .or_else(|| self.local.peek_listing(path.hash()).map(View::Listing))
    }

    /// Whether an entry has the tree that was shown before it arrived. Blocks.
    ///
    /// If it has not, the listings of that source are used no more.
    pub fn confirm(&self, shown: &TreeDigest, entry: &Entry) -> bool {
        let is_true = shown.describes(entry.index());
        if !is_true {
            self.local.mark_listings_false(&shown.source);
        }
        is_true
    }

    /// Logs and returns the error for a path whose tree was not [confirmed](Self::confirm).
    pub fn report_false_tree(&self, path: &StorePath, shown: &TreeDigest) -> FetchError {
        self.stats.report(path, Cause::FalseListing(shown.source.clone()).into())
    }

    /// Asks the sources, all at once, about paths that a program is likely to look into.
    pub fn expect_lookups(&self, paths: &[StorePath]) {
        let (cache, mut paths) = (self.clone(), paths.to_vec());
        self.note_reached(paths.clone());
        tokio::spawn(async move {
            if let Some(bundle) = cache.bundle.get().await {
                paths.retain(|path| bundle.info(path.hash()).is_none());
            }
            cache.fetcher.ask_ahead(paths.iter(), Beside::Tree);
        });
    }

    /// Says that a program is reading a file from its start, so that what that file names as its
    /// interpreter and libraries is fetched in the background. Needs a tokio runtime, and never waits.
    pub fn note_first_read(&self, entry: &Arc<Entry>, node: u32) {
        self.stats.note_read(entry.info().path.hash());
        let may_be_code = entry.index().node(node).is_some_and(|node| {
            matches!(node.kind, NodeKind::File { executable: true, .. })
                || node.name.windows(3).any(|part| part == b".so")
        });
        // A bundle has what its job needs, and the sources are to be left alone.
        if may_be_code
            && self.bundle.peek().is_none_or(|it| it.info(entry.info().path.hash()).is_none())
        {
            self.fetcher.follow_needs(entry, node);
        }
    }

    /// Says that a program has found or been led to this absolute name. Fetches nothing by itself.
    pub fn note_name(&self, name: &str) {
        if let Some(path) = StorePath::holding(name).filter(|_| holds_code(name)) {
            let inside = name.strip_prefix(&format!("{path}/")).unwrap_or_default();
            self.fetcher.expect_program_at(path.hash(), inside);
        }
    }

    /// Whether the folder has an entry or a listing under the path's hash. Blocks.
    pub fn knows(&self, path: &StorePath) -> bool {
        self.contains(path) || self.local.has_listing(path.hash())
    }

    /// Whether any source is so far that [`expect_lookups`](Self::expect_lookups) pays.
    pub fn looks_ahead(&self) -> bool {
        self.resolver.looks_ahead()
    }

    /// A handle that asks for trees beside infos, for a client that goes on to look into the paths.
    pub fn with_trees_ahead(&self) -> Self {
        Self { beside_infos: Beside::Tree, ..self.clone() }
    }
}
