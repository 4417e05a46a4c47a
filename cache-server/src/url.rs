//! The URLs that the server gives out and answers. No other text of a request reaches a store.

use std::fmt;

use narfs_types::{Hash, NarHash, PathInfo, StorePathHash};

/// What a request asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    /// `/nix-cache-info`
    CacheInfo,
    /// `/health`
    Health,
    /// `/metrics`
    Metrics,
    /// `/HASH.narinfo`
    NarInfo(StorePathHash),
    /// `/HASH.ls`
    Listing(StorePathHash),
    /// `/nar/HASH-NARHASH.nar`
    PlainNar(Build),
    /// `/nar/HASH-NARHASH/FILE`
    Converted(Build, FileName),
}

/// One build of one store path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Build {
    pub path: StorePathHash,
    pub nar_hash: NarHash,
}

/// The name of a NAR's file or of an index in `nar/`, as Nix and narfs write them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileName(String);

impl Target {
    /// Parses the path of a URL.
    pub fn parse(path: &str) -> Option<Self> {
        let name = path.strip_prefix('/')?;
        if let Some(name) = name.strip_prefix("nar/") {
            return match name.split_once('/') {
                Some((build, file)) => {
                    Some(Self::Converted(Build::parse(build)?, FileName::parse(file)?))
                }
                None => Build::parse(name.strip_suffix(".nar")?).map(Self::PlainNar),
            };
        }
        match name.split_once('.').unwrap_or((name, "")) {
            (hash, "narinfo") => hash.parse().ok().map(Self::NarInfo),
            (hash, "ls") => hash.parse().ok().map(Self::Listing),
            _ if name == "nix-cache-info" => Some(Self::CacheInfo),
            _ if name == "health" => Some(Self::Health),
            _ if name == "metrics" => Some(Self::Metrics),
            _ => None,
        }
    }
}

/// Shows the URL as a narinfo has it, without the first slash.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CacheInfo => f.write_str("nix-cache-info"),
            Self::Health => f.write_str("health"),
            Self::Metrics => f.write_str("metrics"),
            Self::NarInfo(hash) => write!(f, "{hash}.narinfo"),
            Self::Listing(hash) => write!(f, "{hash}.ls"),
            Self::PlainNar(build) => write!(f, "nar/{build}.nar"),
            Self::Converted(build, FileName(file)) => write!(f, "nar/{build}/{file}"),
        }
    }
}

impl Build {
    pub fn of(info: &PathInfo) -> Self {
        Self { path: info.path.hash(), nar_hash: info.nar_hash }
    }

    fn parse(text: &str) -> Option<Self> {
        let (path, nar_hash) = text.split_once('-')?;
        Some(Self { path: path.parse().ok()?, nar_hash: sha256(nar_hash)? })
    }
}

impl fmt::Display for Build {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.path, Hash::from(self.nar_hash).to_nixbase32())
    }
}

impl FileName {
    fn parse(text: &str) -> Option<Self> {
        let (hash, ending) = text.split_once('.')?;
        let is_word = |it: &str| {
            (1..=8).contains(&it.len()) && it.bytes().all(|it| it.is_ascii_alphanumeric())
        };
        let is_known = matches!(ending, "nar" | "narfs-index")
            || ending.strip_prefix("nar.").is_some_and(is_word);
        sha256(hash).filter(|_| is_known).map(|_| Self(text.into()))
    }

    /// The file that a stored narinfo names, if it lies in the usual place.
    pub fn of_url(url: &str) -> Option<Self> {
        Self::parse(url.strip_prefix("nar/")?)
    }

    /// Where it lies in its store.
    pub fn url(&self) -> String {
        format!("nar/{}", self.0)
    }

    /// Whether both are indexes, or NARs with the same compression.
    pub fn is_like(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|it| it.0.split_once('.').map(|it| it.1));
        own == others
    }
}

fn sha256(nixbase32: &str) -> Option<NarHash> {
    format!("sha256:{nixbase32}").parse().ok().filter(|_| nixbase32.len() == 52)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_urls_of_store_paths_are_known_and_each_has_one_spelling() {
        let (hash, sum) = ("0".repeat(32), "1".repeat(52));
        let build = format!("/nar/{hash}-{sum}");
        let known = [
            "/nix-cache-info".into(),
            format!("/{hash}.narinfo"),
            format!("/{hash}.ls"),
            format!("{build}.nar"),
            format!("{build}/{sum}.nar.zst"),
            format!("{build}/{sum}.narfs-index"),
        ];
        for url in known {
            assert_eq!(format!("/{}", Target::parse(&url).unwrap()), url);
            for junk in ["/", "/..", "%00", ".", "\\"] {
                assert_eq!(Target::parse(&format!("{junk}{url}")), None);
                assert_eq!(Target::parse(&format!("{url}{junk}")), None, "{url}{junk}");
            }
        }
        for file in ["../key", "key.sec", &format!("{sum}.nar./.."), &format!("{sum}.bundle")] {
            assert_eq!(Target::parse(&format!("{build}/{file}")), None);
        }
    }
}
