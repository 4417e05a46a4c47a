//! Finding the store paths that a tree names.

use std::collections::BTreeSet;
use std::io::{self, Write};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use memchr::memmem;
use narfs_cache::{Cache, FetchError};
use narfs_types::{STORE_DIR, StorePath, StorePathHash};

const HASH_LEN: usize = 32;
/// The store's folder, a slash, a hash and a dash.
const MENTION_LEN: usize = STORE_DIR.len() + HASH_LEN + 2;
/// Nix's tools write this over a reference that they remove.
const REMOVED_HASH: &[u8] = &[b'e'; HASH_LEN];
const PARALLEL_QUERIES: usize = 16;

/// Passes bytes on, and notes the hash of each store path in them.
pub struct Scanner<W> {
    output: W,
    /// The last bytes, in which a mention may have begun.
    tail: Vec<u8>,
    finder: memmem::Finder<'static>,
    found: BTreeSet<StorePathHash>,
}

impl<W> Scanner<W> {
    pub fn new(output: W) -> Self {
        let finder = memmem::Finder::new(STORE_DIR);
        Self { output, tail: Vec::new(), finder, found: BTreeSet::new() }
    }

    pub fn into_found(self) -> BTreeSet<StorePathHash> {
        self.found
    }
}

impl<W: Write> Write for Scanner<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.output.write(bytes)?;
        self.tail.extend_from_slice(&bytes[..len]);
        let hash_at = |start: usize| -> Option<StorePathHash> {
            let rest = self.tail.get(start + STORE_DIR.len()..start + MENTION_LEN)?;
            let hash =
                rest.strip_prefix(b"/")?.strip_suffix(b"-").filter(|it| *it != REMOVED_HASH)?;
            str::from_utf8(hash).ok()?.parse().ok()
        };
        self.found.extend(self.finder.find_iter(&self.tail).filter_map(hash_at));
        self.tail.drain(..self.tail.len().saturating_sub(MENTION_LEN - 1));
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// The paths with these hashes. One that no source has is left out, since a text may name any path.
pub async fn resolve(
    cache: &Cache,
    hashes: BTreeSet<StorePathHash>,
) -> Result<BTreeSet<StorePath>> {
    let ask = async |hash| (hash, cache.info_by_hash(hash).await);
    let (mut answers, mut paths) =
        (stream::iter(hashes).map(ask).buffered(PARALLEL_QUERIES), BTreeSet::new());
    while let Some((hash, answer)) = answers.next().await {
        match answer {
            Err(FetchError::NotFound(_)) => tracing::warn!(
                "{STORE_DIR}/{hash}-… is named, but no source has it, so it is no reference; \
                 if it is needed, add its source with --store"
            ),
            answer => _ = paths.insert(answer?.path),
        }
    }
    Ok(paths)
}

pub fn warn_of_unrecorded(name: &str, hashes: &BTreeSet<StorePathHash>) {
    if let Some(first) = hashes.first() {
        tracing::warn!(
            "{name} names other store paths, such as {STORE_DIR}/{first}-…, which `publish` and \
             `prefetch --closure` will leave out; pass --scan-references to record them"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mention_is_found_however_the_bytes_are_split() {
        let (one, two, removed) = ("1".repeat(32), "2".repeat(32), "e".repeat(32));
        let text = format!(
            "/nix/store/{one}-a\0/nix/store//nix/store/{two}-/nix/store/{removed}-b /nix/store/{}",
            "3".repeat(40)
        );
        for len in 1..text.len() {
            let mut scanner = Scanner::new(Vec::new());
            text.as_bytes().chunks(len).for_each(|chunk| scanner.write_all(chunk).unwrap());
            assert_eq!(scanner.output, text.as_bytes());
            assert_eq!(scanner.into_found(), [&one, &two].map(|it| it.parse().unwrap()).into());
        }
    }
}
