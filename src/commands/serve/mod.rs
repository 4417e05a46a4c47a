mod http;

use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::Result;
use narfs_cache::Cache;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixListener;
use tokio::net::unix::pipe;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::exit::Usage;
use crate::flags::{ServerFlags, StoreFlags, parse_address};
use crate::open::{self, PrivateDir};
use crate::service::notify_ready;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("transport").required(true).multiple(true).args(["socket", "stdio", "http"]))]
pub struct Args {
    /// Be a read-only binary cache on this address, such as 0.0.0.0:8080
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_address)]
    http: Option<String>,
    /// Answer Nix's daemon protocol on this Unix socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Serve one trusted client on stdin and stdout, as `ssh-ng://` expects
    #[arg(long, conflicts_with_all = ["socket", "http"])]
    stdio: bool,
    #[command(flatten)]
    server: ServerFlags,
    #[command(flatten)]
    store: StoreFlags,
}

pub async fn run(args: Args) -> Result<()> {
    let (settings, has_daemon) = (args.store.settings()?, args.socket.is_some() || args.stdio);
    if args.server.is_writable() && !has_daemon {
        return Err(Usage("--http is read-only, so --writable needs --socket".into()).into());
    }
    let (private_dir, mut options) =
        (PrivateDir::for_cache_of(&settings), settings.cache_options());
    options.private_dir = private_dir.path();
    // Each protocol has a `Cache` of its own on the one folder, since neither an upload nor the
    // answer that a path is valid may rest on a converted path, which can be evicted.
    options.memory_limit /= u64::from(has_daemon) + u64::from(args.http.is_some());
    let store = || settings.store(&narfs_config::builtin_stores());
    let cache = has_daemon.then(|| open::cache_with(options.clone(), store()?)).transpose()?;
    let server = cache.as_ref().map(|cache| args.server.server(cache)).transpose()?;
    let http = match &args.http {
        Some(address) => {
            Some(http::Server::open(address, options, store()?, &args.server, cache.clone()).await?)
        }
        None => None,
    };
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // Creating and removing the socket's file block, so both happen here on the main thread.
    let (listener, socket_file) =
        args.socket.as_deref().map(narfs_server::listen).transpose()?.unzip();
    let stop = CancellationToken::new();
    let http = http.map(|http| tokio::spawn(http.serve(stop.clone())));
    cache.clone().map(Cache::look_after_folder).map(tokio::spawn);
    // As a task, the server runs on the thread that polls its socket, which saves a wake-up.
    let mut serving = tokio::spawn(async move {
        let Some(server) = server else { return std::future::pending().await };
        let Some((path, listener)) = args.socket.zip(listener) else {
            let (input, output) = standard_streams()?;
            return anyhow::Ok(server.serve(input, output, true).await?);
        };
        tracing::info!("listening on {}", path.display());
        server.accept(UnixListener::from_std(listener)?).await;
        Ok(())
    });
    notify_ready();
    let ended = tokio::select! {
        ended = &mut serving => Some(ended),
        _ = interrupt.recv() => None,
        _ = terminate.recv() => None,
    };
    stop.cancel();
    if ended.is_none() {
        serving.abort();
        let _cancelled = serving.await;
    }
    drop(socket_file);
    if let Some(cache) = cache {
        cache.close().await;
    }
    if let Some(http) = http {
        http.await?;
    }
    ended.unwrap_or(Ok(Ok(())))?
}

type Streams = (Box<dyn AsyncRead + Unpin + Send>, Box<dyn AsyncWrite + Unpin + Send>);

/// Opens stdin and stdout for async use. Pipes are polled, and any other file takes a blocking
/// thread.
fn standard_streams() -> Result<Streams> {
    let input = pipe::Receiver::from_owned_fd(std::io::stdin().as_fd().try_clone_to_owned()?);
    let output = pipe::Sender::from_owned_fd(std::io::stdout().as_fd().try_clone_to_owned()?);
    Ok((
        input.map_or_else(
            |_| Box::new(tokio::io::stdin()) as Box<dyn AsyncRead + Unpin + Send>,
            |it| Box::new(it),
        ),
        output.map_or_else(
            |_| Box::new(tokio::io::stdout()) as Box<dyn AsyncWrite + Unpin + Send>,
            |it| Box::new(it),
        ),
    ))
}
