//! Setting up the cache server.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use narfs_cache::{Cache, CacheOptions};
use narfs_cache_server::{Answers, Converted, Limits, OwnFolder};
use narfs_store_client::Store;
use narfs_types::SecretKey;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::flags::ServerFlags;
use crate::open;
use crate::service::metrics;

/// The connections get the memory divided by this, and the cache gets the rest.
const SHARE_OF_CONNECTIONS: u64 = 3;
/// A whole fleet may connect in the same instant.
const BACKLOG: i32 = 4096;
/// The conversions that take longer than this after a stop are finished by the next server.
const CLOSE_TIME: Duration = Duration::from_secs(10);

pub struct Server {
    listener: TcpListener,
    cache: Cache,
    answers: Answers,
    limits: Limits,
}

impl Server {
    /// `neighbour` is another user of the cache folder in this process.
    pub async fn open(
        address: &str,
        mut options: CacheOptions,
        store: Option<Arc<dyn Store>>,
        flags: &ServerFlags,
        neighbour: Option<Cache>,
    ) -> Result<Self> {
        let failed = || format!("cannot listen on {address}");
        let listener = TcpListener::bind(address).await.with_context(failed)?;
        rustix::net::listen(&listener, BACKLOG).with_context(failed)?;
        ensure!(
            !open::is_read_only(&options.dir),
            "the cache folder {} is read-only; choose another with --cache-dir",
            options.dir.display()
        );
        let limits = flags.http_limits(options.memory_limit / SHARE_OF_CONNECTIONS);
        options.memory_limit -= options.memory_limit / SHARE_OF_CONNECTIONS;
        let key = options.secret_key.as_ref().map(SecretKey::public_key);
        let own = OwnFolder::new(&std::path::absolute(&options.dir)?, options.size_limit);
        let (converted, store) = Converted::choose(store, own).await;
        let cache = open::cache_with(options, Some(store))?;
        if let Converted::Own(own) = &converted {
            let users = Vec::from_iter(neighbour.into_iter().chain([cache.clone()]));
            let started = own.start(key, move |bytes| {
                for error in users.iter().filter_map(|it| it.set_converted_bytes(bytes).err()) {
                    tracing::warn!("cannot keep the cache folder within its size: {error}");
                }
            });
            started.with_context(|| format!("cannot use {}", converted.source().name()))?;
        }
        let answers = Answers::new(cache.clone(), converted, metrics::render);
        tracing::info!("listening on http://{}", listener.local_addr()?);
        Ok(Self { listener, cache, answers, limits })
    }

    pub async fn serve(self, stop: CancellationToken) {
        tokio::spawn(self.cache.clone().look_after_folder());
        narfs_cache_server::serve(self.listener, self.answers, self.limits, stop).await;
        let _ = tokio::time::timeout(CLOSE_TIME, self.cache.close()).await;
    }
}
