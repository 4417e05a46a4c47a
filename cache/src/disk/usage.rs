//! Adding and removing entries, with a running total so that neither needs a scan.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use narfs_types::StorePathHash;
use parking_lot::MutexGuard;

use super::folder::{names, open_shared};
use super::locks::is_holder_stopped;
use super::{Claim, Entry, Folder};

/// A holder of the lock loses it if it shows no sign of life for this long, since it may be frozen
/// where we cannot see it.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A holder that runs is nearly always done sooner.
const USUAL_WAIT: Duration = Duration::from_millis(5);
/// During a scan, the holder touches the file this often.
const HEARTBEAT: Duration = Duration::from_millis(100);
const TOTAL_LEN: usize = 21;

/// An entry's file, as a scan sees it.
#[derive(Debug, Clone, Copy)]
pub struct Stored {
    pub hash: StorePathHash,
    /// It differs for a later file of the same name, even if that gets the same inode number.
    pub version: u64,
    pub disk_len: u64,
    pub used_at: SystemTime,
}

/// The lock on the total. A crash can leave the total too high, which the next scan corrects.
pub struct Ledger<'a> {
    folder: &'a Folder,
    /// `None` on a disk too full to create it, where evicting must work all the more.
    file: Option<File>,
    _turn: MutexGuard<'a, ()>,
}

impl Folder {
    pub fn scan(&self) -> io::Result<Vec<Stored>> {
        let (stamps, now) = (self.stamps()?, SystemTime::now());
        let stored = self.list("paths")?.into_iter().filter_map(|found| {
            let (hash, metadata) =
                (found.file_name().to_str()?.parse().ok()?, found.metadata().ok()?);
            let (disk_len, modified) = (metadata.blocks() * 512, metadata.modified().ok()?);
            let stamp = stamps.get(&hash).filter(|&&stamp| stamp > modified || modified > now);
            let used_at = stamp.copied().unwrap_or(modified);
            let birth = metadata.created().ok().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
            let version = metadata.ino() ^ birth.unwrap_or_default().as_nanos() as u64;
            Some(Stored { hash, version, disk_len, used_at })
        });
        Ok(stored.collect())
    }

    /// The bytes that the entries take.
    pub fn usage(&self) -> io::Result<u64> {
        let total = fs::read_to_string(self.dir().join("usage")).ok();
        match total.filter(|text| text.len() == TOTAL_LEN).and_then(|text| text.trim().parse().ok())
        {
            Some(total) => Ok(total),
            None => Ok(self.scan()?.iter().map(|stored| stored.disk_len).sum()),
        }
    }

    /// Takes the lock. If its holder is stopped, the file is replaced, and the total counted anew.
    pub fn ledger(&self) -> Ledger<'_> {
        let (turn, path) = (self.ledger_turn.lock(), self.dir().join("usage"));
        let (mut start, mut touched_at) = (Instant::now(), None);
        let file = loop {
            let Ok(file) = open_shared(&path) else { break None };
            let latest = file.metadata().and_then(|it| it.modified()).ok();
            if std::mem::replace(&mut touched_at, latest) != latest {
                start = Instant::now();
            }
            let waited = start.elapsed();
            match file.try_lock() {
                Ok(()) if !names(&path, &file) => {}
                Ok(()) | Err(TryLockError::Error(_)) => break Some(file),
                Err(_) if waited < USUAL_WAIT => std::thread::sleep(Duration::from_micros(200)),
                Err(_) if waited < LONGEST_WAIT && !is_holder_stopped(&file) => {
                    std::thread::sleep(waited / 4)
                }
                Err(_) if names(&path, &file) && fs::remove_file(&path).is_err() => break None,
                Err(_) => {}
            }
        };
        Ledger { folder: self, file, _turn: turn }
    }
}

