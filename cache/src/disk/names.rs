//! A memo of the entries' names, which spares reading every summary to find a path's other builds.
//!
//! Each record is a store hash and a digest of the name. The file is only a hint, and may be stale.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, Write};

use narfs_types::{StorePath, StorePathHash};
use twox_hash::XxHash3_64;

use super::Folder;
use super::folder::open_shared;

const HASH_LEN: usize = 32;
const RECORD_LEN: usize = HASH_LEN + 8;
/// Earlier versions kept no memo of a folder this small, and reading its summaries is quick.
const MAX_UNMEMOISED: usize = 128;

pub(super) type Record = [u8; RECORD_LEN];

fn digest_of(name: &str) -> [u8; 8] {
    XxHash3_64::oneshot(name.as_bytes()).to_le_bytes()
}

fn record_of(path: &StorePath) -> Record {
    let (hash, digest) = (path.hash(), digest_of(path.name()));
    std::array::from_fn(|i| *hash.as_str().as_bytes().get(i).unwrap_or_else(|| &digest[i % 8]))
}

fn hash_in(bytes: &[u8]) -> Option<StorePathHash> {
    str::from_utf8(bytes.get(..HASH_LEN)?).ok()?.parse().ok()
}

impl Folder {
    /// The entries that may have this name, the latest first. This never scans a large folder.
    pub fn entries_named(&self, name: &str) -> Vec<StorePathHash> {
        let few = self.few_names.get_or_init(|| {
            let found = fs::read_dir(self.entries_dir()).into_iter().flatten().flatten();
            let found = Vec::from_iter(found.take(MAX_UNMEMOISED + 1));
            let few = found.iter().filter(|_| found.len() <= MAX_UNMEMOISED);
            few.filter_map(|it| self.read_record(hash_in(it.file_name().as_encoded_bytes())?))
                .collect()
        });
        let (digest, mut seen) = (digest_of(name), HashSet::new());
        let records = few.iter().copied().chain(self.memo()).filter(|it| it.ends_with(&digest));
        let hashes = Vec::from_iter(records.filter_map(|record| hash_in(&record)));
        hashes.into_iter().rev().filter(|hash| seen.insert(*hash)).collect()
    }

    /// Adds a record. One that is lost costs at most a download.
    pub(super) fn note_name(&self, path: &StorePath) {
        let _ = open_shared(&self.dir().join("names")).and_then(|mut file| {
            let len = file.metadata()?.len();
            file.seek(io::SeekFrom::Start(len - len % RECORD_LEN as u64))?;
            file.write_all(&record_of(path))
        });
    }

    /// Whether entries have come or gone since the memo was last written.
    pub fn are_names_stale(&self) -> bool {
        let changed_at =
            |name| fs::metadata(self.dir().join(name)).and_then(|it| it.modified()).ok();
        changed_at("names") < changed_at("paths")
    }

    /// Whether the memo has far more records than the folder has entries.
    pub(super) fn has_surplus_names(&self, entries: usize) -> bool {
        let len = fs::metadata(self.dir().join("names")).map_or(0, |it| it.len());
        len / RECORD_LEN as u64 > (2 * entries + MAX_UNMEMOISED) as u64
    }

    /// Writes the memo anew, from a scan.
    pub fn refresh_names(&self) -> io::Result<()> {
        let known: HashMap<_, _> = self.memo().filter_map(|it| Some((hash_in(&it)?, it))).collect();
        let found = self.list("paths")?.into_iter();
        let hashes = found.filter_map(|it| hash_in(it.file_name().as_encoded_bytes()));
        let records =
            hashes.filter_map(|it| known.get(&it).copied().or_else(|| self.read_record(it)));
        let bytes = Vec::from_iter(records.flatten());
        if bytes.is_empty() && known.is_empty() {
            return Ok(());
        }
        let mut file = open_shared(&self.dir().join("names"))?;
        file.write_all(&bytes)?;
        file.set_len(bytes.len() as u64)
    }

    fn read_record(&self, hash: StorePathHash) -> Option<Record> {
        Some(record_of(&self.summary(hash).ok()?.info.path))
    }

    fn memo(&self) -> impl Iterator<Item = Record> {
        let file = File::open(self.dir().join("names")).ok();
        let (mut file, mut record) =
            (file.map(|it| BufReader::with_capacity(64 << 10, it)), [0; RECORD_LEN]);
        std::iter::from_fn(move || file.as_mut()?.read_exact(&mut record).ok().map(|()| record))
    }
}
