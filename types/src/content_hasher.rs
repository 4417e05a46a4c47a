use crate::{Hash, Hasher, StorePathHash};

const HASH_PART_LEN: usize = 32;
/// This limit bounds the memory for offsets. Content with more self-references can match only the
/// hash without offsets.
const MAX_SELF_REFERENCES: usize = 1 << 20;

/// Checks content against the hash in its content address.
///
/// A path cannot hold its own hash and be hashed too, so in one that refers to itself each
/// occurrence of the hash part counts as zeros.
pub struct ContentHasher {
    expected: Hash,
    hasher: Hasher,
    own_hash: Option<StorePathHash>,
    /// The unhashed bytes that may be the start of a self-reference.
    pending: Vec<u8>,
    hashed: u64,
    offsets: Vec<u64>,
}

impl ContentHasher {
    /// Creates a hasher. `own_hash` is given only for a path whose references include itself.
    pub fn new(expected: Hash, own_hash: Option<StorePathHash>) -> Self {
        let hasher = Hasher::new(expected.algo());
        Self { expected, hasher, own_hash, pending: Vec::new(), hashed: 0, offsets: Vec::new() }
    }

    /// Takes the next bytes of the content.
    pub fn update(&mut self, data: &[u8]) {
        let Some(own_hash) = &self.own_hash else {
            return self.hasher.update(data);
        };
        self.pending.extend_from_slice(data);
        let finder = memchr::memmem::Finder::new(own_hash.as_str());
        let mut from = 0;
        while let Some(found) = finder.find(&self.pending[from..]) {
            let start = from + found;
            from = start + HASH_PART_LEN;
            self.pending[start..from].fill(0);
            if self.offsets.len() < MAX_SELF_REFERENCES {
                self.offsets.push(self.hashed + start as u64);
            }
        }
        let ready_len = self.pending.len().saturating_sub(HASH_PART_LEN - 1);
        self.hasher.update(self.pending.drain(..ready_len).as_slice());
        self.hashed += ready_len as u64;
    }

    /// Whether the content has the expected hash.
    pub fn matches(mut self) -> bool {
        self.hasher.update(&self.pending);
        // Nix 2.17 to 2.34 leave the offsets out, so stores hold both forms.
        let without_offsets = self.hasher.clone().finish();
        for offset in self.offsets {
            self.hasher.update(format!("|{offset}").as_bytes());
        }
        self.expected == without_offsets || self.expected == self.hasher.finish()
    }
}
