//! Adding and removing entries, with a running total so that neither needs a scan.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, Instant, SystemTime};

use narfs_types::StorePathHash;

use super::folder::{names, open_shared};
use super::{Claim, Entry, Folder};

/// A process that was stopped while it held the lock must not stop all others.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);
const TOTAL_LEN: usize = 21;

/// An entry's file, as a scan sees it.
#[derive(Debug, Clone, Copy)]
pub struct Stored {
    pub hash: StorePathHash,
    pub inode: u64,
    pub disk_len: u64,
    pub used_at: SystemTime,
}

/// The lock on the total. A crash can leave the total too high, which the next scan corrects.
pub struct Ledger<'a> {
    folder: &'a Folder,
    /// `None` on a disk too full to create it, where evicting must work all the more.
    file: Option<File>,
}

impl Folder {
    pub fn scan(&self) -> io::Result<Vec<Stored>> {
        let listing = match fs::read_dir(self.entries_dir()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            listing => listing?.collect::<io::Result<Vec<_>>>()?,
        };
        let stored = listing.into_iter().filter_map(|found| {
            let (hash, metadata) =
                (found.file_name().to_str()?.parse().ok()?, found.metadata().ok()?);
            let (disk_len, used_at) = (metadata.blocks() * 512, metadata.modified().ok()?);
            Some(Stored { hash, inode: metadata.ino(), disk_len, used_at })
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

    pub fn ledger(&self) -> Ledger<'_> {
        let file = open_shared(&self.dir().join("usage")).ok();
        let start = Instant::now();
        while matches!(file.as_ref().map(File::try_lock), Some(Err(TryLockError::WouldBlock)))
            && start.elapsed() < LOCK_PATIENCE
        {
            std::thread::sleep(Duration::from_micros(200).max(start.elapsed() / 8));
        }
        Ledger { folder: self, file }
    }
}

impl Ledger<'_> {
    /// Gives a finished download its name, and returns the new total.
    pub fn insert(&self, claim: &Claim, entry: &Entry) -> io::Result<u64> {
        let path = self.folder.entry_path(entry.info().path.hash());
        let replaced = fs::metadata(&path).map_or(0, |metadata| metadata.blocks() * 512);
        let total = self.add(entry.disk_len())?.saturating_sub(replaced);
        fs::rename(&claim.path, path)?;
        if replaced > 0 {
            self.set(total);
        }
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
            self.set(total.saturating_sub(file.metadata()?.blocks() * 512));
        }
        Ok(())
    }

    pub fn remove_entry(&self, entry: &Entry) -> io::Result<()> {
        self.remove_file(entry.info().path.hash(), &entry.file)
    }

    /// Removes entries in order of `rank`, then of last use, until `target(total)` bytes are left.
    /// Those of no rank stay.
    pub fn evict(
        &self,
        target: impl FnOnce(u64) -> u64,
        rank: impl Fn(StorePathHash) -> Option<u8>,
    ) -> io::Result<Vec<Stored>> {
        let stored = self.folder.scan()?;
        let mut total: u64 = stored.iter().map(|stored| stored.disk_len).sum();
        let target = target(total);
        let mut ranked: Vec<_> =
            stored.into_iter().filter_map(|it| Some((rank(it.hash)?, it))).collect();
        ranked.sort_by_key(|(rank, stored)| (*rank, stored.used_at));
        let mut evicted = Vec::new();
        for (_, stored) in ranked {
            if total > target && fs::remove_file(self.folder.entry_path(stored.hash)).is_ok() {
                total -= stored.disk_len;
                evicted.push(stored);
            }
        }
        self.set(total);
        Ok(evicted)
    }

    fn set(&self, total: u64) {
        let Some(file) = &self.file else { return };
        // An empty file is no total, and makes the next reader scan.
        let written = file.write_all_at(format!("{total:020}\n").as_bytes(), 0);
        let _ = file.set_len(if written.is_ok() { TOTAL_LEN as u64 } else { 0 });
    }
}
