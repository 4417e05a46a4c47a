use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{OnceLock, Weak};

use narfs_types::StorePathHash;
use parking_lot::Mutex;
use rustix::fs::Access;

use super::layout::{self, Tail};
use super::{Entry, Summary};
use crate::FolderError;

const FORMAT: u64 = 1;
const GROUP_WRITE: u32 = 0o020;
const FORMAT_PREFIX: &str = "narfs-cache ";
const OWN_NAMES: &[&str] = &[
    "converted",
    "format",
    "identity",
    "usage",
    "paths",
    "listings",
    "names",
    "used",
    "tmp",
    "pins",
    "holds",
    "outbox",
    "packages",
    "search-paths",
    "stand-ins",
    "unpacked",
    "lost+found",
];
const OVERLAYFS_MAGIC: u32 = 0x794c_7630;

/// A cache folder, which other processes may be using too.
#[derive(Debug)]
pub struct Folder {
    dir: PathBuf,
    pub is_writable: bool,
    /// Whether entries may lie in an overlay's lower layer, where any change copies a whole file.
    pub(super) has_lower_layer: bool,
    /// Whether an audit found no entry, and none has been added since.
    pub(super) was_empty: AtomicBool,
    /// Orders this process's threads, so that only other processes contend for the usage lock.
    pub(super) ledger_turn: Mutex<()>,
    /// The files of this process's downloads.
    pub(super) claims: Mutex<Vec<Weak<PathBuf>>>,
    /// The names of the entries, if there were few when they were first asked for.
    pub(super) few_names: OnceLock<Vec<super::names::Record>>,
}

impl Folder {
    /// Sets the folder up if it is new. One that is refused is left untouched.
    pub fn open(dir: &Path) -> Result<Self, FolderError> {
        make_dir(dir).map_err(|error| FolderError::Io(dir.to_owned(), error))?;
        Self::open_with(dir, rustix::fs::access(dir, Access::WRITE_OK).is_ok())
    }

    /// Changes nothing, now or later. A folder that is missing counts as empty.
    pub fn open_read_only(dir: &Path) -> Result<Self, FolderError> {
        Self::open_with(dir, false)
    }

    fn open_with(dir: &Path, is_writable: bool) -> Result<Self, FolderError> {
        let failed = |error| FolderError::Io(dir.to_owned(), error);
        let dir = dir.canonicalize().or_else(|_| std::path::absolute(dir)).map_err(failed)?;
        let format = match fs::read(dir.join("format")) {
            Ok(text) => parse_format(&text),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(failed(error)),
        };
        let is_foreign = |entry: io::Result<fs::DirEntry>| {
            entry.is_ok_and(|entry| !OWN_NAMES.iter().any(|name| entry.file_name() == *name))
        };
        if let Some(format) = format.filter(|&format| format > FORMAT) {
            return Err(FolderError::NewerFormat(dir, format));
        } else if format.is_none()
            && dir.exists()
            && fs::read_dir(&dir).map_err(failed)?.any(is_foreign)
        {
            return Err(FolderError::Foreign(dir));
        }
        let parts = ["paths", "listings", "tmp", "packages", "stand-ins", "unpacked", "converted"]
            .map(|name| dir.join(name));
        for place in [dir.clone()].into_iter().chain(parts) {
            if fs::metadata(&place).is_ok_and(|metadata| metadata.mode() & 0o002 != 0) {
                return Err(FolderError::WritableByOthers(place));
            }
        }
        if is_writable {
            ["paths", "tmp", "pins"]
                .iter()
                .map(|name| dir.join(name))
                .try_for_each(|place| make_dir(&place).map(|()| share_like_parent(&place)))
                .map_err(failed)?;
            if format.is_none() {
                let line = format!("{FORMAT_PREFIX}{FORMAT}\n");
                let mut file = open_shared(&dir.join("format")).map_err(failed)?;
                (file.write_all(line.as_bytes()).and_then(|()| file.set_len(line.len() as u64)))
                    .map_err(failed)?;
            }
            check_locks(&dir.join("format")).map_err(failed)?;
        }
        let has_lower_layer = is_writable && has_lower_layer(&dir);
        let (was_empty, ledger_turn, claims, few_names) = Default::default();
        Ok(Self { dir, is_writable, has_lower_layer, was_empty, ledger_turn, claims, few_names })
    }

    /// Opens or creates `part/name`, and `part` too if that is missing.
    pub(super) fn create_in(&self, part: &str, name: &str) -> io::Result<(File, PathBuf)> {
        let path = self.dir.join(part).join(name);
        let file = open_shared(&path)
            .or_else(|error| self.restore_part(part, error).and_then(|()| open_shared(&path)))?;
        Ok((file, path))
    }

    /// The folder `part`, which is made if it is missing.
    pub fn part(&self, part: &str) -> io::Result<PathBuf> {
        let dir = self.dir.join(part);
        dir.metadata().map(drop).or_else(|error| self.restore_part(part, error)).map(|()| dir)
    }

