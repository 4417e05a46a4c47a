use std::fmt;
use std::str::FromStr;

use data_encoding::{BASE64, BASE64_NOPAD, HEXLOWER, HEXLOWER_PERMISSIVE};

use crate::{Hasher, NarHasher, ParseError, nixbase32};

/// A hash algorithm that Nix knows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are the algorithms")]
pub enum HashAlgo {
    Md5,
    Sha1,
    Sha256,
    Sha512,
    Blake3,
}

impl HashAlgo {
    /// Nix's name for the algorithm.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "md5",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
            Self::Blake3 => "blake3",
        }
    }

    /// The length of a digest in bytes.
    pub fn digest_len(self) -> usize {
        match self {
            Self::Md5 => 16,
            Self::Sha1 => 20,
            Self::Sha256 | Self::Blake3 => 32,
            Self::Sha512 => 64,
        }
    }
}

impl FromStr for HashAlgo {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let all = [Self::Md5, Self::Sha1, Self::Sha256, Self::Sha512, Self::Blake3];
        all.into_iter().find(|algo| algo.name() == text).ok_or_else(|| {
            ParseError::new("hash algorithm", text, "expected md5, sha1, sha256, sha512 or blake3")
        })
    }
}

impl fmt::Display for HashAlgo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// An algorithm and a digest of its length. Displayed as `<algo>:<nixbase32>`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash {
    algo: HashAlgo,
    padded: [u8; 64],
}

impl Hash {
    /// Wraps a digest, or returns `None` if its length is wrong for `algo`.
    pub fn new(algo: HashAlgo, digest: &[u8]) -> Option<Self> {
        (digest.len() == algo.digest_len()).then(|| {
            let mut padded = [0; 64];
            padded[..digest.len()].copy_from_slice(digest);
            Self { algo, padded }
        })
    }

    /// Hashes `data`.
    pub fn of(algo: HashAlgo, data: &[u8]) -> Self {
        let mut hasher = Hasher::new(algo);
        hasher.update(data);
        hasher.finish()
    }

    /// Parses a bare digest in base16, nixbase32 or base64, told apart by length.
    pub fn parse_digest(algo: HashAlgo, text: &str) -> Result<Self, ParseError> {
        let len = algo.digest_len();
        let digest = if text.len() == len * 2 {
            HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok()
        } else if text.len() == (len * 8).div_ceil(5) {
            nixbase32::decode(text).ok()
        } else {
            BASE64.decode(text.as_bytes()).ok()
        };
        digest.and_then(|digest| Self::new(algo, &digest)).ok_or_else(|| {
            let reason = format!("expected a {algo} digest in base16, nixbase32 or base64");
            ParseError::new("hash", text, reason)
        })
    }

    /// Parses any text form, bare or prefixed, of a hash that must be of `algo`.
    pub fn parse_as(algo: HashAlgo, text: &str) -> Result<Self, ParseError> {
        if !text.contains([':', '-']) {
            return Self::parse_digest(algo, text);
        }
        Some(text.parse::<Self>()?)
            .filter(|hash| hash.algo == algo)
            .ok_or_else(|| ParseError::new("hash", text, format!("expected {algo}")))
    }

    /// The algorithm.
    pub fn algo(&self) -> HashAlgo {
        self.algo
    }

    /// The digest.
    pub fn digest(&self) -> &[u8] {
        &self.padded[..self.algo.digest_len()]
    }

    /// The bare digest in lower-case hex.
    pub fn to_base16(&self) -> String {
        HEXLOWER.encode(self.digest())
    }

    /// The bare digest in nixbase32.
    pub fn to_nixbase32(&self) -> String {
        nixbase32::encode(self.digest())
    }

    /// The bare digest in base64.
    pub fn to_base64(&self) -> String {
        BASE64.encode(self.digest())
    }

    /// The hash in SRI form: `<algo>-<base64>`.
    pub fn to_sri(&self) -> String {
        format!("{}-{}", self.algo, self.to_base64())
    }
}

impl FromStr for Hash {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if let Some((algo, digest)) = text.split_once(':') {
            return Self::parse_digest(algo.parse()?, digest);
        }
        let invalid =
            || ParseError::new("hash", text, "expected <algo>:<digest> or <algo>-<base64>");
        let (algo, digest) = text.split_once('-').ok_or_else(invalid)?;
        let digest = BASE64_NOPAD.decode(digest.trim_end_matches('=').as_bytes());
        Self::new(algo.parse()?, &digest.map_err(|_| invalid())?).ok_or_else(invalid)
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algo, self.to_nixbase32())
    }
}

/// The SHA-256 of a NAR. Displayed as `sha256:<nixbase32>`; parsed from any form.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NarHash(pub [u8; 32]);

impl NarHash {
    /// Hashes a whole NAR.
    pub fn of(nar: &[u8]) -> Self {
        let mut hasher = NarHasher::default();
        hasher.update(nar);
        hasher.finish()
    }

    pub(crate) fn from_sha256(hash: Hash) -> Self {
        Self(std::array::from_fn(|i| hash.padded[i]))
    }
}

impl From<NarHash> for Hash {
    fn from(hash: NarHash) -> Self {
        Self::new(HashAlgo::Sha256, &hash.0).expect("SHA-256 has 32 bytes")
    }
}

impl FromStr for NarHash {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Hash::parse_as(HashAlgo::Sha256, text).map(Self::from_sha256)
    }
}

impl fmt::Display for NarHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&Hash::from(*self), f)
    }
}
