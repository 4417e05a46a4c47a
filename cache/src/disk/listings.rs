//! What is known of paths that have no entry. A file is laid out as the tail of an entry is.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use narfs_nar::Index;
use narfs_types::{Grounds, Hash, HashAlgo, PathInfo, StorePathHash};
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::Folder;
use super::layout::{StoredInfo, Tail, Trailer, damaged};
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

/// A listing as it was read.
pub struct ReadListing {
    pub stored: StoredListing,
    pub tree: Option<Index>,
    /// When its source was last asked about the path.
    pub asked_at: SystemTime,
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
        let (mut file, path) = self.create_in(PART, stored.info.path.hash().as_str())?;
        let written = file.write_all(&bytes).and_then(|()| file.set_len(bytes.len() as u64));
        written.inspect_err(|_| drop(fs::remove_file(path)))?;
        Ok((bytes.len() as u64).next_multiple_of(4096))
    }

    pub fn listing(&self, hash: StorePathHash, with_tree: bool) -> io::Result<Option<ReadListing>> {
        let file = match File::open(self.listing_path(hash.as_str())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let metadata = file.metadata()?;
        let tail = Tail::find(&file, metadata.len())?;
        let stored = serde_json::from_slice::<StoredListing>(&tail.part(2, "its info")?).ok();
        let stored = stored.filter(|it| it.info.path.hash() == hash);
        let stored = stored.ok_or_else(|| damaged("its info"))?;
        let tree = stored.tree.filter(|_| with_tree).map(|_| tail.index()).transpose()?;
        Ok(Some(ReadListing { stored, tree, asked_at: metadata.modified()? }))
    }

    /// Notes that its source has the path still. Without the note, it is only asked once more.
    pub fn renew_listing(&self, hash: StorePathHash) {
        if self.is_writable {
            let _ = super::last_use::set_to_now(&self.listing_path(hash.as_str()));
        }
    }

    pub fn has_listing(&self, hash: StorePathHash) -> bool {
        self.listing_path(hash.as_str()).exists()
    }

    pub fn remove_listing(&self, hash: StorePathHash) {
        if self.is_writable {
            // Most paths have none.
            let _ = fs::remove_file(self.listing_path(hash.as_str()));
        }
    }

    pub fn mark_listings_false(&self, source: &str) -> io::Result<()> {
        self.create_in(PART, &marker_of(source)).map(drop)
    }

    pub fn are_listings_false(&self, source: &str) -> bool {
        self.listing_path(&marker_of(source)).exists()
    }

    /// Removes the oldest until at most `limit` bytes are left, and says how many went. The
    /// markers go only at zero.
    pub fn shrink_listings(&self, limit: u64) -> io::Result<usize> {
        let files = self.list(PART)?.into_iter();
        let mut files = Vec::from_iter(files.filter_map(|it| Some((it.metadata().ok()?, it))));
        files.sort_by_key(|(metadata, _)| std::cmp::Reverse(metadata.mtime()));
        let (mut total, mut removed) = (0, 0);
        for (metadata, file) in files {
            total += metadata.blocks() * 512;
            if limit == 0 || (total > limit && metadata.len() > 0) {
                // Another process may have removed it.
                removed += usize::from(fs::remove_file(file.path()).is_ok());
            }
        }
        Ok(removed)
    }
}
