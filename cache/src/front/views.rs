//! Looking into a path without its NAR.

use narfs_types::{NarHash, StorePath};

use crate::failure::{Cause, Failure};
use crate::paths::{Shown, stored_tree};
use crate::queue::Requester;
use crate::{Cache, Entry, FetchError, Question, TreeDigest, View, Wanted};

impl Cache {
    /// The entry of a path, or else the bundle's view of it, or its listing if that spares a download.
    pub async fn look_up(&self, wanted: Wanted) -> Result<View, FetchError> {
        let by = Requester::demand(&self.stats, !wanted.in_background);
        let tree = async {
            match self.paths.tree(&wanted, &by).await {
                Err(Failure::Absent) if self.may_be_left_out_of_a_bundle(&wanted.path).await => {
                    Err(Cause::NotInBundle.into())
                }
                tree => tree,
            }
        };
        let view = self.answer(&wanted, tree).await?;
        Ok(if wanted.in_background { view } else { self.note_lookup(view) })
    }

    /// Offline, a bundle says nothing of a path unless its job found that path absent.
    async fn may_be_left_out_of_a_bundle(&self, path: &StorePath) -> bool {
        let bundles = &self.paths.bundles;
        self.paths.sources().is_offline()
            && bundles.are_in_use()
            && !bundles.have_as_absent(path).await
    }

    /// What [`look_up`](Self::look_up) gives a program, if that is open already. Never waits.
    pub fn look_up_now(&self, wanted: &Wanted) -> Option<View> {
        self.if_it_answers(wanted, self.local.peek_tree(wanted.path.hash())?)
    }

    /// The same, if the folder has it. Blocks.
    pub fn look_up_stored(&self, wanted: &Wanted) -> Option<View> {
        let with_listing = !self.paths.bundles.are_in_use();
        let stored =
            || self.if_it_answers(wanted, stored_tree(&self.paths.supply, wanted, with_listing)?);
        self.look_up_now(wanted).or_else(stored)
    }

    /// The tree that is open or stored, however old. It counts as no use. Blocks.
    #[doc(hidden)]
    pub fn tree_at_hand(&self, wanted: &Wanted) -> Option<View> {
        let view = self.local.peek_tree(wanted.path.hash());
        view.or_else(|| stored_tree(&self.paths.supply, wanted, true))
            .filter(|view| wanted.is_described_by(view.info()))
    }

    fn if_it_answers(&self, wanted: &Wanted, view: View) -> Option<View> {
        (wanted.is_described_by(view.info()) && !view.is_too_old()).then(|| self.note_lookup(view))
    }

    fn note_lookup(&self, view: View) -> View {
        match &view {
            View::Entry(entry) => self.local.note_demand(entry.info().path.hash(), true),
            View::Listing(it) => self.stats.note_listing(view.info().path.hash(), it.download_size),
            View::Bundled(_) => {}
        }
        view
    }

    /// Whatever is open of one build of a path. Never waits.
    pub fn peek_view(&self, path: &StorePath, nar_hash: NarHash) -> Option<View> {
        let view = self.peek_any_view(path).filter(|view| view.info().nar_hash == nar_hash)?;
        if let View::Entry(_) = view {
            self.local.note_demand(path.hash(), true);
        }
        Some(view)
    }

    /// The same, for whichever build is open.
    pub fn peek_any_view(&self, path: &StorePath) -> Option<View> {
        self.local.peek_tree(path.hash()).filter(|view| view.info().path == *path)
    }

    /// A view that answers a question about a node of what was shown. If that may change, the view
    /// may be of another build, and the path may be absent after all.
    #[doc(hidden)]
    pub async fn view_for(
        &self,
        shown: &Shown<'_>,
        node: u32,
        question: &Question,
    ) -> Result<View, FetchError> {
        let by = self.waiter();
        self.answer(&shown.path.clone().into(), self.paths.view_for(shown, node, question, &by))
            .await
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
}
