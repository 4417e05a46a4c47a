use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use narfs_types::{PathInfo, Signature, StorePath, StorePathHash};
use parking_lot::RwLock;

use crate::{
    Meter, NarFile, NarStream, Offer, Source, SourceOptions, StoreError, Writer, nar_stream,
};

/// A store that keeps its paths in this process's memory.
#[derive(Default)]
pub struct Memory {
    options: SourceOptions,
    paths: RwLock<HashMap<StorePathHash, (PathInfo, Bytes)>>,
}

impl Memory {
    /// An empty store.
    pub fn new(options: SourceOptions) -> Self {
        Self { options, paths: RwLock::default() }
    }

    /// Adds a path without checking the NAR against its info.
    pub fn insert(&self, info: PathInfo, nar: Bytes) {
        self.paths.write().insert(info.path.hash(), (info, nar));
    }
}

fn missing_path(path: &StorePath) -> StoreError {
    StoreError::permanent(format_args!("it does not have {path}"))
}

#[async_trait]
impl Source for Memory {
    fn name(&self) -> &str {
        "memory://"
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        Ok(self.paths.read().get(&hash).map(|(info, _)| Offer::Info(info.clone())))
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        let path = &offer.info().path;
        let nar = self.paths.read().get(&path.hash()).ok_or_else(|| missing_path(path))?.1.clone();
        meter.add(nar.len());
        Ok(futures_util::stream::iter([Ok(nar)]).boxed())
    }

    fn is_trusted(&self) -> bool {
        self.options.trusted.unwrap_or(false)
    }

    async fn priority(&self) -> i64 {
        self.options.priority.unwrap_or(0)
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }
}

#[async_trait]
impl Writer for Memory {
    async fn add(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError> {
        let bytes: Vec<u8> = nar_stream(nar).map_ok(Vec::from).try_concat().await?;
        self.insert(info.clone(), bytes.into());
        Ok(())
    }

    async fn add_signatures(
        &self,
        path: &StorePath,
        signatures: &BTreeSet<Signature>,
    ) -> Result<(), StoreError> {
        let mut paths = self.paths.write();
        let (info, _) = paths.get_mut(&path.hash()).ok_or_else(|| missing_path(path))?;
        info.signatures.extend(signatures.iter().cloned());
        Ok(())
    }
}
