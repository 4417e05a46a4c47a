use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use narfs_types::{NarInfo, PathInfo, SecretKey, Signature, StorePath, StorePathHash};

use crate::{BinaryCache, Meter, NarFile, StoreError};

/// The uncompressed bytes of a NAR, unverified.
pub type NarStream = BoxStream<'static, Result<Bytes, StoreError>>;

/// One place that has store paths. Every wait in it must be bounded.
#[async_trait]
pub trait Source: Send + Sync + 'static {
    /// What it is called in logs. Holds no secret.
    fn name(&self) -> &str;

    /// What it says of the path with this hash. `None` only if it surely has no such path.
    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError>;

    /// The NAR of one of its offers. Bytes are counted on `meter` as they cross the link.
    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError>;

    /// Gives the NAR as [`nar`](Self::nar) does, and asks `memory` before each large allocation.
    async fn nar_within(
        &self,
        offer: &Offer,
        meter: Meter,
        _memory: Arc<dyn MemoryBudget>,
    ) -> Result<NarStream, StoreError> {
        self.nar(offer, meter).await
    }

    /// The bytes that it has received and no caller's meter counts, such as those of its offers.
    fn unmetered_bytes(&self) -> u64 {
        0
    }

    /// Whether the paths that it offers are accepted without a signature.
    fn is_trusted(&self) -> bool {
        false
    }

    /// Its place in a chain: lower is asked first.
    async fn priority(&self) -> i64 {
        0
    }

    /// How many offers are worth asking for at once, before anyone needs them.
    fn lookahead(&self) -> usize {
        0
    }

    /// The way to add paths to it, if there is one.
    fn writer(&self) -> Option<&dyn Writer> {
        None
    }

    /// The way to its side files and to ranges of its NARs, which lets a path be read in part.
    fn file_access(&self) -> Option<&dyn FileAccess> {
        self.binary_cache().map(|cache| cache as _)
    }

    /// The source as a binary cache, which can be published to, if it is one.
    fn binary_cache(&self) -> Option<&BinaryCache> {
        None
    }

    /// What it needs of this machine, which a mount must not hide.
    async fn local_needs(&self) -> Vec<LocalNeed> {
        Vec::new()
    }
}

/// The files of a source, by the names that its narinfos give them.
#[async_trait]
pub trait FileAccess: Send + Sync {
    /// A file that describes a NAR, such as its index. `None` if there is no such file.
    ///
    /// A file of more than `limit` bytes is an error.
    async fn side_file(
        &self,
        name: &str,
        limit: usize,
        meter: &Meter,
    ) -> Result<Option<Bytes>, StoreError>;

    /// Gives the file as [`side_file`](Self::side_file) does, and asks `memory` as the file grows.
    async fn side_file_within(
        &self,
        name: &str,
        limit: usize,
        meter: &Meter,
        _memory: Arc<dyn MemoryBudget>,
    ) -> Result<Option<Bytes>, StoreError> {
        self.side_file(name, limit, meter).await
    }

    /// The stored bytes of a file from `range.start` on. `None` if the range was not honoured.
    async fn range(&self, name: &str, range: Range<u64>) -> Result<Option<NarStream>, StoreError>;

    /// Whether nobody on the network can change its answers. Only then are its unsigned listings
    /// used by default.
    fn has_secure_link(&self) -> bool {
        false
    }
}

/// The memory that one download may take.
#[async_trait]
pub trait MemoryBudget: Send + Sync + 'static {
    /// Waits until the download may take `bytes` more. They count until the budget is dropped.
    async fn reserve(&self, bytes: u64);
}

/// Adds to a source. A call returns only once the source holds the change durably.
#[async_trait]
pub trait Writer: Send + Sync {
    /// Says that writes will come, so that a place which does not exist yet counts as empty.
    fn expect_writes(&self) {}

    /// The key with which to sign what is added, if the caller has none of its own.
    fn secret_key(&self) -> Option<&SecretKey> {
        None
    }

    /// Adds a path. The caller has checked `nar` against `info`.
    async fn add(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError>;

    /// Adds a path even if the source has it already.
    async fn replace(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError> {
        self.add(info, nar).await
    }

    /// Adds a path that `key` has signed, in the form that can be read in part if the source has one.
    async fn add_indexed(
        &self,
        info: &PathInfo,
        nar: Arc<dyn NarFile>,
        _key: &SecretKey,
    ) -> Result<(), StoreError> {
        self.add(info, nar).await
    }

    /// Adds signatures to a path that the source has.
    async fn add_signatures(
        &self,
        path: &StorePath,
        signatures: &BTreeSet<Signature>,
    ) -> Result<(), StoreError>;
}

/// What a source says of a path.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Offer {
    /// Path info alone, which is all that the source needs to find the NAR.
    Info(PathInfo),
    /// A binary cache's narinfo.
    NarInfo(NarInfo),
}

impl Offer {
    /// The path info, unverified.
    pub fn info(&self) -> &PathInfo {
        match self {
            Self::Info(info) | Self::NarInfo(NarInfo { info, .. }) => info,
        }
    }
}

/// Something on this machine that a source reads.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum LocalNeed {
    /// A file or folder.
    File(PathBuf),
    /// The files of a daemon's store, as this mount namespace shows them.
    DaemonStore,
}

/// The settings that every built-in source has.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SourceOptions {
    /// Whether its paths are accepted without a signature. By default only a local daemon's are.
    pub trusted: Option<bool>,
    /// Its place in a chain, if the source is not to say.
    pub priority: Option<i64>,
    /// How long it may make no progress.
    pub timeout: Duration,
    /// The PEM file of the certificates to trust. `$NIX_SSL_CERT_FILE` beats it.
    pub roots_file: Option<PathBuf>,
    /// The key that signs what is written to it, if the writer has none of its own.
    pub secret_key: Option<SecretKey>,
}

impl Default for SourceOptions {
    fn default() -> Self {
        Self {
            trusted: None,
            priority: None,
            timeout: Duration::from_secs(30),
            roots_file: None,
            secret_key: None,
        }
    }
}
