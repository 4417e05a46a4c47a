use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Hash, HashAlgo, ParseError, STORE_DIR, StorePath, StorePathHash};

/// What a content address is the hash of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CAMethod {
    /// The bytes of one regular file, which has no references.
    Flat,
    /// The NAR.
    Nar,
    /// The bytes of one regular file, which may refer to other paths.
    Text,
    /// A Git object. This method is experimental in Nix, so narfs passes it on and never takes it
    /// as proof.
    Git,
}

/// A method and an algorithm that go together. Displayed as in `fixed:r:sha256`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CAMethodWithAlgo {
    method: CAMethod,
    algo: HashAlgo,
}

impl CAMethodWithAlgo {
    /// Joins the two parts, and fails for text with any algorithm but SHA-256.
    pub fn new(method: CAMethod, algo: HashAlgo) -> Result<Self, ParseError> {
        if method == CAMethod::Text && algo != HashAlgo::Sha256 {
            return Err(ParseError::unquoted("content address", "text takes only sha256"));
        }
        Ok(Self { method, algo })
    }

    /// Parses the form that derivations use: `sha1`, `r:sha256`, `text:sha256`.
    pub fn from_prefixed_algo(text: &str) -> Result<Self, ParseError> {
        let (method, algo) = match text.split_once(':') {
            Some(("r", algo)) => (CAMethod::Nar, algo),
            Some(("text", algo)) => (CAMethod::Text, algo),
            Some(("git", algo)) => (CAMethod::Git, algo),
            _ => (CAMethod::Flat, text),
        };
        Self::new(method, algo.parse()?)
    }

    /// Formats the method and the algorithm as derivations do, such as `r:sha256`.
    pub fn prefixed_algo(self) -> String {
        let prefix = match self.method {
            CAMethod::Flat => "",
            CAMethod::Nar => "r:",
            CAMethod::Text => "text:",
            CAMethod::Git => "git:",
        };
        format!("{prefix}{}", self.algo)
    }

    /// The method, which says what is hashed.
    pub fn method(self) -> CAMethod {
        self.method
    }

    /// The hash algorithm.
    pub fn algo(self) -> HashAlgo {
        self.algo
    }
}

impl FromStr for CAMethodWithAlgo {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.split_once(':') {
            Some(("text", _)) => Self::from_prefixed_algo(text),
            Some(("fixed", rest)) if !rest.starts_with("text:") => Self::from_prefixed_algo(rest),
            _ => Err(ParseError::new("content address", text, "expected text: or fixed: first")),
        }
    }
}

impl fmt::Display for CAMethodWithAlgo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fixed = if self.method == CAMethod::Text { "" } else { "fixed:" };
        write!(f, "{fixed}{}", self.prefixed_algo())
    }
}

/// A content address. Displayed as in `fixed:r:sha256:<nixbase32>`.
///
/// In serde it is the keys `hash` and `hashAlgo`, as in a derivation's outputs. The `method` key
/// of Nix 2.23 and later is read too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CAHash {
    method: CAMethod,
    hash: Hash,
}

impl CAHash {
    /// Joins the two parts, and fails for text with any algorithm but SHA-256.
    pub fn new(method: CAMethod, hash: Hash) -> Result<Self, ParseError> {
        CAMethodWithAlgo::new(method, hash.algo()).map(|_| Self { method, hash })
    }

    /// The method, which says what is hashed.
    pub fn method(&self) -> CAMethod {
        self.method
    }

    /// The hash of the content.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// The method and the algorithm, which give the algorithm prefix.
    pub fn method_with_algo(&self) -> CAMethodWithAlgo {
        CAMethodWithAlgo { method: self.method, algo: self.hash.algo() }
    }

    /// The path that this content has under `name`. `others` leaves out the path itself.
    pub fn store_path<'a>(
        &self,
        name: &str,
        others: impl IntoIterator<Item = &'a StorePath>,
        refers_to_itself: bool,
    ) -> Result<StorePath, ParseError> {
        let sorted: BTreeSet<_> = others.into_iter().collect();
        let references: String = sorted.iter().map(|path| format!(":{path}")).collect();
        let content = self.hash.to_base16();
        let (kind, inner) = match (self.method, self.hash.algo()) {
            (CAMethod::Text, _) if !refers_to_itself => (format!("text{references}"), content),
            (CAMethod::Nar, HashAlgo::Sha256) => {
                let itself = if refers_to_itself { ":self" } else { "" };
                (format!("source{references}{itself}"), content)
            }
            _ if refers_to_itself || !sorted.is_empty() => {
                let reason = "this kind cannot have these references";
                return Err(ParseError::new("content address", &self.to_string(), reason));
            }
            _ => {
                let text =
                    format!("fixed:out:{}:{content}:", self.method_with_algo().prefixed_algo());
                ("output:out".to_owned(), Hash::of(HashAlgo::Sha256, text.as_bytes()).to_base16())
            }
        };
        let text = format!("{kind}:sha256:{inner}:{STORE_DIR}:{name}");
        let mut folded = [0; 20];
        for (i, byte) in Hash::of(HashAlgo::Sha256, text.as_bytes()).digest().iter().enumerate() {
            folded[i % 20] ^= byte;
        }
        Ok(StorePath::new(StorePathHash::from_digest(&folded), name.parse()?))
    }

    /// Reads a map that may hold no content address, for
    /// `#[serde(flatten, deserialize_with = "CAHash::deserialize_optional")]`.
    pub fn deserialize_optional<'de, D: Deserializer<'de>>(
        input: D,
    ) -> Result<Option<Self>, D::Error> {
        let JsonForm { hash, hash_algo, method } = JsonForm::deserialize(input)?;
        let parsed = match (hash, hash_algo) {
            (None, None) => return Ok(None),
            (None, Some(_)) => return Err(D::Error::missing_field("hash")),
            (Some(hash), None) => {
                let method = method.ok_or_else(|| D::Error::missing_field("hashAlgo"))?;
                hash.parse().and_then(|hash| Self::new(method, hash))
            }
            (Some(hash), Some(algo)) => {
                CAMethodWithAlgo::from_prefixed_algo(&algo).and_then(|kind| {
                    Self::new(method.unwrap_or(kind.method), Hash::parse_as(kind.algo, &hash)?)
                })
            }
        };
        parsed.map(Some).map_err(D::Error::custom)
    }
}

impl FromStr for CAHash {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (kind, digest) = text.rsplit_once(':').unwrap_or((text, ""));
        let kind: CAMethodWithAlgo = kind.parse()?;
        Ok(Self { method: kind.method, hash: Hash::parse_digest(kind.algo, digest)? })
    }
}

impl fmt::Display for CAHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.method_with_algo(), self.hash.to_nixbase32())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct JsonForm {
    hash: Option<String>,
    hash_algo: Option<String>,
    #[serde(skip_serializing)]
    method: Option<CAMethod>,
}

impl Serialize for CAHash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let hash_algo = Some(self.method_with_algo().prefixed_algo());
        JsonForm { hash: Some(self.hash.to_nixbase32()), hash_algo, method: None }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for CAHash {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::deserialize_optional(input)?.ok_or_else(|| D::Error::missing_field("hash"))
    }
}
