//! Getting the index, and keeping it in the cache folder.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use narfs_cache::Cache;
use narfs_store_client::{RemoteFile, Validators};
use narfs_types::{Hash, HashAlgo};
use serde::{Deserialize, Serialize};

use super::{IndexError, PackageIndex};

const MAX_AGE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// After a failed refresh, the old index is used for this long before the next try.
const RETRY_AFTER: Duration = Duration::from_secs(60 * 60);
const MAX_DOWNLOAD_LEN: usize = 256 << 20;
const TABLE_VERSION: u32 = 1;

/// Where a database is.
pub enum IndexLocation {
    /// On this machine.
    File(PathBuf),
    /// Behind this URL. It is given whole, since its query may tell one database from another.
    Remote(String, RemoteFile),
}

/// The first line of a kept table. The file's mtime says when the database was last checked.
#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    table_len: usize,
    validators: Validators,
}

struct Kept {
    validators: Validators,
    index: PackageIndex,
    age: Duration,
}

impl PackageIndex {
    /// The index from the cache folder, if that is fresh. Otherwise it is read or downloaded anew.
    ///
    /// This blocks, and needs a tokio runtime only for a download.
    pub async fn load(
        location: &IndexLocation,
        cache: &Cache,
        is_offline: bool,
    ) -> Result<Self, IndexError> {
        match location {
            IndexLocation::File(file) => load_file(file, cache),
            IndexLocation::Remote(url, remote) => load_remote(url, remote, cache, is_offline).await,
        }
    }
}

fn load_file(path: &Path, cache: &Cache) -> Result<PackageIndex, IndexError> {
    let unavailable = |error: std::io::Error| IndexError::Unavailable(error.to_string());
    let file = File::open(path).map_err(unavailable)?;
    let (stat, name) = (file.metadata().map_err(unavailable)?, std::path::absolute(path)?);
    let (name, mut validators) = (kept_name(&name.to_string_lossy()), Validators::default());
    validators.etag =
        Some(format!("{} {} {}.{}", stat.ino(), stat.len(), stat.ctime(), stat.ctime_nsec()));
    if let Some(kept) = read_kept(cache, &name).filter(|kept| kept.validators == validators) {
        return Ok(kept.index);
    }
    let index = PackageIndex::from_database(file)?;
    if stat.is_file() {
        keep(cache, &name, validators, &index, Duration::ZERO);
    }
    Ok(index)
}

async fn load_remote(
    url: &str,
    remote: &RemoteFile,
    cache: &Cache,
    is_offline: bool,
) -> Result<PackageIndex, IndexError> {
    let name = kept_name(url);
    let kept = match read_kept(cache, &name) {
        Some(kept) if is_offline || kept.age < MAX_AGE => return Ok(kept.index),
        None if is_offline => return Err(IndexError::Offline),
        kept => kept,
    };
    let known = kept.as_ref().map(|kept| kept.validators.clone()).unwrap_or_default();
    let (validators, index, age) = match (download(remote, &known).await, kept) {
        (Ok(Some((validators, index))), _) => (validators, index, Duration::ZERO),
        (Ok(None), Some(kept)) => (known, kept.index, Duration::ZERO),
        (Err(error), Some(kept)) => {
            tracing::warn!("using the old package index, since {remote} failed: {error}");
            (known, kept.index, MAX_AGE - RETRY_AFTER)
        }
        (Ok(None), None) => return Err(IndexError::Unavailable("304 Not Modified".into())),
        (Err(error), None) => return Err(error),
    };
    keep(cache, &name, validators, &index, age);
    Ok(index)
}

/// `None` if the database has not changed.
async fn download(
    remote: &RemoteFile,
    known: &Validators,
) -> Result<Option<(Validators, PackageIndex)>, IndexError> {
    let failed = |error: narfs_store_client::StoreError| {
        let remedy = "check the network, name another index with --package-index, or use a lock file with --env";
        IndexError::Unavailable(if error.is_transient() {
            format!("{error}; {remedy}")
        } else {
            error.to_string()
        })
    };
    let limit = MAX_DOWNLOAD_LEN as u64;
    let Some((validators, mut chunks)) =
        remote.get_if_changed(known, limit).await.map_err(failed)?
    else {
        return Ok(None);
    };
    let mut file = Vec::new();
    while let Some(chunk) = chunks.next().await {
        file.extend_from_slice(&chunk.map_err(failed)?);
        if file.len() > MAX_DOWNLOAD_LEN {
            return Err(IndexError::Invalid("it is larger than the limit of 256 MiB".into()));
        }
    }
    Ok(Some((validators, PackageIndex::from_database(&file[..])?)))
}

fn kept_name(location: &str) -> String {
    Hash::of(HashAlgo::Sha256, location.as_bytes()).to_nixbase32()
}

fn read_kept(cache: &Cache, name: &str) -> Option<Kept> {
    let (bytes, modified) = cache.read_package_table(name)?;
    let mut text = String::from_utf8(bytes).ok()?;
    let header: Header = serde_json::from_str(text.drain(..=text.find('\n')?).as_str()).ok()?;
    // A time in the future says nothing of the age.
    let age = modified.elapsed().unwrap_or(MAX_AGE);
    (header.version == TABLE_VERSION && header.table_len == text.len()).then_some(Kept {
        validators: header.validators,
        index: PackageIndex(text),
        age,
    })
}

fn keep(cache: &Cache, name: &str, validators: Validators, index: &PackageIndex, age: Duration) {
    let header = Header { version: TABLE_VERSION, table_len: index.0.len(), validators };
    let text = format!("{}\n{}", serde_json::to_string(&header).unwrap_or_default(), index.0);
    if let Err(error) = cache.keep_package_table(name, text.as_bytes(), SystemTime::now() - age) {
        tracing::debug!("cannot keep the package index: {error}");
    }
}
