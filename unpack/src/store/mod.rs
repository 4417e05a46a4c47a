//! A store of plain files:
//!
//! ```text
//! nix/store/HASH-NAME           a path, always whole
//! nix/store/.unpacking-HASH     one that is being written
//! nix/var/narfs/                marks the store as narfs's own
//! nix/var/narfs/locks/HASH      is locked by whoever writes that path
//! nix/var/narfs/references/HASH  what a path that a run has unpacked refers to
//! nix/var/narfs/complete        the paths that `narfs unpack` has written with all they refer to
//! nix/var/narfs/unsigned        is there once a path may have come with no signature
//! nix/var/narfs/unsynced/       what is needed to check the paths after a power cut
//! ```

mod files;
mod unsynced;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_cache::internal::blocking;
use narfs_cache::{Cache, Entry, FetchError};
use narfs_types::{PathInfo, StorePath};
use rustix::fs::{AtFlags, Mode};
use rustix::io::Errno;

use unsynced::Unsynced;

const OWN_DIR: &str = "var/narfs";
const NIX_DATABASE: &str = "var/nix/db";
const UNSIGNED: &str = "unsigned";
const UNFINISHED: &str = ".unpacking-";
const LOCK_POLL: Duration = Duration::from_millis(5);
const SILENT_WAIT: Duration = Duration::from_secs(5);

/// Why a path was not unpacked.
#[derive(Debug, thiserror::Error)]
pub enum UnpackError {
    /// The cache has logged this, unless the path is absent.
    #[error(transparent)]
    Fetch(#[from] FetchError),
    /// The disk has refused.
    #[error("cannot unpack {0}: {1}")]
    Write(StorePath, io::Error),
}

/// Whose a `nix` folder is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Occupant {
    /// Its store is missing or empty.
    Nobody,
    /// It is marked as a [`PlainStore`].
    Narfs,
    /// It has Nix's database, or paths that narfs did not put there.
    Other,
}

impl Occupant {
    /// Looks into a `nix` folder.
    pub fn of(nix: &Path) -> Self {
        let is_empty = || match fs::read_dir(nix.join("store")) {
            Ok(mut entries) => entries.next().is_none(),
            Err(error) => error.kind() == ErrorKind::NotFound,
        };
        match () {
            () if nix.join(NIX_DATABASE).exists() => Self::Other,
            // Another process may be setting it up, and makes the mark first.
            () if is_empty() && !nix.join(OWN_DIR).exists() => Self::Nobody,
            () if nix.join(OWN_DIR).exists() => Self::Narfs,
            () => Self::Other,
        }
    }
}

/// A store that narfs writes to, which other processes may be doing too.
#[derive(Debug)]
pub struct PlainStore {
    nix: PathBuf,
    store: OwnedFd,
    folder_mode: Mode,
}

impl PlainStore {
    /// The folder in which the store of a `nix` folder keeps all else.
    pub fn own_dir(nix: &Path) -> PathBuf {
        nix.join(OWN_DIR)
    }

    /// Fails if a `nix` folder may not be opened. Nothing records who signed a path, so a store that
    /// may have unsigned ones is refused if that matters.
    pub fn check(nix: &Path, requires_signatures: bool) -> io::Result<()> {
        Err(io::Error::other(match Occupant::of(nix) {
            Occupant::Other => "it holds a store that narfs did not make, such as Nix's own",
            _ if requires_signatures && Self::own_dir(nix).join(UNSIGNED).exists() => {
                "it has been used with --no-check-sigs; pass that again, or remove the folder"
            }
            _ => return Ok(()),
        }))
    }

    /// Sets the store in a `nix` folder up if it is new, and clears away what a killed process or a
    /// power cut has left.
    pub fn open(nix: &Path, requires_signatures: bool) -> io::Result<Self> {
        Self::check(nix, requires_signatures)?;
        fs::create_dir_all(nix)?;
        let root = File::open(nix)?.into();
        ["var", "narfs", "locks"]
            .into_iter()
            .try_fold(File::open(nix)?.into(), |dir, name| files::subfolder(&dir, name))?;
        let store = Self {
            store: files::subfolder(&root, "store")?,
            nix: nix.into(),
            folder_mode: files::SEARCHABLE,
        };
        if !requires_signatures {
            files::open_own(&Self::own_dir(nix).join(UNSIGNED))?;
        }
        for lock in fs::read_dir(store.locks())?.flatten() {
            // If that fails, the next writer of the path reports it.
            let _ = store.try_claim(&lock.file_name().to_string_lossy());
        }
        Unsynced(&store).recover().map(|()| store)
    }

