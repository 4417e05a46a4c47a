mod address;
mod pool;

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{FutureExt, StreamExt, stream};
use narfs_protocol::operations::{
    AddSignatures, AddToStoreNar, NarFromPath, QueryPathFromHashPart,
};
use narfs_types::{PathInfo, Signature, StorePath, StorePathHash};

pub use address::{DaemonAddress, SshOptions};
use pool::Pool;

use crate::{
    LocalNeed, Meter, NarFile, NarStream, Offer, Source, SourceOptions, StoreError, Writer,
};

/// A Nix daemon, on a socket or behind `ssh`.
pub struct Daemon {
    name: String,
    options: SourceOptions,
    pool: Arc<Pool>,
}

impl Daemon {
    /// The default limit on the connections to one daemon.
    pub const DEFAULT_CONNECTIONS: usize = 32;

    /// A daemon that is not contacted until it is needed.
    pub fn new(address: DaemonAddress, max_connections: usize, options: SourceOptions) -> Self {
        let name = address.to_string();
        Self { name, pool: Pool::new(address, max_connections, options.timeout), options }
    }
}

#[async_trait]
impl Source for Daemon {
    fn name(&self) -> &str {
        &self.name
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        let info = self.pool.run(|client| {
            async move {
                match client.call(&QueryPathFromHashPart { hash }).await? {
                    Some(path) => client.path_info(&path).await,
                    None => Ok(None),
                }
            }
            .boxed()
        });
        Ok(info.await?.map(Offer::Info))
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        let (client, lease) = self.pool.take().await?;
        let download = client.into_nar(&NarFromPath { path: offer.info().path.clone() }).await;
        // The path may have been garbage-collected since it was offered, which a retry will find
        // out.
        let download = download.map_err(|error| StoreError::transient(lease.explain(error)))?;
        let chunks =
            stream::try_unfold((download, lease, meter), |(mut download, lease, meter)| async {
                let Some(chunk) = download.next().await.map_err(|error| lease.explain(error))?
                else {
                    lease.release(download.finish());
                    return Ok(None);
                };
                meter.add(chunk.len());
                Ok(Some((chunk, (download, lease, meter))))
            });
        Ok(chunks.boxed())
    }

    fn is_trusted(&self) -> bool {
        self.options.trusted.unwrap_or(matches!(self.pool.address, DaemonAddress::Socket(_)))
    }

    async fn priority(&self) -> i64 {
        self.options.priority.unwrap_or(0)
    }

    fn lookahead(&self) -> usize {
        // A query to a local daemon costs less than the extra connection that a lookahead needs.
        if self.pool.address.is_local() { 0 } else { 2 }
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }

    async fn local_needs(&self) -> Vec<LocalNeed> {
        self.pool.address.local_needs().await
    }
}

impl Daemon {
    async fn upload(
        &self,
        info: &PathInfo,
        nar: Arc<dyn NarFile>,
        repair: bool,
    ) -> Result<(), StoreError> {
        let added = self.pool.run(|client| {
            // The caller has applied the trust policy. A daemon that does not trust us still checks
            // signatures.
            let request = AddToStoreNar { info: info.clone(), repair, dont_check_sigs: true };
            let data = tokio_util::io::StreamReader::new(crate::nar_stream(nar.clone()));
            async move {
                client.upload(&request, data).await?;
                client.path_info(&request.info.path).await
            }
            .boxed()
        });
        // A daemon reports success even when it keeps its own build of the path.
        match added.await? {
            Some(kept) if kept.fingerprint() != info.fingerprint() => {
                Err(StoreError::permanent("it keeps another build of the path"))
            }
            Some(kept) if kept.signatures.is_superset(&info.signatures) => Ok(()),
            _ => self.add_signatures(&info.path, &info.signatures).await,
        }
    }
}

#[async_trait]
impl Writer for Daemon {
    async fn add(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError> {
        self.upload(info, nar, false).await
    }

    async fn replace(&self, info: &PathInfo, nar: Arc<dyn NarFile>) -> Result<(), StoreError> {
        self.upload(info, nar, true).await
    }

    async fn add_signatures(
        &self,
        path: &StorePath,
        signatures: &BTreeSet<Signature>,
    ) -> Result<(), StoreError> {
        let added = self.pool.run(|client| {
            let request = AddSignatures { path: path.clone(), signatures: signatures.clone() };
            async move { client.call(&request).await.map(drop) }.boxed()
        });
        added.await
    }
}
