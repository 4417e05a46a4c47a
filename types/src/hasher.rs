use sha2::Digest;

use crate::{Hash, HashAlgo, NarHash};

/// Computes a [`Hash`](struct@Hash) piece by piece.
#[derive(Clone)]
pub struct Hasher(State);

#[derive(Clone)]
enum State {
    Md5(md5::Md5),
    Sha1(sha1::Sha1),
    // Unlike sha2, ring has vector code for processors without SHA instructions.
    Sha256(ring::digest::Context),
    Sha512(sha2::Sha512),
    Blake3(Box<blake3::Hasher>),
}

impl Hasher {
    /// A hasher that has seen nothing.
    pub fn new(algo: HashAlgo) -> Self {
        Self(match algo {
            HashAlgo::Md5 => State::Md5(Default::default()),
            HashAlgo::Sha1 => State::Sha1(Default::default()),
            HashAlgo::Sha256 => State::Sha256(ring::digest::Context::new(&ring::digest::SHA256)),
            HashAlgo::Sha512 => State::Sha512(Default::default()),
            HashAlgo::Blake3 => State::Blake3(Default::default()),
        })
    }

    /// Takes the next bytes.
    pub fn update(&mut self, data: &[u8]) {
        match &mut self.0 {
            State::Md5(state) => state.update(data),
            State::Sha1(state) => state.update(data),
            State::Sha256(state) => state.update(data),
            State::Sha512(state) => state.update(data),
            State::Blake3(state) => drop(state.update(data)),
        }
    }

    /// The hash of all bytes taken.
    pub fn finish(self) -> Hash {
        match self.0 {
            State::Md5(state) => Hash::new(HashAlgo::Md5, &state.finalize()),
            State::Sha1(state) => Hash::new(HashAlgo::Sha1, &state.finalize()),
            State::Sha256(state) => Hash::new(HashAlgo::Sha256, state.finish().as_ref()),
            State::Sha512(state) => Hash::new(HashAlgo::Sha512, &state.finalize()),
            State::Blake3(state) => Hash::new(HashAlgo::Blake3, state.finalize().as_bytes()),
        }
        .expect("each algorithm gives a digest of its own length")
    }
}

/// Computes a [`NarHash`] piece by piece.
#[derive(Clone)]
pub struct NarHasher(Hasher);

impl Default for NarHasher {
    fn default() -> Self {
        Self(Hasher::new(HashAlgo::Sha256))
    }
}

impl NarHasher {
    /// Takes the next bytes.
    pub fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    /// The hash of all bytes taken.
    pub fn finish(self) -> NarHash {
        NarHash::from_sha256(self.0.finish())
    }
}
