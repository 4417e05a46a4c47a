use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use narfs_types::{PathInfo, StorePath, StorePathHash};

use crate::disk::{Folder, Stored};
use crate::{Cache, Summary};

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

impl Cache {
    /// Whether the folder has an entry under the path's hash, sound and trusted or not.
    pub fn contains(&self, path: &StorePath) -> bool {
        self.0.folders.iter().any(|folder| matches!(folder.open_file(path.hash()), Ok(Some(_))))
    }

    /// Every entry whose summary can be read, trusted or not. Blocks.
    pub fn entries(&self) -> io::Result<Vec<Listed>> {
        let listed = self.scan()?.into_iter().filter_map(|(folder, stored)| {
            let summary = folder.summary(stored.hash).ok()?;
            Some(Listed { summary, disk_bytes: stored.disk_len, used_at: stored.used_at })
        });
        Ok(listed.collect())
    }

    /// The hash of each entry, and a number that changes when it is replaced. Reads no entry. Blocks.
    pub fn entry_versions(&self) -> io::Result<Vec<(StorePathHash, u64)>> {
        Ok(self.scan()?.iter().map(|(_, stored)| (stored.hash, stored.inode)).collect())
    }

    /// The summary of an entry, if there is one that is trusted. Blocks.
    pub fn trusted_summary(&self, hash: StorePathHash) -> Option<Summary> {
        let mut summaries = self.0.folders.iter().flat_map(|folder| folder.summary(hash));
        summaries.find(|summary| self.judge(summary).is_ok())
    }

    /// Every trusted info that is at hand without asking a source. A path may come twice.
    pub async fn known_infos(&self) -> Vec<Arc<PathInfo>> {
        let known = self.blocking(|cache| {
            let mut judged = cache.0.housekeeping.judged.lock();
            let current =
                cache.entry_versions().unwrap_or_default().into_iter().filter_map(|version| {
                    let info = judged
                        .remove(&version)
                        .or_else(|| Some(cache.trusted_summary(version.0)?.info.into()));
                    Some((version, info?))
                });
            *judged = current.collect();
            judged
                .values()
                .cloned()
                .chain(cache.0.sources.remembered().into_iter().map(Arc::new))
                .collect()
        });
        known.await
    }

    pub(super) fn scan(&self) -> io::Result<Vec<(&Folder, Stored)>> {
        let (mut all, mut seen) = (Vec::new(), HashSet::new());
        for folder in &self.0.folders {
            all.extend(
                folder.scan()?.into_iter().filter(|it| seen.insert(it.hash)).map(|it| (folder, it)),
            );
        }
        Ok(all)
    }
}
