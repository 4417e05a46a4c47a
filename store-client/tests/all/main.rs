//! Sources and their compositions, through the public interface and with no Nix.

mod absence;
mod compositions;
mod compression;
mod folders;
mod indexes;
mod netrc;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use narfs_store_client::{BinaryCache, Meter, Source, SourceOptions, StoreError};
use narfs_types::{NarHash, PathInfo, SecretKey, StorePath, StorePathHash};

fn key(name: &str) -> SecretKey {
    let pair =
        "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA7aie8zrakLWKjqNAqbw1zZTIVdx3iQ6Y6wEihi1naKQ==";
    format!("{name}:{pair}").parse().unwrap()
}

fn path(number: u8) -> StorePath {
    StorePath::new(StorePathHash::from_digest(&[number; 20]), "sample".parse().unwrap())
}

/// The info and the NAR of a path that is one file.
fn sample(contents: &[u8]) -> (PathInfo, Arc<Bytes>) {
    let [before, after] = narfs_nar::around_file(contents.len() as u64);
    let nar = [&before, contents, &after].concat();
    (PathInfo::new(path(1), NarHash::of(&nar), nar.len() as u64), Arc::new(nar.into()))
}

/// Seeded bytes that compress to about half their length.
fn random_text(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| random.u8(b'a'..b'q')).collect()
}

fn folder(dir: &Path) -> BinaryCache {
    BinaryCache::folder(dir.into(), SourceOptions::default())
}

async fn read_nar(source: &dyn Source, info: &PathInfo) -> Result<Vec<u8>, StoreError> {
    let offer = source.offer(info.path.hash()).await?.expect("the source has the path");
    source.nar(&offer, Meter::default()).await?.map_ok(Vec::from).try_concat().await
}

fn narinfo_name(info: &PathInfo) -> String {
    format!("{}.narinfo", info.path.hash())
}
