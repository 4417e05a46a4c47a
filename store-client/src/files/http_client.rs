use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use reqwest::{Client, ClientBuilder};
use rustls::crypto::CryptoProvider;
use tokio::sync::{Mutex, OnceCell};

use super::proxies;
use super::{tls, with_causes};
use crate::{SourceOptions, StoreError};

/// A stream's window is small next to the connection's, so that a paused stream cannot stall the
/// others.
const HTTP2_STREAM_WINDOW: u32 = 8 << 20;
const HTTP2_CONNECTION_WINDOW: u32 = 1 << 30;
const PING_INTERVAL: std::time::Duration = std::time::Duration::from_secs(10);

/// The HTTP clients of one source. Each is built on first use, since loading the system's root
/// certificates takes longer than mounting.
pub struct Clients {
    /// The files of a client certificate and its key.
    identity: Vec<PathBuf>,
    roots_file: Option<PathBuf>,
    plain: OnceCell<Client>,
    /// The client, and when the files that it was made from had last changed.
    secure: Mutex<Option<(Client, Vec<Option<SystemTime>>)>>,
    renewals: AtomicU64,
}

impl Clients {
    pub fn new(identity: Vec<PathBuf>, options: &SourceOptions) -> Self {
        let in_variable = std::env::var_os("NIX_SSL_CERT_FILE").filter(|file| !file.is_empty());
        let roots_file = in_variable.map(PathBuf::from).or(options.roots_file.clone());
        Self {
            identity,
            roots_file,
            plain: OnceCell::new(),
            secure: Mutex::default(),
            renewals: 0.into(),
        }
    }

    /// A client that follows no redirect, so that its caller decides where credentials go.
    pub async fn get(&self, needs_tls: bool) -> Result<Client, StoreError> {
        if !needs_tls && !proxies::is_secure_for_http() {
            let plain = async || build(proxies::add_to(builder())?.tls_certs_only([]));
            return self.plain.get_or_try_init(plain).await.cloned();
        }
        let mut secure = self.secure.lock().await;
        if let Some((client, _)) = &*secure {
            return Ok(client.clone());
        }
        let (changed, identity) = (self.change_times().await, self.identity.clone());
        let roots_file = self.roots_file.clone();
        let client = tokio::task::spawn_blocking(move || {
            build(proxies::add_to(builder())?.tls_backend_preconfigured(tls::config(
                provider(),
                roots_file.as_deref(),
                &identity,
            )?))
        });
        Ok(secure.insert((client.await??, changed)).0.clone())
    }

    /// Lets go of certificates whose files have changed.
    pub async fn renew(&self) {
        let mut secure = self.secure.lock().await;
        let now = if secure.is_some() { self.change_times().await } else { return };
        if secure.take_if(|(_, then)| *then != now).is_some() {
            self.renewals.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// How often that has happened. Of several refused requests only one renews, and all must retry.
    pub fn renewals(&self) -> u64 {
        self.renewals.load(Ordering::Relaxed)
    }

    async fn change_times(&self) -> Vec<Option<SystemTime>> {
        let files = Vec::from_iter(self.identity.iter().chain(&self.roots_file).cloned());
        let times =
            move || files.iter().map(|file| file.metadata().ok()?.modified().ok()).collect();
        tokio::task::spawn_blocking(times).await.unwrap_or_default()
    }

    /// The local files that making a connection reads.
    pub fn local_files(&self, needs_tls: bool) -> Vec<PathBuf> {
        let system = std::env::var_os("SSL_CERT_FILE")
            .unwrap_or_else(|| "/etc/ssl/certs/ca-certificates.crt".into());
        let roots = needs_tls.then(|| self.roots_file.clone().unwrap_or(system.into()));
        let resolver = ["/etc/hosts", "/etc/resolv.conf", "/etc/nsswitch.conf"].map(PathBuf::from);
        roots.into_iter().chain(self.identity.iter().cloned()).chain(resolver).collect()
    }
}

/// A client for a service on this machine or its link, which no proxy can reach.
pub fn direct_client() -> Result<Client, StoreError> {
    build(builder().no_proxy().tls_certs_only([]))
}

fn provider() -> Arc<CryptoProvider> {
    // Installing fails only if the program has chosen a provider already, and any provider will do.
    #[allow(
        deprecated,
        reason = "the provider that rustls prefers is eight times the source to build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    CryptoProvider::get_default().expect("one is installed").clone()
}

fn builder() -> ClientBuilder {
    // reqwest panics unless a provider is installed.
    provider();
    Client::builder()
        .user_agent(concat!("narfs/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .http2_initial_stream_window_size(HTTP2_STREAM_WINDOW)
        .http2_initial_connection_window_size(HTTP2_CONNECTION_WINDOW)
        // All requests share one connection, so pings must detect one that was dropped silently.
        .http2_keep_alive_interval(PING_INTERVAL)
}

fn build(builder: ClientBuilder) -> Result<Client, StoreError> {
    builder.build().map_err(|error| StoreError::permanent(with_causes(&error)))
}
