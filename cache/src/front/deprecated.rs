//! What earlier releases offered for guesses. A mount's session now makes those by itself.

use std::ops::Range;
use std::panic::UnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use narfs_types::{PathInfo, StorePath};

use super::{Need, Want};
use crate::queue::Priority;
use crate::{Cache, Entry, FetchError, Profile, Recorder};

/// An earlier release promised this. A panic can at worst leave a profile incomplete.
impl UnwindSafe for Recorder {}

impl Cache {
    /// Replays a profile in the background.
    #[deprecated = "spawn `replay`"]
    pub fn follow_profile(&self, profile: Profile, _waits_for_roots: bool) {
        let cache = self.clone();
        tokio::spawn(async move { cache.replay(&profile, |_, _| {}).await });
    }

    /// Asks the sources, all at once, about paths that a program is likely to look into.
    #[deprecated = "a mount's session does this by itself"]
    pub fn expect_lookups(&self, paths: &[StorePath]) {
        for path in paths.iter().filter(|_| self.looks_ahead()).cloned() {
            let (cache, allowance) = (self.clone(), Arc::new(|_| false));
            let want = Want { path, need: Need::Tree, priority: Priority::Likely, allowance };
            tokio::spawn(async move { cache.guess(want).await.is_some() });
        }
    }

    /// Says that a program is reading a file from its start.
    #[deprecated = "a mount's session fetches a program's libraries by itself"]
    pub fn note_first_read(&self, entry: &Arc<Entry>, _node: u32) {
        self.note_read(&entry.info().path);
    }

    /// Has no effect.
    #[deprecated = "a mount's session needs no such hint"]
    pub fn note_reached(&self, _paths: impl IntoIterator<Item = StorePath>) {}

    /// Has no effect.
    #[deprecated = "a mount's session needs no such hint"]
    pub fn note_name(&self, _name: &str) {}

    /// Another handle.
    #[deprecated = "use `clone`"]
    pub fn with_trees_ahead(&self) -> Self {
        self.clone()
    }

    /// Bytes of an entry's NAR.
    #[deprecated = "use `read`; a mount's session reads ahead by itself"]
    pub async fn read_in_file(
        &self,
        entry: &Arc<Entry>,
        range: Range<u64>,
        _file: Range<u64>,
    ) -> Result<Bytes, FetchError> {
        self.read(entry, range).await
    }

    /// Bytes of a build's NAR from a bundle, if it has them in memory. Never waits.
    #[deprecated = "a mount's session reads from bundles by itself"]
    pub fn read_bundled_now(&self, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        self.paths.bundles.read_now(info, range)
    }

    /// The same, once they have arrived. They are for a program to read, and never part of a NAR.
    #[deprecated = "a mount's session reads from bundles by itself"]
    pub async fn read_bundled(&self, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        self.paths.bundles.read(info, range).await
    }
}
