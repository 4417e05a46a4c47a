//! What the folders hold, read without opening an entry's tree.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use narfs_store_client::Shortage;
use narfs_types::{PathInfo, StorePath, StorePathHash, Untrusted};
use parking_lot::Mutex;

use super::LocalStore;
use crate::Summary;
use crate::disk::{Folder, Stored};
use crate::failure::Cause;
use crate::sized_lru::SizedLru;
use crate::trust::judge_entry;
use crate::view::info_memory_len;

/// An entry in the folder.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Listed {
    /// What it is.
    pub summary: Summary,
    /// The disk space that it takes.
    pub disk_bytes: u64,
    /// Its last known use.
    pub used_at: SystemTime,
}

/// Infos from the folder that were found trusted, which spares a read and a signature check.
pub struct Judged {
    recent: Mutex<SizedLru<StorePathHash, PathInfo>>,
    /// The info of each version of an entry, once somebody has asked about them all.
    all: Mutex<HashMap<(StorePathHash, u64), Arc<PathInfo>>>,
}

impl Judged {
    pub fn new(max_bytes: u64) -> Self {
        Self { recent: Mutex::new(SizedLru::new(max_bytes)), all: Mutex::default() }
    }

    pub fn forget_recent(&self) {
        self.recent.lock().clear();
    }
}

impl LocalStore {
    pub fn contains(&self, hash: StorePathHash) -> bool {
        self.folders.iter().any(|folder| folder.contains(hash))
    }

    pub fn usage(&self) -> u64 {
        self.folders.iter().flat_map(|folder| folder.usage()).sum()
    }

    pub fn entries(&self) -> io::Result<Vec<Listed>> {
        let listed = self.scan()?.into_iter().filter_map(|(folder, stored)| {
            let summary = folder.summary(stored.hash).ok()?;
            Some(Listed { summary, disk_bytes: stored.disk_len, used_at: stored.used_at })
        });
        Ok(listed.collect())
    }

    pub fn entry_versions(&self) -> io::Result<Vec<(StorePathHash, u64)>> {
        Ok(self.scan()?.iter().map(|(_, stored)| (stored.hash, stored.version)).collect())
    }

    /// Judges an entry, but checks no signature that has just been checked.
    pub(super) fn judge(&self, summary: &Summary) -> Result<(), Untrusted> {
        let is_judged = !summary.is_partial()
            && self.judged.recent.lock().peek(&summary.info.path.hash()) == Some(&summary.info);
        if is_judged { Ok(()) } else { judge_entry(&self.policy, summary) }
    }

    /// The summary of a trusted entry. Otherwise, the cause for each entry that was refused.
    pub fn trusted_summary(&self, hash: StorePathHash) -> Result<Summary, Vec<Cause>> {
        let mut refusals = Vec::new();
        for folder in &self.folders {
            match folder.summary(hash) {
                Ok(summary) => match self.judge(&summary) {
                    Ok(()) => return Ok(summary),
                    Err(untrusted) => refusals.push(Cause::UntrustedEntry(untrusted)),
                },
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => refusals.push(error.into()),
            }
        }
        Err(refusals)
    }

    /// The trusted info of an entry, if it is in memory. Never waits.
    pub fn peek_info(&self, hash: StorePathHash) -> Option<PathInfo> {
        let open = self.open.lock().entry(hash).map(|entry| entry.info().clone());
        open.or_else(|| self.judged.recent.lock().get(&hash).cloned())
    }

    pub fn trusted_info(&self, hash: StorePathHash) -> Result<PathInfo, Vec<Cause>> {
        let info = self.trusted_summary(hash)?.info;
        self.judged.recent.lock().put(hash, info.clone(), info_memory_len(&info));
        Ok(info)
    }

    pub fn trusted_infos(&self) -> Vec<Arc<PathInfo>> {
        let mut all = self.judged.all.lock();
        let current = self.entry_versions().unwrap_or_default().into_iter().filter_map(|version| {
            let read = || Some(self.trusted_summary(version.0).ok()?.info.into());
            Some((version, all.remove(&version).or_else(read)?))
        });
        *all = current.collect();
        all.values().cloned().collect()
    }

    pub fn pins(&self) -> io::Result<Vec<Vec<StorePath>>> {
        let pins = self.folders.iter().map(|folder| folder.pins());
        Ok(pins.collect::<io::Result<Vec<_>>>()?.concat())
    }

    pub fn verify(&self, mut report: impl FnMut(&str, Option<&io::Error>)) -> io::Result<()> {
        for (folder, stored) in self.scan()? {
            let Some(file) = folder.open_file(stored.hash)? else { continue };
            let entry = match Folder::load(&file, stored.hash) {
                Err(error) if Shortage::behind(&error).is_some() => return Err(error),
                entry => entry,
            };
            let name =
                entry.as_ref().map_or(stored.hash.to_string(), |it| it.info().path.to_string());
            let damage = entry.and_then(|entry| entry.check_present()).err();
            if damage.is_some() && folder.is_writable {
                folder.ledger().remove_file(stored.hash, &file)?;
            }
            report(&name, damage.as_ref());
        }
        Ok(())
    }

    fn scan(&self) -> io::Result<Vec<(&Folder, Stored)>> {
        let (mut all, mut seen) = (Vec::new(), HashSet::new());
        for folder in &self.folders {
            let new = folder.scan()?.into_iter().filter(|stored| seen.insert(stored.hash));
            all.extend(new.map(|stored| (&**folder, stored)));
        }
        Ok(all)
    }
}
