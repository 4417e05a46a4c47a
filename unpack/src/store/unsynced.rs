//! Finding the paths that a power cut has damaged.
//!
//! To wait for the disk after each path would slow every job down. So the store only notes, once in each
//! boot, that it has paths which may not be on the disk. After the next boot, those are checked against
//! their NAR hashes.
//!
//! ```text
//! unsynced/boot   the boot's id, and then the names that the store had before
//! unsynced/HASH   the NAR hash of a path that was written since; a power cut may lose this too
//! ```

use std::collections::HashSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use narfs_types::{NarHash, NarHasher, PathInfo, StorePath};

use super::{PlainStore, files};

const BOOT_FILE: &str = "boot";

pub struct Unsynced<'a>(pub &'a PlainStore);

impl Unsynced<'_> {
    /// To be called before a path gets its name. Hold the result until it has.
    pub fn note(&self, info: &PathInfo) -> io::Result<File> {
        let (lock, dir) = (self.lock_file()?, self.dir());
        self.wait_for(|| lock.try_lock_shared())?;
        if !dir.join(BOOT_FILE).exists() {
            files::subfolder(&lock.try_clone()?.into(), "unsynced")?;
            let names = self.paths()?.into_iter().map(|path| path.base_name() + "\n");
            let mut file = tempfile::NamedTempFile::new_in(&dir)?;
            file.write_all((boot_id() + "\n" + &String::from_iter(names)).as_bytes())?;
            rustix::fs::fchmod(&file, files::READABLE)?;
            file.as_file().sync_all()?;
            match file.persist_noclobber(dir.join(BOOT_FILE)) {
                Err(error) if error.error.kind() != ErrorKind::AlreadyExists => {
                    return Err(error.error);
                }
                _ => File::open(&dir)?.sync_all().and_then(|()| lock.sync_all())?,
            }
        }
        fs::write(dir.join(info.path.hash().as_str()), info.nar_hash.to_string()).map(|()| lock)
    }

    /// Removes the paths that an earlier boot has written and that are not whole.
    pub fn recover(&self) -> io::Result<()> {
        if self.of_an_earlier_boot()?.is_none() {
            return Ok(());
        }
        // Whoever holds this lock is recovering too, and no job may start before that is done.
        let lock = self.lock_file()?;
        self.wait_for(|| lock.try_lock())?;
        let Some(earlier) = self.of_an_earlier_boot()? else { return Ok(()) };
        let paths = self.paths()?.into_iter().filter(|path| !earlier.contains(&path.base_name()));
        for path in paths.filter(|path| !self.is_whole(path)) {
            tracing::warn!("dropping the unpacked {path}, which a power cut may have damaged");
            self.0.remove(&path)?;
        }
        match self.sync_and_forget(&lock) {
            // Whoever may only read the store has checked it all the same.
            Err(error) if is_refusal(&error) => Ok(()),
            forgotten => forgotten,
        }
    }

    /// Waits until all paths are on the disk, so that no later boot has to check them.
    pub fn settle(&self) -> io::Result<()> {
        if !self.dir().exists() {
            return Ok(());
        }
        // The long wait comes before the lock, which holds up other jobs.
        rustix::fs::syncfs(&self.0.store)?;
        let lock = self.lock_file()?;
        match lock.try_lock() {
            Ok(()) => self.sync_and_forget(&lock),
            // Another process is about to name a path, and needs the note.
            Err(_) => Ok(()),
        }
    }

    fn wait_for(&self, try_lock: impl Fn() -> Result<(), TryLockError>) -> io::Result<()> {
        super::wait_for(PlainStore::own_dir(&self.0.nix).display(), || match try_lock() {
            Err(TryLockError::WouldBlock) => Ok(None),
            locked => Ok(Some(locked?)),
        })
    }

    fn sync_and_forget(&self, lock: &File) -> io::Result<()> {
        rustix::fs::syncfs(&self.0.store)?;
        // Were the hashes to go first, an interruption would make whole paths look damaged.
        match fs::remove_file(self.dir().join(BOOT_FILE)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => files::remove_tree(&lock.try_clone()?.into(), b"unsynced"),
        }
    }

    /// The names that need no check, if an earlier boot has left its note.
    fn of_an_earlier_boot(&self) -> io::Result<Option<HashSet<String>>> {
        let text = match fs::read(self.dir().join(BOOT_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            text => String::from_utf8_lossy(&text?).into_owned(),
        };
        let (mut lines, boot) = (text.lines(), boot_id());
        // Where the id is hidden, any start may follow a power cut.
        let is_earlier = lines.next() != Some(&boot) || boot.is_empty();
        Ok(is_earlier.then(|| lines.map(Into::into).collect()))
    }

    fn is_whole(&self, path: &StorePath) -> bool {
        let noted = fs::read_to_string(self.dir().join(path.hash().as_str())).unwrap_or_default();
        noted.parse::<NarHash>().is_ok_and(|noted| {
            let packed = narfs_nar::pack(&self.0.dir().join(path.base_name()), Hashing::default());
            packed.is_ok_and(|hashing| hashing.0.finish() == noted)
        })
    }

    fn paths(&self) -> io::Result<Vec<StorePath>> {
        let names = fs::read_dir(self.0.dir())?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        Ok(names.iter().filter_map(|name| StorePath::from_base_name(name.to_str()?).ok()).collect())
    }

    fn dir(&self) -> PathBuf {
        PlainStore::own_dir(&self.0.nix).join("unsynced")
    }

    fn lock_file(&self) -> io::Result<File> {
        File::open(PlainStore::own_dir(&self.0.nix))
    }
}

fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

#[derive(Default)]
struct Hashing(NarHasher);

impl Write for Hashing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
