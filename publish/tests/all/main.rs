//! Publishing from memory to a folder, with no mount and no Nix.

mod contents;
mod order;
mod repeats;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use narfs_cache::{Cache, CacheOptions};
use narfs_publish::{PublishError, publish};
use narfs_store_client::{BinaryCache, Memory, SourceOptions, Store};
use narfs_types::{NarHash, NarInfo, PathInfo, SecretKey, StorePath, StorePathHash, TrustPolicy};
use tempfile::TempDir;

fn key(name: &str) -> SecretKey {
    let pair =
        "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA7aie8zrakLWKjqNAqbw1zZTIVdx3iQ6Y6wEihi1naKQ==";
    format!("{name}:{pair}").parse().unwrap()
}

fn path(number: u8) -> StorePath {
    StorePath::new(StorePathHash::from_digest(&[number; 20]), "sample".parse().unwrap())
}

fn nar_of(contents: &[u8]) -> Vec<u8> {
    let [before, after] = narfs_nar::around_file(contents.len() as u64);
    [&before, contents, &after].concat()
}

/// A source of one-file paths, each given as its number, its contents and its references.
fn source(paths: &[(u8, &[u8], &[u8])]) -> Memory {
    let source = Memory::default();
    for &(number, contents, references) in paths {
        let nar = nar_of(contents);
        let mut info = PathInfo::new(path(number), NarHash::of(&nar), nar.len() as u64);
        info.references = references.iter().copied().map(path).collect();
        info.sign(&key("upstream"));
        source.insert(info, nar.into());
    }
    source
}

/// A cache over a source, in a temporary folder.
struct Origin {
    cache: Cache,
    _dir: TempDir,
}

impl Origin {
    fn new(source: impl Store) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let policy = TrustPolicy::new(vec![key("upstream").public_key()]);
        let options = CacheOptions::new(dir.path().join("cache"), policy);
        Self { cache: Cache::open(options, Some(Arc::new(source))).unwrap(), _dir: dir }
    }

    /// Publishes the closure of `root` to `dir`, signed by the key named `signer`.
    async fn publish(&self, root: u8, dir: &Path, signer: &str) -> Result<usize, PublishError> {
        let closure = self.cache.closure(&[path(root)]).await?;
        publish(&self.cache, &folder(dir), &key(signer), &closure, || {}).await
    }
}

fn folder(dir: &Path) -> BinaryCache {
    BinaryCache::folder(dir.into(), SourceOptions::default())
}

fn narinfo(dir: &Path, path: &StorePath) -> Option<NarInfo> {
    let text = fs::read_to_string(dir.join(format!("{}.narinfo", path.hash()))).ok()?;
    Some(text.parse().unwrap())
}

/// The inode number and contents of every file under `dir`, so that any rewrite shows.
fn snapshot(dir: &Path) -> BTreeMap<PathBuf, (u64, Vec<u8>)> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(dir).unwrap() {
        let file = entry.unwrap().path();
        if file.is_dir() {
            files.extend(snapshot(&file));
        } else {
            let state = (file.metadata().unwrap().ino(), fs::read(&file).unwrap());
            files.insert(file, state);
        }
    }
    files
}
