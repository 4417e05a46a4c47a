//! Asking about paths before anyone needs them.

use std::sync::Arc;
use std::time::Duration;

use narfs_types::StorePathHash;

use super::Resolver;

/// Lets the request that a program waits for take the open connection, before guesses open more.
const HEAD_START: Duration = Duration::from_millis(2);
/// The index of a larger NAR may be too large to fetch on a guess.
const MAX_INDEXED_AHEAD: u64 = 256 << 20;

impl Resolver {
    /// False if the sources are so near that asking ahead would not pay.
    pub fn looks_ahead(&self) -> bool {
        self.looks_ahead
    }

    /// Asks about paths in the background.
    pub fn ask_ahead(self: &Arc<Self>, hashes: Vec<StorePathHash>, with_indexes: bool) {
        for hash in hashes {
            let resolver = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(HEAD_START).await;
                let turn = resolver.lookahead.acquire().await;
                let found = resolver.search(hash).await.for_a_guess().next().await;
                drop(turn);
                if let Some(found) =
                    found.filter(|it| with_indexes && it.info().nar_size <= MAX_INDEXED_AHEAD)
                {
                    resolver.keep_index_ready(&found).await;
                }
            });
        }
    }
}
