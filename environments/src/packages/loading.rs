//! Getting an index, and keeping it in the cache folder as a table.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use narfs_cache::Cache;
use narfs_store_client::{RemoteFile, Validators};
use narfs_types::{Hash, HashAlgo};
use serde::{Deserialize, Serialize};

use super::table::Table;
use super::{IndexError, PackageIndex, database};

const MAX_AGE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// After a failure, the next try waits this long if narfs can do without it.
const RETRY_AFTER: Duration = Duration::from_secs(60 * 60);
const MAX_HEADER_LEN: u64 = 64 << 10;
const TABLE_VERSION: u32 = 1;

const PACKAGES: Format = Format {
    name: "package index",
    remedy: "check the network, name another index with --package-index, or use a lock file with --env",
    max_mib: 256,
    is_sorted: false,
    to_table: |file| database::to_table(file),
};

/// Where a database is.
pub enum IndexLocation {
    /// On this machine.
    File(PathBuf),
    /// Behind this URL. It is given whole, since its query may tell one database from another.
    Remote(String, RemoteFile),
}

/// One kind of index file.
pub(super) struct Format {
    pub name: &'static str,
    /// What the user can do if its server is away.
    pub remedy: &'static str,
    pub max_mib: usize,
    pub is_sorted: bool,
    pub to_table: fn(&mut dyn Read) -> Result<String, IndexError>,
}

/// How one table is to be got.
pub(super) struct Loader<'a> {
    pub format: &'a Format,
    pub cache: &'a Cache,
    pub is_offline: bool,
    /// Whether a recent failure will do for an answer.
    pub is_optional: bool,
}

/// The first line of a kept table. The file's mtime says when the database was last checked.
#[derive(Default, Serialize, Deserialize)]
struct Header {
    version: u32,
    table_len: u64,
    validators: Validators,
    /// Why there is no table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    failure: Option<String>,
}

struct Kept {
    header: Header,
    table: Table,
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
        let loader = Loader { format: &PACKAGES, cache, is_offline, is_optional: false };
        Ok(Self(loader.load(location).await?.into_text()?))
    }
}

impl Loader<'_> {
    pub async fn load(&self, location: &IndexLocation) -> Result<Table, IndexError> {
        match location {
            IndexLocation::File(file) => self.load_file(file),
            IndexLocation::Remote(url, remote) => self.load_remote(url, remote).await,
        }
    }

    fn load_file(&self, path: &Path) -> Result<Table, IndexError> {
        let mut file = File::open(path).map_err(unavailable)?;
        let stat = file.metadata().map_err(unavailable)?;
        let name = kept_name(&std::path::absolute(path).map_err(unavailable)?.to_string_lossy());
        let mut validators = Validators::default();
        validators.etag =
            Some(format!("{} {} {}.{}", stat.ino(), stat.len(), stat.ctime(), stat.ctime_nsec()));
        if let Some(kept) = self.read_kept(&name).filter(|it| it.header.validators == validators) {
            return Ok(kept.table);
        }
        let text = (self.format.to_table)(&mut file)?;
        if stat.is_file() {
            self.keep(&name, Header { validators, ..Header::default() }, &text, Duration::ZERO);
        }
        Ok(Table::Memory(text))
    }

    async fn load_remote(&self, url: &str, remote: &RemoteFile) -> Result<Table, IndexError> {
        let name = kept_name(url);
        let kept = match self.read_kept(&name) {
            Some(Kept { header: Header { failure: Some(cause), .. }, age, .. }) => {
                if self.is_optional && age < RETRY_AFTER {
                    return Err(IndexError::Unavailable(cause));
                }
                None
            }
            Some(kept) if self.is_offline || kept.age < MAX_AGE => return Ok(kept.table),
            kept => kept,
        };
        if self.is_offline {
            return Err(IndexError::Offline);
        }
        let known = kept.as_ref().map(|kept| kept.header.validators.clone()).unwrap_or_default();
        let (validators, table, age) = match (self.download(remote, &known).await, kept) {
            (Ok(Some((validators, text))), _) => (validators, Table::Memory(text), Duration::ZERO),
            (Ok(None), Some(kept)) => (known, kept.table, Duration::ZERO),
            (Err(error), Some(kept)) => {
                let what = self.format.name;
                tracing::warn!("using the old {what}, since {remote} failed: {error}");
                (known, kept.table, MAX_AGE - RETRY_AFTER)
            }
            (Ok(None), None) => return Err(IndexError::Unavailable("304 Not Modified".into())),
            (Err(error), None) => {
                if self.is_optional {
                    let header = Header { failure: Some(error.to_string()), ..Header::default() };
                    self.keep(&name, header, "", Duration::ZERO);
                }
                return Err(error);
            }
        };
        let text = table.into_text().map_err(unavailable)?;
        self.keep(&name, Header { validators, ..Header::default() }, &text, age);
        Ok(Table::Memory(text))
    }

    /// `None` if the database has not changed.
    async fn download(
        &self,
        remote: &RemoteFile,
        known: &Validators,
    ) -> Result<Option<(Validators, String)>, IndexError> {
        let Format { remedy, max_mib, to_table, .. } = self.format;
        let failed = |error: narfs_store_client::StoreError| match error.is_transient() {
            true => unavailable(format!("{error}; {remedy}")),
            false => unavailable(error),
        };
        let limit = max_mib << 20;
        let Some((validators, mut chunks)) =
            remote.get_if_changed(known, limit as u64).await.map_err(failed)?
        else {
            return Ok(None);
        };
        let mut file = Vec::new();
        while let Some(chunk) = chunks.next().await {
            file.extend_from_slice(&chunk.map_err(failed)?);
            if file.len() > limit {
                return Err(unavailable(format!("it is larger than the limit of {max_mib} MiB")));
            }
        }
        Ok(Some((validators, to_table(&mut &file[..])?)))
    }

    fn read_kept(&self, name: &str) -> Option<Kept> {
        let (file, mut line) = (self.cache.open_package_table(name)?, String::new());
        BufReader::new((&file).take(MAX_HEADER_LEN)).read_line(&mut line).ok()?;
        let (header, stat): (Header, _) =
            (serde_json::from_str(&line).ok()?, file.metadata().ok()?);
        let len = stat.len().checked_sub(line.len() as u64)?;
        (header.version == TABLE_VERSION && header.table_len == len).then_some(())?;
        let mut table = Table::File(file, line.len() as u64..stat.len());
        if !self.format.is_sorted {
            table = Table::Memory(table.into_text().ok()?);
        }
        // A time in the future says nothing of the age.
        Some(Kept { header, table, age: stat.modified().ok()?.elapsed().unwrap_or(MAX_AGE) })
    }

    fn keep(&self, name: &str, header: Header, table: &str, age: Duration) {
        let header = Header { version: TABLE_VERSION, table_len: table.len() as u64, ..header };
        let text = format!("{}\n{table}", serde_json::to_string(&header).unwrap_or_default());
        let time = SystemTime::now() - age;
        if let Err(error) = self.cache.keep_package_table(name, text.as_bytes(), time) {
            tracing::debug!("cannot keep the {}: {error}", self.format.name);
        }
    }
}

pub(super) fn unavailable(cause: impl ToString) -> IndexError {
    IndexError::Unavailable(cause.to_string())
}

fn kept_name(location: &str) -> String {
    Hash::of(HashAlgo::Sha256, location.as_bytes()).to_nixbase32()
}
