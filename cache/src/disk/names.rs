//! A memo of the entries' names, which spares reading every summary to find a path's other builds.
//!
//! Each record is a store hash and a digest of the name. The file is only a hint, and may be stale.

use std::collections::HashMap;
use std::fs;
use std::io::{self, Write};

use narfs_types::StorePathHash;
use twox_hash::XxHash3_64;

use super::Folder;
use super::folder::open_shared;

const RECORD_LEN: usize = 32 + 8;
/// Reading fewer summaries than this is quick enough without a memo.
const MIN_MEMOISED: usize = 64;

pub fn name_digest(name: &str) -> u64 {
    XxHash3_64::oneshot(name.as_bytes())
}

impl Folder {
    /// The digest of each entry's name, and the entry's hash.
    pub fn names(&self) -> io::Result<Vec<(u64, StorePathHash)>> {
        let (file, mut newly_read) = (self.dir().join("names"), 0);
        let memo = fs::read(&file).unwrap_or_default();
        let records = memo.as_chunks::<RECORD_LEN>().0.iter().filter_map(|record| {
            let (hash, digest) = record.split_last_chunk()?;
            Some((hash, u64::from_le_bytes(*digest)))
        });
        let memo: HashMap<_, _> = records.collect();
        let names = Vec::from_iter(self.list("paths")?.iter().filter_map(|found| {
            let hash: StorePathHash = found.file_name().to_str()?.parse().ok()?;
            let digest = memo.get(hash.as_str().as_bytes()).copied().or_else(|| {
                newly_read += 1;
                Some(name_digest(self.summary(hash).ok()?.info.path.name()))
            });
            Some((digest?, hash))
        }));
        if self.is_writable && newly_read >= MIN_MEMOISED {
            let record = |(digest, hash): &(u64, StorePathHash)| {
                [hash.as_str().as_bytes(), &digest.to_le_bytes()].concat()
            };
            let bytes = Vec::from_iter(names.iter().flat_map(record));
            // Without the memo, the next process reads the summaries again.
            let _ = open_shared(&file).and_then(|mut it| {
                it.write_all(&bytes).and_then(|()| it.set_len(bytes.len() as u64))
            });
        }
        Ok(names)
    }
}
