use std::sync::Arc;
use std::time::Duration;

use narfs_cache::Cache;
use narfs_prefetch::{Job, JobOptions};
use narfs_protocol::values::{OptTrusted, RemoteError};
use narfs_protocol::{Error, ServerGreeting, ServerOptions};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;

use crate::Uploader;
use crate::handler::Session;

/// The time that a refused client gets to finish the handshake and read the reason.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// The send buffer holds a few chunks of a NAR, so that the server can read ahead of the client.
const SEND_BUFFER_LEN: usize = 1 << 20;

/// What one server allows its clients. The limits on messages are in [`narfs_protocol::wire`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// How many clients may be connected to a socket at once.
    pub max_connections: usize,
    /// How long a client may be idle between requests.
    pub idle_limit: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_connections: 512, idle_limit: ServerOptions::default().idle_limit }
    }
}

/// Serves a cache's store to any number of clients.
pub struct Server {
    job: Job,
    uploader: Option<Uploader>,
    limits: Limits,
    is_under_builds: bool,
}

impl Server {
    /// Creates a server, which is read-only unless it has an uploader.
    pub fn new(cache: Cache, uploader: Option<Uploader>, limits: Limits) -> Self {
        Self {
            job: Job::new(&cache, JobOptions::default()),
            uploader,
            limits,
            is_under_builds: false,
        }
    }

    /// Makes its clients' queries part of a job on the same cache.
    #[doc(hidden)]
    pub fn for_job(self, job: Job) -> Self {
        Self { job, ..self }
    }

    /// For clients that build what it lacks: a source that fails counts as not having a path.
    pub fn under_builds(self) -> Self {
        Self { is_under_builds: true, ..self }
    }

    /// Serves one client until it disconnects. An untrusted client may upload only paths that have
    /// a trusted signature or a content address.
    pub async fn serve(
        &self,
        input: impl AsyncRead + Unpin + Send,
        output: impl AsyncWrite + Unpin + Send,
        is_trusted: bool,
    ) -> Result<(), Error> {
        self.serve_or_refuse(input, output, is_trusted, None).await
    }

    /// Serves the clients of a socket for ever. Root and our own user are trusted.
    pub async fn accept(self, listener: UnixListener) {
        let permits =
            Arc::new(Semaphore::new(self.limits.max_connections.min(Semaphore::MAX_PERMITS)));
        let server = Arc::new(self);
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let (server, permit) = (server.clone(), permits.clone().try_acquire_owned());
                    tokio::spawn(async move {
                        server.serve_socket(stream, permit.is_ok()).await;
                        drop(permit);
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn serve_socket(&self, mut stream: UnixStream, is_within_limit: bool) {
        let trusted_users = [0, rustix::process::geteuid().as_raw()];
        let is_trusted = stream.peer_cred().is_ok_and(|peer| trusted_users.contains(&peer.uid()));
        let limit = self.limits.max_connections;
        let refusal = (!is_within_limit)
            .then(|| RemoteError::new(format_args!("too many connections: the limit is {limit}")));
        // A failure is harmless, since the default buffer size works too.
        let _ = rustix::net::sockopt::set_socket_send_buffer_size(&stream, SEND_BUFFER_LEN);
        let (input, output) = stream.split();
        match self.serve_or_refuse(input, output, is_trusted, refusal).await {
            Ok(()) | Err(Error::Closed) => {}
            Err(error) => tracing::warn!("dropped a client: {error}"),
        }
    }

    async fn serve_or_refuse(
        &self,
        input: impl AsyncRead + Unpin + Send,
        output: impl AsyncWrite + Unpin + Send,
        is_trusted: bool,
        refusal: Option<RemoteError>,
    ) -> Result<(), Error> {
        let mut options = ServerOptions::default();
        let trust = if is_trusted { OptTrusted::Trusted } else { OptTrusted::NotTrusted };
        options.greeting =
            ServerGreeting { release: concat!("narfs ", env!("CARGO_PKG_VERSION")).into(), trust };
        options.idle_limit =
            if refusal.is_some() { REFUSAL_TIMEOUT } else { self.limits.idle_limit };
        options.refusal = refusal;
        let session = Session {
            cache: self.job.cache(),
            uploader: self.uploader.as_ref(),
            is_trusted,
            is_under_builds: self.is_under_builds,
        };
        narfs_protocol::serve(input, output, &session, &options).await
    }
}
