//! Finding the other builds of a path.

use narfs_types::PathInfo;

use super::LocalStore;
use crate::Entry;
use crate::disk::Folder;

/// Thousands of paths are named `source`, and each that is looked at costs a read.
const MAX_LOOKED_AT: usize = 32;
const MAX_TRIED: usize = 2;

impl LocalStore {
    /// The entries that have the name and the NAR size of `info`, the likeliest first.
    pub fn other_builds(&self, info: &PathInfo) -> Vec<Entry> {
        let mut found = Vec::new();
        for folder in &self.folders {
            let hashes = folder.entries_named(info.path.name()).into_iter();
            let others = hashes.filter(|hash| *hash != info.path.hash()).take(MAX_LOOKED_AT);
            found.extend(others.filter_map(|hash| Some((folder, folder.summary(hash).ok()?))));
        }
        found.retain(|(_, other)| {
            other.info.path.name() == info.path.name() && other.info.nar_size == info.nar_size
        });
        found.sort_by_key(|(_, summary)| {
            let differing = summary.info.references.symmetric_difference(&info.references);
            (summary.is_partial(), differing.count())
        });
        let opened = found.iter().filter_map(|(folder, summary)| {
            let hash = summary.info.path.hash();
            Folder::load(&folder.open_file(hash).ok()??, hash).ok()
        });
        opened.take(MAX_TRIED).collect()
    }
}
