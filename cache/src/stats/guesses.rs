//! Which paths were fetched on a guess, and which of those no program has read.

use std::collections::{HashMap, HashSet};

use narfs_types::{StorePath, StorePathHash};

/// Beyond this many paths, the oldest knowledge is given up.
const MAX_PATHS: usize = 1 << 14;

#[derive(Default)]
pub struct Guesses {
    /// The paths of which a program has asked for contents.
    read: HashSet<StorePathHash>,
    /// Each path that was guessed before that, and the bytes that it is expected to take.
    guessed: HashMap<StorePath, u64>,
}

impl Guesses {
    pub fn note_guess(&mut self, path: &StorePath, expected_bytes: u64) {
        if !self.read.contains(&path.hash()) && self.guessed.len() < MAX_PATHS {
            self.guessed.entry(path.clone()).or_insert(expected_bytes);
        }
    }

    pub fn note_read(&mut self, hash: StorePathHash) {
        if self.read.len() == MAX_PATHS {
            *self = Self::default();
        }
        self.read.insert(hash);
    }

    fn is_unread(&self, path: &StorePath) -> bool {
        !self.read.contains(&path.hash())
    }

    pub fn expected_unread_bytes(&self) -> u64 {
        self.guessed.iter().filter(|(path, _)| self.is_unread(path)).map(|(_, bytes)| bytes).sum()
    }

    /// The bytes of all guesses, and of the unread ones, where `bytes_of` gives those of a path.
    pub fn totals(&self, bytes_of: impl Fn(&StorePath) -> u64) -> (u64, u64) {
        let unread = self.guessed.keys().filter(|path| self.is_unread(path));
        (self.guessed.keys().map(&bytes_of).sum(), unread.map(&bytes_of).sum())
    }
}
