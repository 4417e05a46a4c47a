//! Asking about paths before anyone needs them.

use std::sync::Arc;
use std::time::Duration;

use narfs_types::{PathInfo, StorePath};

use super::Sources;

/// Lets the request that a program waits for take the open connection, before guesses open more.
const HEAD_START: Duration = Duration::from_millis(2);
/// A path with more references than this is a collection, of which little will be used.
const MAX_LOOKAHEAD_REFERENCES: usize = 64;
/// The index of a larger NAR may be too large to fetch on a guess.
const MAX_INDEXED_AHEAD: u64 = 256 << 20;

impl Sources {
    /// Asks in the background about the references of `info` that are `needed`, since they come next.
    pub fn look_ahead(
        self: &Arc<Self>,
        info: &PathInfo,
        with_indexes: bool,
        needed: impl Fn(&StorePath) -> bool,
    ) {
        if info.references.len() <= MAX_LOOKAHEAD_REFERENCES {
            self.ask_ahead(info.other_references().filter(|path| needed(path)), with_indexes);
        }
    }

    /// Asks about paths in the background, unless the sources are so near that it would not pay.
    pub fn ask_ahead<'a>(
        self: &Arc<Self>,
        paths: impl Iterator<Item = &'a StorePath>,
        with_indexes: bool,
    ) {
        if !self.looks_ahead {
            return;
        }
        for hash in paths.map(StorePath::hash) {
            let sources = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(HEAD_START).await;
                let turn = sources.lookahead.acquire().await;
                let found = sources.search(hash).await.without_patience().next().await;
                drop(turn);
                if let Some(found) =
                    found.filter(|it| with_indexes && it.info().nar_size <= MAX_INDEXED_AHEAD)
                {
                    sources.keep_index_ready(&found).await;
                }
            });
        }
    }
}