impl Ledger<'_> {
    /// Gives a finished download its name, and returns the new total.
    pub fn insert(&self, claim: &Claim, entry: &Entry) -> io::Result<u64> {
        // After the folder was deleted, the name may belong to another process's unverified download.
        if !names(&claim.path, &claim.file) {
            return Err(io::ErrorKind::NotFound.into());
        }
        let path = self.folder.entry_path(entry.info().path.hash());
        let replaced = fs::metadata(&path).map_or(0, |metadata| metadata.blocks() * 512);
        let total = self.add(entry.disk_len())?.saturating_sub(replaced);
        fs::rename(&claim.path, path)?;
        if replaced > 0 {
            self.set(total);
        }
        self.folder.note_name(&entry.info().path);
        Ok(total)
    }

    /// Counts `bytes` more, and returns the new total.
    pub fn add(&self, bytes: u64) -> io::Result<u64> {
        let total = self.folder.usage()?.saturating_add(bytes);
        self.set(total);
        Ok(total)
    }

    /// Removes an entry, unless another has taken the place of `file`.
    pub fn remove_file(&self, hash: StorePathHash, file: &File) -> io::Result<()> {
        let (path, total) = (self.folder.entry_path(hash), self.folder.usage()?);
        if names(&path, file) {
            fs::remove_file(path)?;
            self.folder.remove_stamp(hash);
            self.set(total.saturating_sub(file.metadata()?.blocks() * 512));
        }
        Ok(())
    }

    pub fn remove_entry(&self, entry: &Entry) -> io::Result<()> {
        self.remove_file(entry.info().path.hash(), &entry.file)
    }

    pub fn recount(&self) -> io::Result<()> {
        self.evict(|_| Ok(Vec::new())).map(drop)
    }

    /// Scans the entries, and removes those that `choose` returns. Returns them, and the new total.
    pub fn evict(
        &self,
        choose: impl FnOnce(Vec<Stored>) -> io::Result<Vec<Stored>>,
    ) -> io::Result<(Vec<Stored>, u64)> {
        let (path, (done, is_done)) = (self.folder.dir().join("usage"), mpsc::channel::<()>());
        // Without this thread the lock may be lost, which `is_still_held` then shows.
        let _ = std::thread::Builder::new().spawn(move || {
            while is_done.recv_timeout(HEARTBEAT) == Err(mpsc::RecvTimeoutError::Timeout) {
                let _ = super::last_use::set_to_now(&path);
            }
        });
        let stored = self.folder.scan()?;
        let mut total: u64 = stored.iter().map(|stored| stored.disk_len).sum();
        if self.folder.has_surplus_names(stored.len()) {
            // The memo is only a hint.
            let _ = self.folder.refresh_names();
        }
        let mut evicted = choose(stored)?;
        evicted.retain(|stored| {
            self.is_still_held() && fs::remove_file(self.folder.entry_path(stored.hash)).is_ok()
        });
        for stored in &evicted {
            self.folder.remove_stamp(stored.hash);
            total -= stored.disk_len;
        }
        self.set(total);
        drop(done);
        Ok((evicted, total))
    }

    /// If we were stopped and lost the lock, paths may have been pinned since we looked.
    pub fn is_still_held(&self) -> bool {
        self.file.as_ref().is_none_or(|file| names(&self.folder.dir().join("usage"), file))
    }

    fn set(&self, total: u64) {
        let Some(file) = &self.file else { return };
        // An empty file is no total, and makes the next reader scan.
        let written = file.write_all_at(format!("{total:020}\n").as_bytes(), 0);
        let _ = file.set_len(if written.is_ok() { TOTAL_LEN as u64 } else { 0 });
    }
}

#[cfg(test)]
mod tests {
    use narfs_types::{Grounds, NarHash, PathInfo};

    use super::super::{EntryWriter, Summary};
    use super::*;

    #[test]
    fn a_long_scan_keeps_its_lock() {
        let dir = tempfile::tempdir().unwrap();
        let [ours, theirs] = [(); 2].map(|()| Folder::open(dir.path()).unwrap());
        std::thread::scope(|scope| {
            let ledger = ours.ledger();
            let slow_choice = |_| {
                scope.spawn(|| theirs.ledger().add(1).unwrap());
                std::thread::sleep(2 * LONGEST_WAIT);
                Ok(Vec::new())
            };
            ledger.evict(slow_choice).unwrap();
            assert!(ledger.is_still_held());
        });
        assert_eq!(ours.usage().unwrap(), 1);
    }

    #[test]
    fn a_download_that_has_lost_its_name_does_not_rename_another() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::open(dir.path()).unwrap();
        let (nar, mut index) =
            (narfs_nar::around_file(0).concat(), narfs_nar::IndexBuilder::default());
        index.push(&nar).unwrap();
        let path = format!("/nix/store/{}-empty", "0".repeat(32)).parse().unwrap();
        let (info, index) =
            (PathInfo::new(path, NarHash::of(&nar), nar.len() as u64), index.finish().unwrap());
        let claim = || folder.try_claim(info.path.hash(), &|| false).unwrap().unwrap();
        let (ours, summary) =
            (claim(), Summary::new(info.clone(), Grounds::Unchecked, "test", &index));
        let entry = EntryWriter::new(&ours.file, &info, |_| false)
            .unwrap()
            .finish(summary, index, None)
            .unwrap();
        fs::remove_dir_all(dir.path()).unwrap();
        let _theirs = claim();
        assert!(folder.ledger().insert(&ours, &entry).is_err());
        assert!(!folder.contains(info.path.hash()));
    }
}
