//! The write-throughs that are not finished, kept so that the next process can finish them.

use std::fs;
use std::io::{self, Write};

use narfs_types::{NarHash, StorePath};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::Folder;

/// A build that is to be copied to the source of this name.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct QueuedCopy {
    pub path: StorePath,
    pub nar_hash: NarHash,
    pub target: String,
}

impl QueuedCopy {
    fn file_name(&self) -> String {
        format!("{}.{:x}", self.path.hash(), XxHash3_64::oneshot(self.target.as_bytes()))
    }
}

impl Folder {
    pub fn queue_copy(&self, copy: &QueuedCopy) -> io::Result<()> {
        self.create_in("outbox", &copy.file_name())?.0.write_all(&serde_json::to_vec(copy)?)
    }

    pub fn unqueue_copy(&self, copy: &QueuedCopy) {
        // If it stays, the next process finds that the target has the path.
        let _ = fs::remove_file(self.dir().join("outbox").join(copy.file_name()));
    }

    pub fn queued_copies(&self) -> io::Result<Vec<QueuedCopy>> {
        let read = |found: fs::DirEntry| serde_json::from_slice(&fs::read(found.path()).ok()?).ok();
        Ok(self.list("outbox")?.into_iter().filter_map(read).collect())
    }
}
