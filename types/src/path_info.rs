use std::collections::BTreeSet;

use crate::{CAHash, CAMethod, NarHash, SecretKey, Signature, StorePath};

/// What a store knows about one path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PathInfo {
    /// The path described.
    pub path: StorePath,
    /// The derivation that built it, if known.
    pub deriver: Option<StorePath>,
    /// The hash of its NAR.
    pub nar_hash: NarHash,
    /// The paths that it refers to, which may include itself.
    pub references: BTreeSet<StorePath>,
    /// When it was registered, in seconds since 1970, or 0 if that is unknown.
    pub registration_time: u64,
    /// The length of its NAR.
    pub nar_size: u64,
    /// Whether the store that gave this info built the path itself.
    pub ultimate: bool,
    /// Signatures over the [fingerprint](Self::fingerprint).
    pub signatures: BTreeSet<Signature>,
    /// The content address that it claims.
    pub ca: Option<CAHash>,
}

impl PathInfo {
    /// The info of an unsigned path that refers to nothing.
    pub fn new(path: StorePath, nar_hash: NarHash, nar_size: u64) -> Self {
        Self {
            path,
            deriver: None,
            nar_hash,
            references: BTreeSet::new(),
            registration_time: 0,
            nar_size,
            ultimate: false,
            signatures: BTreeSet::new(),
            ca: None,
        }
    }

    /// The text that signatures cover.
    pub fn fingerprint(&self) -> String {
        let references: Vec<_> = self.references.iter().map(StorePath::to_string).collect();
        format!("1;{};{};{};{}", self.path, self.nar_hash, self.nar_size, references.join(","))
    }

    /// Adds a signature.
    pub fn sign(&mut self, key: &SecretKey) {
        self.signatures.insert(key.sign(self.fingerprint().as_bytes()));
    }

    /// The references other than the path itself.
    pub fn other_references(&self) -> impl Iterator<Item = &StorePath> {
        self.references.iter().filter(|reference| **reference != self.path)
    }

    /// Whether the path is among its own references.
    pub fn refers_to_itself(&self) -> bool {
        self.references.contains(&self.path)
    }

    /// The content address, if the path follows from it and narfs can check content against it.
    pub fn plausible_ca(&self) -> Option<CAHash> {
        let ca = self.ca.filter(|ca| ca.method() != CAMethod::Git)?;
        let computed =
            ca.store_path(self.path.name(), self.other_references(), self.refers_to_itself());
        (computed.as_ref() == Ok(&self.path)).then_some(ca)
    }
}
