use serde::{Deserialize, Serialize};

use crate::{PathInfo, PublicKey, Signature};

/// The largest NAR fetched on the strength of a content address, whose size nobody vouches for.
pub const MAX_UNSIGNED_NAR_SIZE: u64 = 32 << 30;

/// Only this many signatures are checked, since each check hashes all the references and anyone can
/// add false signatures.
const MAX_CHECKED_SIGNATURES: usize = 16;
const MAX_NAMED_SIGNERS: usize = 8;

/// The rules that decide which path info is accepted.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TrustPolicy {
    /// The keys whose signatures count.
    pub keys: Vec<PublicKey>,
    /// Whether proof is required. Without it, any path info is accepted.
    pub require_sigs: bool,
}

/// Why a path is accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Grounds {
    /// A trusted key signed it.
    Signature,
    /// It came from a source that is trusted.
    TrustedSource,
    /// The path follows from its content address. **The content has yet to be checked against it.**
    ContentAddress,
    /// Signature checks are off.
    Unchecked,
}

/// Why a path is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Untrusted {
    /// It has no signature.
    #[error("it is not signed; sign it, or add `trusted=true` to the store's URL")]
    Unsigned,
    /// Only unknown keys, named here, signed it.
    #[error(
        "it is signed only by {0}; to trust that key, pass --trusted-public-key, \
         or add it to `trusted-public-keys`"
    )]
    UnknownKeys(String),
    /// A signature names this trusted key, but is false.
    #[error("its signature by {0} does not match: the path info was changed, or the key is wrong")]
    BadSignature(String),
    /// It is unsigned, and its content address is not true.
    #[error("it is not signed, and the path does not follow from its content address")]
    FalseContentAddress,
    /// It is unsigned, and larger than [`MAX_UNSIGNED_NAR_SIZE`].
    #[error("it has no trusted signature, and announces {} where the limit is 32 GiB", crate::text::format_size(*.0))]
    TooLarge(u64),
}

impl TrustPolicy {
    /// A policy that requires a signature by one of `keys`, or a content address.
    pub fn new(keys: Vec<PublicKey>) -> Self {
        Self { keys, require_sigs: true }
    }

    /// Whether a trusted key made `signature` over `message`.
    pub fn verifies(&self, message: &[u8], signature: &Signature) -> bool {
        self.keys.iter().any(|key| key.verifies(message, signature))
    }

    /// Decides whether to accept path info, from its source, its signatures and its content
    /// address.
    pub fn judge(&self, info: &PathInfo, source_is_trusted: bool) -> Result<Grounds, Untrusted> {
        if source_is_trusted {
            return Ok(Grounds::TrustedSource);
        }
        let fingerprint = info.fingerprint();
        let names_our_key =
            |signature: &&Signature| self.keys.iter().any(|key| key.name() == signature.key_name());
        let mut checked = info.signatures.iter().filter(names_our_key).take(MAX_CHECKED_SIGNATURES);
        if checked.any(|signature| self.verifies(fingerprint.as_bytes(), signature)) {
            return Ok(Grounds::Signature);
        }
        match info.plausible_ca() {
            Some(_) if info.nar_size <= MAX_UNSIGNED_NAR_SIZE => Ok(Grounds::ContentAddress),
            _ if !self.require_sigs => Ok(Grounds::Unchecked),
            Some(_) => Err(Untrusted::TooLarge(info.nar_size)),
            None => Err(self.explain(info)),
        }
    }

    fn explain(&self, info: &PathInfo) -> Untrusted {
        let signatures = info.signatures.iter().filter(|signature| signature.is_well_formed());
        let signers: Vec<_> = signatures.map(Signature::key_name).collect();
        if let Some(key) = self.keys.iter().find(|key| signers.contains(&key.name())) {
            Untrusted::BadSignature(key.name().to_owned())
        } else if !signers.is_empty() {
            Untrusted::UnknownKeys(signers[..signers.len().min(MAX_NAMED_SIGNERS)].join(", "))
        } else if info.ca.is_some() {
            Untrusted::FalseContentAddress
        } else {
            Untrusted::Unsigned
        }
    }
}
