use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::Result;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixListener;
use tokio::net::unix::pipe;
use tokio::signal::unix::{SignalKind, signal};

use crate::flags::{ServerFlags, StoreFlags};
use crate::open::{self, PrivateDir};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("transport").required(true).args(["socket", "stdio"]))]
pub struct Args {
    /// Listen on this Unix socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Serve one trusted client on stdin and stdout, as `ssh-ng://` expects
    #[arg(long)]
    stdio: bool,
    #[command(flatten)]
    server: ServerFlags,
    #[command(flatten)]
    store: StoreFlags,
}

pub async fn run(args: Args) -> Result<()> {
    let settings = args.store.settings()?;
    let private_dir = PrivateDir::for_cache_of(&settings);
    let cache = open::cache(&settings, private_dir.path())?;
    let server = args.server.server(&cache)?;
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::spawn(cache.clone().look_after_folder());
    // Creating and removing the socket's file block, so both happen here on the main thread.
    let (listener, socket_file) =
        args.socket.as_deref().map(narfs_server::listen).transpose()?.unzip();
    // As a task, the server runs on the thread that polls its socket, which saves a wake-up.
    let mut serving = tokio::spawn(async move {
        let Some((path, listener)) = args.socket.zip(listener) else {
            let (input, output) = standard_streams()?;
            return anyhow::Ok(server.serve(input, output, true).await?);
        };
        tracing::info!("listening on {}", path.display());
        server.accept(UnixListener::from_std(listener)?).await;
        Ok(())
    });
    let ended = tokio::select! {
        ended = &mut serving => Some(ended),
        _ = interrupt.recv() => None,
        _ = terminate.recv() => None,
    };
    if ended.is_none() {
        serving.abort();
        let _cancelled = serving.await;
    }
    drop(socket_file);
    cache.close().await;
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
