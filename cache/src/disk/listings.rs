//! What is known of paths that have no entry. A file is laid out as the tail of an entry is.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use narfs_nar::Index;
use narfs_types::{Grounds, Hash, HashAlgo, PathInfo, StorePathHash};
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::Folder;
use super::layout::{StoredInfo, Tail, Trailer};
use crate::Listings;

const PART: &str = "listings";
/// An empty file with this prefix says that a source has had a false listing.
const FALSE_SOURCE: &str = "false-";

#[derive(Debug, Serialize, Deserialize)]
pub struct StoredListing {
    #[serde(with = "StoredInfo")]
    pub info: PathInfo,
    pub grounds: Grounds,
    pub source: String,
    /// `None` if only the info is kept.
    pub tree: Option<ListedAs>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ListedAs {
    /// The source's default, for a user who has chosen no mode.
    pub default_mode: Listings,
    pub download_size: u64,
}

fn marker_of(source: &str) -> String {
    format!("{FALSE_SOURCE}{}", Hash::of(HashAlgo::Sha256, source.as_bytes()).to_nixbase32())
}

impl Folder {
    fn listing_path(&self, name: &str) -> PathBuf {
        self.dir().join(PART).join(name)
    }

    /// Returns the bytes that it takes. A reader that meets it half written fails its checksums.
    pub fn put_listing(&self, stored: &StoredListing, tree: Option<&Index>) -> io::Result<u64> {
        let [nodes, strings] = tree.map(Index::as_parts).unwrap_or_default();
        let json = serde_json::to_vec(stored)?;
        let trailer = Trailer::new([nodes, strings, &json]);
        let bytes = [nodes, strings, &json, trailer.as_bytes()].concat();
        let (mut file, _) = self.create_in(PART, stored.info.path.hash().as_str())?;
        file.write_all(&bytes)?;
        file.set_len(bytes.len() as u64)?;
        Ok((bytes.len() as u64).next_multiple_of(4096))
    }

    /// A file that is missing or damaged costs only a new request.
    pub fn listing(
        &self,
        hash: StorePathHash,
        with_tree: bool,
    ) -> Option<(StoredListing, Option<Index>)> {
        let file = File::open(self.listing_path(hash.as_str())).ok()?;
        let tail = Tail::find(&file, file.metadata().ok()?.len()).ok()?;
        let stored: StoredListing = serde_json::from_slice(&tail.part(2, "its info").ok()?).ok()?;
        let tree = stored.tree.filter(|_| with_tree).and_then(|_| tail.index().ok());
        (stored.info.path.hash() == hash).then_some((stored, tree))
    }

    pub fn has_listing(&self, hash: StorePathHash) -> bool {
        self.listing_path(hash.as_str()).exists()
    }

    pub fn remove_listing(&self, hash: StorePathHash) {
        // Most paths have none.
        let _ = fs::remove_file(self.listing_path(hash.as_str()));
    }

    pub fn mark_listings_false(&self, source: &str) -> io::Result<()> {
        self.create_in(PART, &marker_of(source)).map(drop)
    }

    pub fn are_listings_false(&self, source: &str) -> bool {
        self.listing_path(&marker_of(source)).exists()
    }

    /// Removes the oldest until at most `limit` bytes are left. The markers go only at zero.
    pub fn shrink_listings(&self, limit: u64) -> io::Result<()> {
        let files = self.list(PART)?.into_iter();
        let mut files = Vec::from_iter(files.filter_map(|it| Some((it.metadata().ok()?, it))));
        files.sort_by_key(|(metadata, _)| std::cmp::Reverse(metadata.mtime()));
        let mut total = 0;
        for (metadata, file) in files {
            total += metadata.blocks() * 512;
            if limit == 0 || (total > limit && metadata.len() > 0) {
                // Another process may have removed it.
                let _ = fs::remove_file(file.path());
            }
        }
        Ok(())
    }
}