    fn restore_part(&self, part: &str, error: io::Error) -> io::Result<()> {
        let dir = self.dir.join(part);
        self.restore_after(error)?;
        make_dir(&dir).map(|()| share_like_parent(&dir))
    }

    /// What `part` holds. A part that is missing holds nothing.
    pub(super) fn list(&self, part: &str) -> io::Result<Vec<fs::DirEntry>> {
        match fs::read_dir(self.dir.join(part)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            listing => listing?.collect(),
        }
    }

    /// People delete `~/.cache` while things run, so a folder that is missing is set up again.
    pub fn restore_after(&self, error: io::Error) -> io::Result<()> {
        match error.kind() {
            ErrorKind::NotFound if self.is_writable => match Self::open(&self.dir) {
                Ok(_) => Ok(()),
                Err(FolderError::Io(_, error)) => Err(error),
                Err(error) => Err(io::Error::other(error)),
            },
            _ => Err(error),
        }
    }

    /// The most that one entry could take, were all others evicted.
    pub fn room_at_best(&self) -> io::Result<u64> {
        Ok(self.usage()?.saturating_add(self.free_bytes()?))
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.dir)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn entries_dir(&self) -> PathBuf {
        self.dir.join("paths")
    }

    pub(super) fn entry_path(&self, hash: StorePathHash) -> PathBuf {
        self.entries_dir().join(hash.as_str())
    }

    /// The file of an entry, if there is one.
    pub fn open_file(&self, hash: StorePathHash) -> io::Result<Option<File>> {
        match File::open(self.entry_path(hash)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    pub fn load(file: &File, hash: StorePathHash) -> io::Result<Entry> {
        let entry = Entry::load(file.try_clone()?)?;
        check_name(entry.summary(), hash).map(|()| entry)
    }

    pub fn summary(&self, hash: StorePathHash) -> io::Result<Summary> {
        let file = File::open(self.entry_path(hash))?;
        let summary = Tail::find(&file, file.metadata()?.len())?.summary()?;
        check_name(&summary, hash).map(|()| summary)
    }

    pub fn contains(&self, hash: StorePathHash) -> bool {
        self.entry_path(hash).exists()
    }
}

/// Overlayfs gives a directory one link once it is merged from two layers.
fn has_lower_layer(dir: &Path) -> bool {
    rustix::fs::statfs(dir).is_ok_and(|disk| disk.f_type as u32 == OVERLAYFS_MAGIC)
        // This brings the directory, and none of its files, to the upper layer.
        && super::last_use::set_to_now(dir).is_ok()
        && fs::metadata(dir).is_ok_and(|metadata| metadata.nlink() == 1)
}

fn check_name(summary: &Summary, hash: StorePathHash) -> io::Result<()> {
    (summary.info.path.hash() == hash).then_some(()).ok_or_else(|| layout::damaged("its name"))
}

/// Processes that share the folder need locks, which some network filesystems lack.
fn check_locks(file: &Path) -> io::Result<()> {
    match File::open(file).map(|file| file.try_lock_shared()) {
        Ok(Err(fs::TryLockError::Error(error))) => Err(io::Error::other(format!(
            "its filesystem cannot lock files ({error}), where a local disk can"
        ))),
        _ => Ok(()),
    }
}

fn parse_format(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.lines().next()?.strip_prefix(FORMAT_PREFIX)?.trim().parse().ok()
}

fn make_dir(dir: &Path) -> io::Result<()> {
    if !dir.is_dir() {
        DirBuilder::new().recursive(true).mode(0o755).create(dir)?;
    }
    Ok(())
}

/// In a folder that its owner has opened to a group, what we create is open to that group too.
fn share_like_parent(path: &Path) {
    let Some(Ok(parent)) = path.parent().map(fs::metadata) else { return };
    if parent.mode() & GROUP_WRITE != 0
        && let Ok(own) = fs::metadata(path)
        && (own.mode() & GROUP_WRITE == 0 || own.gid() != parent.gid())
    {
        // Both calls fail for all but the file's creator, who has made them already.
        let _ = std::os::unix::fs::chown(path, None, Some(parent.gid()));
        let _ = fs::set_permissions(path, PermissionsExt::from_mode(own.mode() | GROUP_WRITE));
    }
}

/// Opens or creates a file that other processes may have open too.
pub(super) fn open_shared(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o644)
        .open(path)
        .inspect(|_| share_like_parent(path))
}

/// Whether `path` still names `file`.
pub(super) fn names(path: &Path, file: &File) -> bool {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    matches!((fs::metadata(path).map(identity), file.metadata().map(identity)), (Ok(a), Ok(b)) if a == b)
}

/// Repeats `write` for as long as the disk is full and room can be made.
pub fn with_room<T>(
    make_room: &dyn Fn() -> bool,
    mut write: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    loop {
        match write() {
            Err(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
                    && make_room() => {}
            result => return result,
        }
    }
}
