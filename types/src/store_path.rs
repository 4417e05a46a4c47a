use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::{ParseError, nixbase32};

/// The logical store folder. Signatures and content addresses depend on it.
pub const STORE_DIR: &str = "/nix/store";

const MAX_NAME_LEN: usize = 211;
/// The limit on a path's text before it is normalised. Linux allows no longer path.
const MAX_TEXT_LEN: usize = 4096;

/// A store path: `/nix/store/<hash>-<name>`. Paths sort as their text does.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StorePath {
    hash: StorePathHash,
    name: StorePathName,
}

impl StorePath {
    /// Joins the two parts.
    pub fn new(hash: StorePathHash, name: StorePathName) -> Self {
        Self { hash, name }
    }

    /// Parses `<hash>-<name>`.
    pub fn from_base_name(text: &str) -> Result<Self, ParseError> {
        let (hash, name) = text
            .split_once('-')
            .ok_or_else(|| ParseError::new("store path", text, "expected <hash>-<name>"))?;
        Ok(Self { hash: hash.parse()?, name: name.parse()? })
    }

    /// The store path that `file` is, or lies in. The text is taken as it is spelled.
    pub fn holding(file: &str) -> Option<Self> {
        let inside = file.strip_prefix(STORE_DIR)?.strip_prefix('/')?;
        Self::from_base_name(inside.split('/').next()?).ok()
    }

    /// The part that identifies the path.
    pub fn hash(&self) -> StorePathHash {
        self.hash
    }

    /// The part after the hash.
    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    /// The name without its version, which starts at the first hyphen that no letter follows. A
    /// last word after the version, such as the output `dev`, is the second part.
    pub fn name_without_version(&self) -> (&str, &str) {
        let name = self.name();
        let starts_version = |at: &usize| !name[at + 1..].starts_with(char::is_alphabetic);
        let Some(start) = name.match_indices('-').map(|(at, _)| at).find(starts_version) else {
            return (name, "");
        };
        let last = name.rsplit('-').next().filter(|word| word.chars().all(char::is_alphabetic));
        (&name[..start], last.unwrap_or_default())
    }

    /// The path without the store folder: `<hash>-<name>`.
    pub fn base_name(&self) -> String {
        format!("{}-{}", self.hash, self.name)
    }

    /// Whether the name ends in `.drv`.
    pub fn is_derivation(&self) -> bool {
        self.name().ends_with(".drv")
    }
}

impl FromStr for StorePath {
    type Err = ParseError;

    /// Parses a store path. As in Nix, `//`, `.`, `..` and a trailing `/` are normalised first.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        if text.len() > MAX_TEXT_LEN {
            return Err(ParseError::new("store path", text, "the limit is 4096 bytes"));
        }
        let mut parts = Vec::new();
        for part in text.split('/') {
            match part {
                "" | "." => {}
                ".." => drop(parts.pop()),
                _ => parts.push(part),
            }
        }
        match parts[..] {
            ["nix", "store", base_name] if text.starts_with('/') => Self::from_base_name(base_name),
            _ => Err(ParseError::new("store path", text, "expected /nix/store/<hash>-<name>")),
        }
    }
}

impl fmt::Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{STORE_DIR}/{}-{}", self.hash, self.name)
    }
}

/// The 32 nixbase32 digits that open a store path's base name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StorePathHash([u8; 32]);

impl StorePathHash {
    /// The hash part for a 20-byte digest.
    pub fn from_digest(digest: &[u8; 20]) -> Self {
        let mut digits = [0; 32];
        digits.copy_from_slice(nixbase32::encode(digest).as_bytes());
        Self(digits)
    }

    /// The digits.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("nixbase32 is ASCII")
    }
}

impl FromStr for StorePathHash {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.as_bytes().try_into() {
            Ok(digits) if text.bytes().all(nixbase32::is_digit) => Ok(Self(digits)),
            _ => Err(ParseError::new("store path hash", text, "expected 32 nixbase32 digits")),
        }
    }
}

impl fmt::Display for StorePathHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The name of a store path, or of a derivation's output.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StorePathName(Arc<str>);

impl StorePathName {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for StorePathName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let reason = if text.is_empty() || text.len() > MAX_NAME_LEN {
            "expected 1 to 211 characters"
        } else if !text.bytes().all(|c| c.is_ascii_alphanumeric() || b"+-._?=".contains(&c)) {
            "only letters, digits and + - . _ ? = are allowed"
        } else if matches!(text.split('-').next(), Some("." | "..")) {
            "it must not be . or .., nor start with .- or ..-"
        } else {
            return Ok(Self(text.into()));
        };
        Err(ParseError::new("store path name", text, reason))
    }
}

impl fmt::Display for StorePathName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
