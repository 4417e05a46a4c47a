//! Asking about paths before anyone needs them.

use std::sync::Arc;
use std::time::Duration;

use narfs_types::StorePathHash;

use super::Resolver;

/// Lets the request that a program waits for take the open connection, before guesses open more.
const HEAD_START: Duration = Duration::from_millis(2);
/// The index of a larger NAR may be too large to fetch on a guess.
const MAX_INDEXED_AHEAD: u64 = 256 << 20;

/// What is asked for beside a path's info.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Beside {
    Nothing,
    /// Nothing, for one of many paths that are unlikely to be used, and must not delay the others.
    NothingAndLast,
    /// Its signed index, for a path that is going to be read.
    Index,
    /// Its signed index or its listing, for a path that may only be looked into.
    Tree,
}

impl Resolver {
    /// False if the sources are so near that asking ahead would not pay.
    pub fn looks_ahead(&self) -> bool {
        self.looks_ahead
    }

    /// Asks about a path in the background.
    pub fn ask_ahead(self: &Arc<Self>, hash: StorePathHash, beside: Beside) {
        let resolver = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(HEAD_START).await;
            let _last = match beside {
                Beside::NothingAndLast => resolver.unlikely_lookahead.acquire().await.ok(),
                _ => None,
            };
            let turn = resolver.lookahead.acquire().await;
            let search = resolver.search(hash).for_a_guess();
            let found = search.with_listings(beside == Beside::Tree).next().await;
            drop(turn);
            let Some(found) = found else { return };
            if !found.is_worth_a_listing() {
                resolver.drop_listing(&found.from, hash);
            }
            if matches!(beside, Beside::Index | Beside::Tree)
                && found.info().nar_size <= MAX_INDEXED_AHEAD
            {
                resolver.keep_index_ready(&found).await;
            }
        });
    }
}
