//! Asking about paths before anyone needs them.

use std::sync::Arc;
use std::time::Duration;

use narfs_types::{PathInfo, StorePathHash};

use super::Resolver;

const SHORTEST_HEAD_START: Duration = Duration::from_millis(2);
/// A longer round trip makes a new connection cost more, so the head start is this share of it.
const SHARE_OF_ROUND_TRIP: u32 = 16;
/// The index of a larger NAR may be too large to fetch on a guess.
const MAX_INDEXED_AHEAD: u64 = 256 << 20;
const MAX_REFERENCES: usize = 8;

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

    /// Lets the request that a program waits for take an open connection, before guesses take all.
    pub async fn give_head_start(&self) {
        let share = self.link("").round_trip() / SHARE_OF_ROUND_TRIP;
        tokio::time::sleep(share.max(SHORTEST_HEAD_START)).await;
    }

    /// Asks about a path in the background.
    pub fn ask_ahead(self: &Arc<Self>, hash: StorePathHash, beside: Beside) {
        if !self.looks_ahead {
            return;
        }
        let resolver = self.clone();
        tokio::spawn(async move {
            let _last = match beside {
                Beside::NothingAndLast => resolver.unlikely_lookahead.acquire().await.ok(),
                _ => None,
            };
            resolver.give_head_start().await;
            let turn = resolver.lookahead.acquire().await;
            let search = resolver.search(hash).for_a_guess();
            let found = search.with_listings(beside == Beside::Tree).next().await;
            drop(turn);
            let Some(found) = found else { return };
            if !found.is_worth_a_listing() {
                resolver.drop_listing(&found.from, hash);
            }
            if beside == Beside::Tree && found.from.link().is_known_very_far() {
                resolver.ask_about_references(found.info());
            }
            if matches!(beside, Beside::Index | Beside::Tree)
                && found.info().nar_size <= MAX_INDEXED_AHEAD
            {
                resolver.keep_index_ready(&found).await;
            }
        });
    }

    /// A chain of libraries would otherwise cost a round trip for each one's narinfo.
    fn ask_about_references(self: &Arc<Self>, info: &PathInfo) {
        if info.references.len() <= MAX_REFERENCES {
            info.other_references()
                .for_each(|it| self.ask_ahead(it.hash(), Beside::NothingAndLast));
        }
    }
}