    /// Applies the same checks to a store that a job will only read. It sets nothing up.
    pub fn check_for_reading(nix: &Path, requires_signatures: bool) -> io::Result<()> {
        Self::check(nix, requires_signatures)?;
        let store = match File::open(nix.join("store")) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            store => store?.into(),
        };
        Unsynced(&Self { store, nix: nix.into(), folder_mode: files::SEARCHABLE }).recover()
    }

    /// Waits until all paths are on the disk. Blocks.
    pub fn sync(&self) -> io::Result<()> {
        Unsynced(self).settle()
    }

    /// Renames a path first, so that it is never seen in part. Dropping the claim deletes its files.
    fn remove(&self, path: &StorePath) -> io::Result<()> {
        let claim = wait_for(path, || self.try_claim(path.hash().as_str()))?;
        match rustix::fs::renameat(&self.store, path.base_name(), &self.store, &claim.name) {
            // Overlayfs does not rename a folder of an image's layer.
            Err(Errno::XDEV) => files::remove_tree(&self.store, path.base_name().as_bytes()),
            renamed => Ok(renamed?),
        }
    }

    /// Leaves the folders that it writes removable by their owner.
    pub fn with_writable_folders(self) -> Self {
        Self { folder_mode: files::WRITABLE_FOLDER, ..self }
    }

    /// The folder of the paths.
    pub fn dir(&self) -> PathBuf {
        self.nix.join("store")
    }

    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.store.as_fd()
    }

    /// Whether a path is there.
    pub fn has(&self, path: &StorePath) -> bool {
        rustix::fs::statat(&self.store, path.base_name(), AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    /// Unpacks a path unless it is there, and says whether this call wrote it. `fetch` gives its entry,
    /// or `None` if it is not needed after all, and runs only while no other process writes the path.
    pub async fn unpack(
        self: &Arc<Self>,
        cache: &Cache,
        path: &StorePath,
        fetch: impl Future<Output = Result<Option<Arc<Entry>>, FetchError>>,
    ) -> Result<bool, UnpackError> {
        let failed = |error| UnpackError::Write(path.clone(), error);
        let claim = loop {
            let (own, hash) = (self.clone(), path.hash().to_string());
            let claim = if self.has(path) {
                None
            } else {
                blocking(move || own.try_claim(&hash)).await.map_err(failed)?
            };
            match claim {
                _ if self.has(path) => return Ok(false),
                Some(claim) => break claim,
                None => tokio::time::sleep(LOCK_POLL).await,
            }
        };
        let Some(entry) = fetch.await? else { return Ok(false) };
        let (cache, runtime, folder_mode) =
            (cache.clone(), tokio::runtime::Handle::current(), self.folder_mode);
        let own = self.clone();
        let write = move || {
            let repair = |range| {
                runtime.block_on(cache.read(&entry, range)).map(Vec::from).map_err(io::Error::other)
            };
            files::write_tree(&claim.store, &claim.name, &entry, folder_mode, &repair)?;
            let _noted = Unsynced(&own).note(entry.info())?;
            Ok(rustix::fs::renameat(
                &claim.store,
                &claim.name,
                &claim.store,
                entry.info().path.base_name(),
            )?)
        };
        blocking(write).await.map(|()| true).map_err(failed)
    }

    /// Notes what a path refers to. To be called before it is written.
    pub(crate) fn note_references(&self, info: &PathInfo) -> io::Result<()> {
        let dir = Self::own_dir(&self.nix).join("references");
        fs::create_dir_all(&dir)?;
        let names = String::from_iter(info.other_references().map(|path| path.base_name() + "\n"));
        fs::write(dir.join(info.path.hash().to_string()), names + "end")
    }

    /// Those of a path's references that may be missing, if it is there and they are known.
    pub(crate) fn references_of(&self, path: &StorePath) -> Option<Vec<StorePath>> {
        let file = Self::own_dir(&self.nix).join("references").join(path.hash().to_string());
        match self.has(path).then(|| fs::read_to_string(file))? {
            Ok(text) => text
                .strip_suffix("end")?
                .lines()
                .map(|name| StorePath::from_base_name(name).ok())
                .collect(),
            Err(_) => complete_paths(&self.nix).contains(&path.base_name()).then(Vec::new),
        }
    }

    /// Notes that these paths are there with all that they refer to.
    pub fn note_complete<'a>(&self, paths: impl Iterator<Item = &'a StorePath>) -> io::Result<()> {
        let (own_dir, earlier) = (Self::own_dir(&self.nix), complete_paths(&self.nix));
        let all = BTreeSet::from_iter(
            earlier.lines().map(String::from).chain(paths.map(StorePath::base_name)),
        );
        let names = String::from_iter(all.iter().flat_map(|name| [name, "\n"]));
        narfs_guard::write_whole(&own_dir.join("complete"), names.as_bytes(), 0o444)
    }

    /// Whether a job with these packages needs nothing but the store in this `nix` folder.
    pub fn is_complete_for(nix: &Path, packages: &[StorePath]) -> bool {
        let complete = complete_paths(nix);
        let is_there = |name: String| {
            complete.contains(&name) && nix.join("store").join(name).symlink_metadata().is_ok()
        };
        !packages.is_empty() && packages.iter().map(StorePath::base_name).all(is_there)
    }

    /// Gives all that is no store path the time that those have, so that the tree is reproducible.
    pub fn reset_times(&self) -> io::Result<()> {
        let names = [
            "var/narfs/complete",
            "var/narfs/unsigned",
            "var/narfs/locks",
            OWN_DIR,
            "var",
            "store",
            ".",
        ];
        let nix = File::open(&self.nix)?;
        names
            .into_iter()
            .filter(|name| self.nix.join(name).exists())
            .try_for_each(|name| files::reset_time(&nix, name))
    }

    fn locks(&self) -> PathBuf {
        Self::own_dir(&self.nix).join("locks")
    }

    /// `None` if another process has the claim.
    fn try_claim(&self, hash: &str) -> io::Result<Option<Claim>> {
        let lock_file = self.locks().join(hash);
        let lock = files::open_own(&lock_file)?;
        match lock.try_lock() {
            // Its last holder has removed it meanwhile.
            Ok(()) if lock.metadata()?.nlink() == 0 => return Ok(None),
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => {
                return Err(io::Error::other(format!("its filesystem has no locks ({error})")));
            }
        }
        let claim = Claim {
            store: self.store.try_clone()?,
            name: format!("{UNFINISHED}{hash}"),
            lock_file,
            _lock: lock,
        };
        files::remove_tree(&claim.store, claim.name.as_bytes()).map(|()| Some(claim))
    }
}

/// Tries until another process has let go of `what`, and says so if that takes long, since the other
/// may be stopped.
fn wait_for<T>(
    what: impl Display,
    mut attempt: impl FnMut() -> io::Result<Option<T>>,
) -> io::Result<T> {
    let mut silent_since = Some(Instant::now());
    loop {
        if let Some(held) = attempt()? {
            return Ok(held);
        } else if silent_since.take_if(|start| start.elapsed() > SILENT_WAIT).is_some() {
            tracing::warn!("waiting for another narfs process, which has locked {what}");
        }
        std::thread::sleep(LOCK_POLL);
    }
}

fn complete_paths(nix: &Path) -> String {
    fs::read_to_string(PlainStore::own_dir(nix).join("complete")).unwrap_or_default()
}

/// The right to write one path, under a name of its own. Dropping it removes whatever has that name.
struct Claim {
    store: OwnedFd,
    name: String,
    lock_file: PathBuf,
    _lock: File,
}

impl Drop for Claim {
    fn drop(&mut self) {
        // If the files stay, so does the lock's file, by which the next process finds them.
        if files::remove_tree(&self.store, self.name.as_bytes()).is_ok() {
            let _ = fs::remove_file(&self.lock_file);
        }
    }
}
