//! What the folder holds, and the room in it.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use narfs_types::{StorePath, StorePathHash};

use crate::folder::Reservation;
use crate::{Cache, Listed, Spool, Summary};

impl Cache {
    /// The folder that takes new entries.
    pub fn dir(&self) -> &Path {
        self.local.folder().dir()
    }

    /// Whether that folder can be written to.
    pub fn is_writable(&self) -> bool {
        self.local.folder().is_writable
    }

    /// Whether the folder has an entry under the path's hash, sound and trusted or not. Blocks.
    pub fn contains(&self, path: &StorePath) -> bool {
        self.local.contains(path.hash())
    }

    /// Whether the folder has an entry or a listing under the path's hash. Blocks.
    pub fn knows(&self, path: &StorePath) -> bool {
        self.contains(path) || self.local.has_listing(path.hash())
    }

    /// Every entry whose summary can be read, trusted or not. Blocks.
    pub fn entries(&self) -> io::Result<Vec<Listed>> {
        self.local.entries()
    }

    /// The hash of each entry, and a number that changes when it is replaced. Reads no entry. Blocks.
    pub fn entry_versions(&self) -> io::Result<Vec<(StorePathHash, u64)>> {
        self.local.entry_versions()
    }

    /// The summary of an entry, if there is one that is trusted. Blocks.
    pub fn trusted_summary(&self, hash: StorePathHash) -> Option<Summary> {
        self.local.trusted_summary(hash).ok()
    }

    /// Adds a function that is called when a path has entered or left the folder.
    pub fn on_change(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.local.on_change(listener);
    }

    /// Says that a path may be in use where we cannot see it, so that every process that shares the
    /// folder evicts others first.
    pub fn hold(&self, hash: StorePathHash) {
        self.local.set_held(hash, true);
    }

    /// Says that it no longer is.
    pub fn release(&self, hash: StorePathHash) {
        self.local.set_held(hash, false);
    }

    /// Has others evicted before these paths, by every process, until the result is dropped. Blocks.
    #[doc(hidden)]
    pub fn reserve<'a>(&self, paths: impl Iterator<Item = &'a StorePath>) -> Reservation {
        Reservation::new(self.local.clone(), paths.map(StorePath::hash).collect())
    }

    /// Evicts until at most `target` bytes are left, or only pinned paths. Blocks.
    ///
    /// Returns how many entries went, and the bytes that they took.
    pub fn shrink_to(&self, target: u64) -> io::Result<(usize, u64)> {
        self.local.shrink_to(target)
    }

    /// Evicts some entries if the folder's disk has too little room for a write of `bytes`, and
    /// says whether it did.
    pub async fn make_room_for(&self, bytes: u64) -> bool {
        self.local.run(move |local| local.make_room_if_full(bytes)).await
    }

    /// Protects `closure` from eviction, under the name of `root`. It need not be fetched yet. Blocks.
    pub fn pin(&self, root: &StorePath, closure: &[StorePath]) -> io::Result<()> {
        self.local.pin(root, closure)
    }

    /// Removes a pin, and says whether there was one. Blocks.
    pub fn unpin(&self, root: &StorePath) -> io::Result<bool> {
        self.local.folder().unpin(root)
    }

    /// Each pinned closure, its root first. Blocks.
    pub fn pins(&self) -> io::Result<Vec<Vec<StorePath>>> {
        self.local.pins()
    }

    /// Checks every entry against its NAR hash, and drops the damaged ones if it can. Blocks.
    ///
    /// `report` gets each entry's path or hash, and what is wrong with it.
    pub fn verify(&self, report: impl FnMut(&str, Option<&io::Error>)) -> io::Result<()> {
        self.local.verify(report)
    }

    /// Drops all that is known of a path whose info has changed in its store. A pinned entry stays.
    pub async fn discard(&self, path: &StorePath) {
        let hash = path.hash();
        self.forget_answers(path);
        if let Err(error) = self.local.run(move |local| local.discard(hash)).await {
            tracing::warn!("cannot drop the old info of {path}: {error}");
        }
    }

    /// A package index that was kept under this name, and its time. Blocks.
    pub fn read_package_table(&self, name: &str) -> Option<(Vec<u8>, SystemTime)> {
        self.local.folder().read_package_table(name).ok()
    }

    /// The same, for reading in part. Blocks.
    #[doc(hidden)]
    pub fn open_package_table(&self, name: &str) -> Option<File> {
        self.local.folder().open_package_table(name).ok()
    }

    /// Keeps a package index, outside the bound. `name` must be a file name. Blocks.
    pub fn keep_package_table(&self, name: &str, bytes: &[u8], time: SystemTime) -> io::Result<()> {
        self.local.folder().keep_package_table(name, bytes, time)
    }

    /// A folder in the cache folder for another part of narfs, outside the bound. Blocks.
    #[doc(hidden)]
    pub fn side_folder(&self, name: &str) -> io::Result<std::path::PathBuf> {
        self.local.folder().part(name)
    }

    /// Says how much of the bound a server's converted paths take, and evicts for them. Blocks.
    #[doc(hidden)]
    pub fn set_converted_bytes(&self, bytes: u64) -> io::Result<()> {
        self.local.set_converted_bytes(bytes)
    }

    /// A file with no name, on the cache's disk if that can be written to. Blocks.
    pub fn scratch_file(&self) -> io::Result<File> {
        self.local.scratch_file().or_else(|_| tempfile::tempfile())
    }

    /// The same, but what is written to it counts against the bound, and evicts for room. Blocks.
    pub fn spool(&self) -> io::Result<Spool> {
        Spool::new(self.local.clone())
    }
}
