//! The local store: the folders, the trees that are open, and the bound on their size.
//!
//! It knows nothing of sources. Unless a method says otherwise, it may wait for the disk.

mod inventory;
mod listings;
mod loans;
mod namesakes;
mod notes;
mod open_trees;
mod space;
mod spool;
mod uses;
mod watch;

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::sync::Arc;

use narfs_store_client::Shortage;
use narfs_types::{NarHash, StorePath, StorePathHash, TrustPolicy};
use parking_lot::{Mutex, RwLock};

pub use inventory::Listed;
pub use loans::Loan;
pub use space::Reservation;
pub use spool::Spool;

use crate::disk::Folder;
use crate::failure::Cause;
use crate::policy::budgets::Budgets;
use crate::runtime::{blocking, now};
use crate::stats::Stats;
use crate::{CacheOptions, Entry, Tree, View, Wanted};
use inventory::Judged;
use listings::Objections;
use loans::Loans;
use notes::{Note, Notes};
use open_trees::OpenTrees;
use space::Bound;
use uses::Uses;

/// A path with more references than this is a collection, whose use says little about theirs.
const MAX_TOUCHED_REFERENCES: usize = 64;

pub struct LocalStore {
    /// The folder that takes new entries, then any that is only read.
    folders: Vec<Arc<Folder>>,
    policy: TrustPolicy,
    stats: Arc<Stats>,
    open: Mutex<OpenTrees>,
    objections: Objections,
    /// A listing is written in place, and an info alone must not replace it.
    listing_writer: Mutex<()>,
    uses: Mutex<Uses>,
    bound: Bound,
    judged: Judged,
    loans: Loans,
    notes: Notes,
    /// The paths whose entries were damaged. A folder that cannot be written to has them still.
    damaged: Mutex<HashSet<StorePathHash>>,
    on_change: RwLock<Vec<Box<dyn Fn() + Send + Sync>>>,
}

/// What the folders hold under a hash.
pub enum Found {
    Usable(Arc<Entry>),
    OtherName,
    OtherBuild(Cause),
    /// Nothing of use. Each entry that was refused has a cause.
    Nothing(Vec<Cause>),
}

impl LocalStore {
    pub fn new(
        folders: Vec<Folder>,
        options: &CacheOptions,
        budgets: &Budgets,
        stats: Arc<Stats>,
    ) -> Arc<Self> {
        let folders = Vec::from_iter(folders.into_iter().map(Arc::new));
        Arc::new(Self {
            notes: Notes::new(folders[0].clone()),
            folders,
            policy: options.policy.clone(),
            objections: Objections::default(),
            listing_writer: Mutex::default(),
            stats,
            open: Mutex::new(OpenTrees::new(budgets.open_entries, budgets.tree_bytes)),
            uses: Mutex::default(),
            bound: Bound::new(options.size_limit),
            judged: Judged::new(budgets.info_bytes),
            loans: Loans::default(),
            damaged: Mutex::default(),
            on_change: RwLock::default(),
        })
    }

