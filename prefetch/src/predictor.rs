//! What every predictor takes and gives.

use std::hash::Hash;
use std::num::NonZeroUsize;

use lru::LruCache;
use narfs_cache::internal::{Link, Need, Priority};
use narfs_cache::{Needs, View};
use narfs_nar::NodeKind;
use narfs_types::{PathInfo, StorePath};

use crate::Event;

/// A path with more references than this is a collection, of which little will be used.
const MAX_REFERENCES_OF_A_PACKAGE: usize = 64;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Turns what has happened into guesses. It does no I/O, and keeps no [`View`], which would keep an
/// evicted entry's disk space taken.
pub trait Predictor: Send {
    fn on(&mut self, news: &News, link: Link) -> Vec<Step>;

    /// Whether its guesses are the user's own word, and so need no budget.
    fn is_exempt_from_budget(&self) -> bool {
        false
    }
}

pub enum News {
    Event(Event),
    /// A client has been given this info from a source.
    Queried(PathInfo),
    /// This path's whole NAR is about to be fetched.
    Download(PathInfo),
    /// A guess has brought an info.
    Info(PathInfo),
    /// A guess has brought a tree.
    Tree(View),
    /// A predictor expects a program or library to be loaded.
    Loading(Program),
    /// That file has been read, and names these.
    Needs(Program, Needs),
    /// A guess of this very predictor has ended, well or not.
    Ended(StorePath, Need),
}

pub enum Step {
    Guess(Guess),
    /// Fetch this file's entry, and find out what the file needs.
    Load(Program),
    /// Cancel all guesses of this predictor.
    Withdraw,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Guess {
    pub path: StorePath,
    pub need: Need,
    pub priority: Priority,
    /// It is dropped if its NAR or its frames take more than this on the link.
    pub max_bytes: u64,
}

/// A file that is about to be loaded.
#[derive(Clone)]
pub struct Program {
    pub view: View,
    pub node: u32,
    pub priority: Priority,
}

pub fn guess(path: &StorePath, need: Need, priority: Priority, max_bytes: u64) -> Step {
    Step::Guess(Guess { path: path.clone(), need, priority, max_bytes })
}

/// Nearly every program loads a part of it.
pub fn is_c_library(path: &StorePath) -> bool {
    matches!(path.name_without_version(), ("glibc" | "musl", ""))
}

/// A collection gives none.
pub fn references_of_a_package(info: &PathInfo) -> impl Iterator<Item = &StorePath> {
    info.other_references().filter(|_| info.references.len() <= MAX_REFERENCES_OF_A_PACKAGE)
}

/// Whether a node may be a program or a library, or a link to one.
pub fn may_be_code(view: &View, node: u32) -> bool {
    view.tree().index().node(node).is_some_and(|node| {
        matches!(node.kind, NodeKind::File { executable: true, .. })
            || node.name.windows(3).any(|part| part == b".so")
    })
}

/// What a predictor remembers of the latest paths or files.
pub fn memory<K: Hash + Eq, V>() -> LruCache<K, V> {
    LruCache::sparse(REMEMBERED)
}

/// Paths for the predictors' tests, each known by a number.
#[cfg(test)]
pub mod examples {
    use narfs_types::{NarHash, StorePathHash};

    use super::*;

    pub fn info(number: u8, nar_size: u64, references: &[u8]) -> PathInfo {
        let path = |&number: &u8| {
            let hash = StorePathHash::from_digest(&[number; 20]);
            StorePath::from_base_name(&format!("{hash}-{number}")).unwrap()
        };
        let mut info = PathInfo::new(path(&number), NarHash::of(b""), nar_size);
        info.references = references.iter().map(path).collect();
        info
    }

    pub fn guessed(steps: Vec<Step>) -> Vec<(u8, Need)> {
        let guessed = |step| match step {
            Step::Guess(guess) => (guess.path.name().parse().unwrap(), guess.need),
            _ => panic!("it is no guess"),
        };
        steps.into_iter().map(guessed).collect()
    }
}
