use std::path::PathBuf;

use reqwest::{Certificate, Client, Identity};
use tokio::sync::OnceCell;

use super::with_causes;
use crate::StoreError;

/// A stream's window is small next to the connection's, so that a paused stream cannot stall the
/// others.
const HTTP2_STREAM_WINDOW: u32 = 8 << 20;
const HTTP2_CONNECTION_WINDOW: u32 = 1 << 30;
const PING_INTERVAL: std::time::Duration = std::time::Duration::from_secs(10);

/// The HTTP clients of one source. Each is built on first use, since loading the system's root
/// certificates takes longer than mounting.
#[derive(Default)]
pub struct Clients {
    /// The files of a client certificate and its key.
    pub identity: Vec<PathBuf>,
    plain: OnceCell<Client>,
    secure: OnceCell<Client>,
}

fn roots_file() -> Option<PathBuf> {
    std::env::var_os("NIX_SSL_CERT_FILE").filter(|file| !file.is_empty()).map(Into::into)
}

fn has_secure_proxy() -> bool {
    let names = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
    names.iter().any(|name| std::env::var(name).is_ok_and(|proxy| proxy.starts_with("https:")))
}

impl Clients {
    pub fn with_identity(identity: Vec<PathBuf>) -> Self {
        Self { identity, ..Self::default() }
    }

    /// A client that follows no redirect, so that its caller decides where credentials go.
    pub async fn get(&self, needs_tls: bool) -> Result<&Client, StoreError> {
        if !needs_tls && !has_secure_proxy() {
            return self.plain.get_or_try_init(async || build(false, &[])).await;
        }
        let identity = self.identity.clone();
        self.secure
            .get_or_try_init(async || {
                tokio::task::spawn_blocking(move || build(true, &identity)).await?
            })
            .await
    }

    /// The local files that making a connection reads.
    pub fn local_files(&self, needs_tls: bool) -> Vec<PathBuf> {
        let system = std::env::var_os("SSL_CERT_FILE")
            .unwrap_or_else(|| "/etc/ssl/certs/ca-certificates.crt".into());
        let roots = needs_tls.then(|| roots_file().unwrap_or(system.into()));
        let resolver = ["/etc/hosts", "/etc/resolv.conf", "/etc/nsswitch.conf"].map(PathBuf::from);
        roots.into_iter().chain(self.identity.iter().cloned()).chain(resolver).collect()
    }
}

fn build(with_roots: bool, identity: &[PathBuf]) -> Result<Client, StoreError> {
    // Installing fails only if the program has chosen a provider already, and any provider will do.
    #[allow(
        deprecated,
        reason = "the provider that rustls prefers is eight times the source to build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let failed = |error: reqwest::Error| StoreError::permanent(with_causes(&error));
    let read = |file: &PathBuf| {
        std::fs::read(file).map_err(|error| StoreError::from(error).context(file.display()))
    };
    let mut builder = Client::builder()
        .user_agent(concat!("narfs/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .http2_initial_stream_window_size(HTTP2_STREAM_WINDOW)
        .http2_initial_connection_window_size(HTTP2_CONNECTION_WINDOW)
        // All requests share one connection, so pings must detect one that was dropped silently.
        .http2_keep_alive_interval(PING_INTERVAL);
    if !with_roots {
        builder = builder.tls_certs_only([]);
    } else if let Some(file) = roots_file() {
        let roots = read(&file).and_then(|pem| Certificate::from_pem_bundle(&pem).map_err(failed));
        builder =
            builder.tls_certs_only(roots.map_err(|error| error.context("NIX_SSL_CERT_FILE"))?);
    }
    if !identity.is_empty() {
        let pem = identity.iter().map(read).collect::<Result<Vec<_>, _>>()?.join(&b'\n');
        builder = builder.identity(Identity::from_pem(&pem).map_err(failed)?);
    }
    builder
        .build()
        .map_err(|error| failed(error).context("cannot set up TLS (is ca-certificates installed?)"))
}
