//! Finding the other builds of a path.

use std::time::{Duration, Instant};

use narfs_types::{PathInfo, StorePath, StorePathHash};
use parking_lot::Mutex;

use super::LocalStore;
use crate::Entry;
use crate::disk::{Folder, name_digest};

/// What other processes have added shows after this long.
const FRESH_FOR: Duration = Duration::from_secs(300);
/// Thousands of paths are named `source`, and each that is looked at costs a read.
const MAX_LOOKED_AT: usize = 32;
const MAX_TRIED: usize = 2;

/// The digest of each entry's name with the entry's hash, and when the folders were read.
#[derive(Default)]
pub struct Namesakes(Mutex<Option<(Instant, Names)>>);

type Names = std::collections::BTreeSet<(u64, StorePathHash)>;

impl LocalStore {
    /// The entries that have the name and the NAR size of `info`, the likeliest first.
    pub fn other_builds(&self, info: &PathInfo) -> Vec<Entry> {
        let is_other_build = |other: &PathInfo| {
            other.path.name() == info.path.name() && other.nar_size == info.nar_size
        };
        let mut found = Vec::new();
        for hash in self.namesakes_of(&info.path) {
            let summaries = self.folders.iter().filter_map(|it| Some((it, it.summary(hash).ok()?)));
            found.extend(summaries.filter(|(_, summary)| is_other_build(&summary.info)).take(1));
        }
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

    fn namesakes_of(&self, path: &StorePath) -> Vec<StorePathHash> {
        let mut known = self.namesakes.0.lock();
        known.take_if(|(read_at, _)| read_at.elapsed() > FRESH_FOR);
        let read = || self.folders.iter().flat_map(|it| it.names().unwrap_or_default()).collect();
        let (_, names) = known.get_or_insert_with(|| (Instant::now(), read()));
        let digest = name_digest(path.name());
        let from_first = names.range((digest, StorePathHash::from_digest(&[0; 20]))..);
        let hashes = from_first.take_while(|(it, _)| *it == digest).map(|(_, hash)| *hash);
        hashes.filter(|hash| *hash != path.hash()).take(MAX_LOOKED_AT).collect()
    }

    pub(super) fn note_name(&self, path: &StorePath) {
        if let Some((_, names)) = &mut *self.namesakes.0.lock() {
            names.insert((name_digest(path.name()), path.hash()));
        }
    }
}
