//! When an entry was last used.

use std::collections::HashMap;
use std::path::Path;
use std::time::SystemTime;
use std::{fs, io};

use narfs_types::StorePathHash;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW};

use super::Folder;

/// Anyone who may write to a file may set it to the present, but only its owner may name a time.
pub(super) fn set_to_now(path: &Path) -> io::Result<()> {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::empty())?)
}

impl Folder {
    /// Notes a use of an entry, if it is there. A note that fails only changes the order of eviction.
    pub fn touch(&self, hash: StorePathHash) {
        let is_noted = !self.is_writable
            || (!self.has_lower_layer && set_to_now(&self.entry_path(hash)).is_ok());
        if !is_noted && self.contains(hash) {
            let _ = self.create_in("used", hash.as_str()).and_then(|(_, path)| set_to_now(&path));
        }
    }

    pub(super) fn stamps(&self) -> io::Result<HashMap<StorePathHash, SystemTime>> {
        let stamp = |found: fs::DirEntry| {
            let hash = found.file_name().to_str()?.parse().ok()?;
            Some((hash, found.metadata().ok()?.modified().ok()?))
        };
        Ok(self.list("used")?.into_iter().filter_map(stamp).collect())
    }

    pub(super) fn remove_stamp(&self, hash: StorePathHash) {
        // Most entries have none.
        let _ = fs::remove_file(self.dir().join("used").join(hash.as_str()));
    }
}
