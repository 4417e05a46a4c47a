//! The two processes behind `mount` and `run`: a supervisor, and the worker that it keeps alive.

use anyhow::Result;
use narfs_config::Settings;
use narfs_fs::{Connection, Mounted, Session, SessionOptions, Supervisor, WorkerLink};
use tokio::signal::unix::{SignalKind, signal};

use super::open::{self, PrivateDir};
use super::status::MountStatus;
use crate::cli::StoreFlags;
use crate::process::{Role, block_on, copy_of_self};

const PRIVATE_DIR_VARIABLE: &str = "NARFS_INTERNAL_PRIVATE_DIR";

/// What a mount does beside showing files.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct ServiceFlags {
    /// Also answer Nix's daemon protocol on this socket
    #[arg(long, value_name = "PATH", group = "transport")]
    socket: Option<std::path::PathBuf>,
    #[command(flatten)]
    server: super::serve::ServerFlags,
}

/// Starts a worker, mounts once it is prepared, and keeps the mount served until it is gone.
pub fn supervise(
    settings: &Settings,
    service: &ServiceFlags,
    mount: impl AsyncFnOnce() -> Result<(Option<Mounted>, Connection)>,
    on_ready: impl FnOnce(),
) -> Result<()> {
    let private_dir = PrivateDir::for_cache_of(settings)?;
    let (socket, _socket_file) =
        service.socket.as_deref().map(narfs_server::listen).transpose()?.unzip();
    let listeners: Vec<_> = socket.into_iter().map(Into::into).collect();
    let private_path = private_dir.path();
    let worker = move || {
        let mut command = copy_of_self(Role::Worker);
        command.env(PRIVATE_DIR_VARIABLE, private_path.clone().unwrap_or_default());
        command
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let supervisor = Supervisor::new(worker)?;
        let (mounted, connection) = mount().await?;
        Ok(supervisor.run(mounted, connection, &listeners, on_ready).await?)
    })
}

/// The worker. It succeeds only when the mount is over; any other end makes the supervisor restart it.
pub fn serve(
    store: &StoreFlags,
    service: &ServiceFlags,
    mut options: SessionOptions,
) -> Result<()> {
    let link = WorkerLink::from_stdin()?;
    block_on(async {
        // A terminal sends these to the whole group, and they are the supervisor's to act on.
        let _ignored = (signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?);
        let started = (|| {
            let private_dir = std::env::var_os(PRIVATE_DIR_VARIABLE).filter(|dir| !dir.is_empty());
            let cache = open::cache(&store.settings()?, private_dir.map(Into::into))?;
            let server = service.server.server(&cache)?;
            let mut handover = link.take_over()?;
            if let Some(listener) = handover.extras.pop() {
                tokio::spawn(server.accept(tokio::net::UnixListener::from_std(listener.into())?));
            }
            let reported = cache.clone();
            options.status = Box::new(move || {
                serde_json::to_vec(&MountStatus::of(&reported)).unwrap_or_default()
            });
            options.use_resend = std::env::var_os("NARFS_NO_RESEND").is_none();
            anyhow::Ok((Session::start(handover.connection, cache.clone(), options)?, cache))
        })();
        // If the supervisor has given up meanwhile, it has said why.
        let _ = link.report(started.as_ref().map(drop).map_err(|error| format!("{error:#}")));
        let (session, cache) = started.map_err(|_| super::AlreadyLogged)?;
        tokio::select! {
            ended = session.ended() => ended?,
            () = link.asked_to_finish() => {}
        }
        cache.close().await;
        Ok(())
    })
}
