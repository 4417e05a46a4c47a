//! Asking about the paths that are likely to come next.

use std::collections::HashSet;

use narfs_types::{PathInfo, StorePath, StorePathHash};
use parking_lot::Mutex;

use super::Fetcher;
use crate::policy::prediction::is_basic;
use crate::resolver::Beside;

/// A path with more references than this is a collection, of which little will be used.
const MAX_LOOKAHEAD_REFERENCES: usize = 64;
/// From a far source, the infos of this many references of a collection are still asked for.
const MAX_OF_A_COLLECTION: usize = 256;

/// The paths that a profile says will be read, for which a listing would only be a detour.
#[derive(Default)]
pub struct Expected(Mutex<HashSet<StorePathHash>>);

impl Fetcher {
    /// Asks in the background about the references of `info`, since they tend to come next.
    pub fn look_ahead(&self, info: &PathInfo, beside: Beside) {
        if info.references.len() <= MAX_LOOKAHEAD_REFERENCES {
            self.ask_ahead(info.other_references(), beside);
        } else if beside == Beside::Tree && self.resolver.link("").is_known_far() {
            let mut references = Vec::from_iter(info.other_references());
            references.sort_by_key(|path| !is_basic(path));
            self.ask_ahead(
                references.into_iter().take(MAX_OF_A_COLLECTION),
                Beside::NothingAndLast,
            );
        }
    }

    /// Asks in the background about those of `paths` that the folder lacks.
    pub fn ask_ahead<'a>(&self, paths: impl Iterator<Item = &'a StorePath>, beside: Beside) {
        let beside_for = |hash| match beside {
            Beside::Tree if self.is_expected(hash) => (hash, Beside::Index),
            _ => (hash, beside),
        };
        let asked = Vec::from_iter(paths.map(StorePath::hash).map(beside_for));
        if self.resolver.looks_ahead() && !asked.is_empty() {
            let (local, resolver) = (self.local.clone(), self.resolver.clone());
            tokio::task::spawn_blocking(move || {
                for (hash, beside) in asked.into_iter().filter(|(hash, _)| !local.contains(*hash)) {
                    let is_listed = beside == Beside::Tree && local.has_listing(hash);
                    resolver.ask_ahead(hash, if is_listed { Beside::Index } else { beside });
                }
            });
        }
    }

    pub fn expect<'a>(&self, paths: impl Iterator<Item = &'a StorePath>) {
        self.expected.0.lock().extend(paths.map(StorePath::hash));
    }

    pub(super) fn is_in_profile(&self, hash: StorePathHash) -> bool {
        self.expected.0.lock().contains(&hash)
    }

    pub fn is_expected(&self, hash: StorePathHash) -> bool {
        self.is_in_profile(hash) || self.holds_program(hash)
    }
}