    /// Runs `work` on a thread that may wait for the disk.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let local = self.clone();
        blocking(move || work(&local)).await
    }

    /// The folder that takes new entries.
    pub fn folder(&self) -> &Folder {
        &self.folders[0]
    }

    pub fn policy(&self) -> &TrustPolicy {
        &self.policy
    }

    /// A failure of that folder.
    pub fn cause(&self, error: io::Error) -> Cause {
        Cause::Folder(self.folder().dir().to_owned(), error.into())
    }

    /// The tree that is open under a hash. Never waits.
    pub fn peek_tree(&self, hash: StorePathHash) -> Option<View> {
        let view = self.open.lock().get(hash)?;
        if matches!(&view, View::Entry(entry) if entry.is_due_for_touch()) {
            self.notes.send(Note::Used(hash));
        }
        Some(view)
    }

    /// The entry, if it is open. Never waits.
    pub fn peek(&self, path: &StorePath, nar_hash: Option<NarHash>) -> Option<Arc<Entry>> {
        let View::Entry(entry) = self.peek_tree(path.hash())? else { return None };
        let info = entry.info();
        (info.path == *path && nar_hash.is_none_or(|it| it == info.nar_hash)).then_some(entry)
    }

    /// Notes that a path was asked for. A program's use spares it from eviction for a while. Never waits.
    pub fn note_demand(&self, hash: StorePathHash, is_by_a_program: bool) {
        self.uses.lock().note(hash, is_by_a_program.then(now));
    }

    /// Notes whether the kernel holds a path. Never waits.
    pub fn set_held(&self, hash: StorePathHash, is_held: bool) {
        let held = &mut self.uses.lock().held;
        if if is_held { held.insert(hash) } else { held.remove(&hash) } {
            self.notes.send(Note::Held(hash, is_held));
        }
    }

    /// Looks in the folders. A damaged entry is dropped, and a usable one is opened.
    pub fn find(&self, wanted: &Wanted) -> Found {
        self.find_with(wanted, |folder, hash| match self.load(folder, hash) {
            Err(error) if Shortage::behind(&error) == Some(Shortage::Descriptors) => {
                self.free_descriptors();
                self.load(folder, hash)
            }
            loaded => loaded,
        })
    }

    /// The same, but a damaged entry stays, so that `find` can still report it.
    pub fn find_without_repair(&self, wanted: &Wanted) -> Found {
        self.find_with(wanted, |folder, hash| {
            self.sound_file(folder, hash)?.map(|file| Folder::load(&file, hash)).transpose()
        })
    }

    fn find_with(
        &self,
        wanted: &Wanted,
        load: impl Fn(&Folder, StorePathHash) -> io::Result<Option<Entry>>,
    ) -> Found {
        // A partial entry that has lost its name may have been replaced by a whole one.
        let open = self.peek(&wanted.path, wanted.nar_hash);
        if let Some(open) = open.filter(|it| it.partial().is_none() || !it.is_unlinked()) {
            return Found::Usable(open);
        }
        let mut refusals = Vec::new();
        for folder in &self.folders {
            let entry = match load(folder, wanted.path.hash()) {
                Ok(Some(entry)) => entry,
                Ok(None) => continue,
                Err(error) => {
                    refusals.push(error.into());
                    continue;
                }
            };
            let info = entry.info();
            if let Err(untrusted) = self.judge(entry.summary()) {
                refusals.push(Cause::UntrustedEntry(untrusted));
            } else if info.path != wanted.path {
                return Found::OtherName;
            } else if let Some(in_use) = wanted.nar_hash.filter(|seen| *seen != info.nar_hash) {
                let (store, offered) = ("the cache".into(), info.nar_hash);
                return Found::OtherBuild(Cause::OtherBuild { store, offered, in_use });
            } else {
                return Found::Usable(self.adopt(entry, true));
            }
        }
        Found::Nothing(refusals)
    }

    pub fn was_damaged(&self, hash: StorePathHash) -> bool {
        self.damaged.lock().contains(&hash)
    }

    /// The file of an entry, unless it is known to be damaged.
    fn sound_file(&self, folder: &Folder, hash: StorePathHash) -> io::Result<Option<File>> {
        let file = folder.open_file(hash)?;
        if file.is_some() && !folder.is_writable && self.was_damaged(hash) {
            return Err(io::Error::other("its entry is damaged, and the folder is read-only"));
        }
        Ok(file)
    }

    fn load(&self, folder: &Folder, hash: StorePathHash) -> io::Result<Option<Entry>> {
        let Some(file) = self.sound_file(folder, hash)? else { return Ok(None) };
        Folder::load(&file, hash).map(Some).inspect_err(|error| {
            if folder.is_writable && error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!("dropping {hash} from the cache: {error}");
                self.damaged.lock().insert(hash);
                // If it stays, the next download replaces it.
                let _ = folder.ledger().remove_file(hash, &file);
            }
        })
    }

    /// Puts an entry in use. `is_kept` says whether the folder has it.
    pub fn adopt(&self, entry: Entry, is_kept: bool) -> Arc<Entry> {
        let (entry, folder) = (Arc::new(entry), self.folder());
        let info = entry.info();
        // Warm use of a library never reaches us, but the use of what links to it does.
        if info.references.len() <= MAX_TOUCHED_REFERENCES {
            info.other_references().for_each(|path| folder.touch(path.hash()));
        }
        if entry.is_due_for_touch() {
            folder.touch(info.path.hash());
        }
        let _closed = self.open.lock().insert(View::Entry(entry.clone()), is_kept);
        entry
    }

    /// Puts an unverified tree in use.
    pub fn adopt_outline(&self, view: View) -> View {
        let _closed = self.open.lock().insert(view.clone(), true);
        view
    }

    /// Closes the trees that can be opened again and that `is_surplus` picks.
    pub fn close_trees(&self, is_surplus: impl Fn(&View) -> bool) {
        let kept = self.open.lock().kept();
        for view in kept.iter().filter(|view| is_surplus(view)) {
            self.close_tree(view.info().path.hash(), view.tree());
        }
    }

    /// Says whether this very tree was open.
    fn close_tree(&self, hash: StorePathHash, tree: &Tree) -> bool {
        let closed = self.open.lock().take_if(hash, |open| std::ptr::eq(open.tree(), tree));
        closed.is_some()
    }

    pub fn free_descriptors(&self) {
        self.close_trees(|view| matches!(view, View::Entry(_)));
    }

    pub fn drop_damaged(&self, entry: &Entry, error: &io::Error) {
        let path = &entry.info().path;
        if self.close_tree(path.hash(), entry.tree()) {
            tracing::warn!("dropping {path} from the cache: {error}");
        }
        self.damaged.lock().insert(path.hash());
        if self.folder().is_writable {
            // If it stays, the read fails again and is reported.
            let _ = self.folder().ledger().remove_entry(entry);
            self.changed();
        }
    }

    /// Drops the entry of a path, unless it is pinned.
    pub fn discard(&self, hash: StorePathHash) -> io::Result<()> {
        let folder = self.folder();
        let removed = folder.open_file(hash).and_then(|file| match file {
            Some(file) if !folder.pinned()?.contains(&hash) => {
                folder.ledger().remove_file(hash, &file)
            }
            _ => Ok(()),
        });
        let _closed = self.open.lock().take_if(hash, |_| true);
        self.discard_listing(hash);
        self.changed();
        removed
    }

    pub fn on_change(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.on_change.write().push(Box::new(listener));
    }

    fn changed(&self) {
        self.judged.forget_recent();
        self.on_change.read_recursive().iter().for_each(|listener| listener());
    }

    /// Leaves the folder in order, as the process is about to end.
    pub async fn close(self: &Arc<Self>) {
        self.notes.close().await;
        let closed = self.run(|local| {
            local.folder().abandon_claims();
            local.folder().audit_if_copied()?;
            local.end_overrun()
        });
        closed.await.unwrap_or_else(|error| tracing::debug!("cannot tidy the cache: {error}"));
    }
}
