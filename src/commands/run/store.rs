//! Giving this process a lazy /nix/store.

use std::ffi::OsStr;
use std::fs::File;
use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use narfs_fs::{Channel, GUARD_DIR, MountPoint};
use narfs_sandbox::{Overlay, OverlayUse, SOCKET, Sandbox};
use narfs_types::StorePath;

use super::Flags;
use crate::exit::AlreadyLogged;
use crate::service::{self, Request};

/// Where the lazy store is going to come from.
pub enum Provider {
    /// A mount that is up already.
    Mount(PathBuf),
    /// The run that has this overlay, whose namespaces this process has joined.
    OtherRun(Overlay),
    /// A supervisor of our own, which is waiting for the mount.
    Supervisor(Channel, Option<Overlay>),
}

/// The store, as seen from inside the namespace.
pub struct Store {
    /// Where narfs itself is mounted, below any layers.
    pub mount: &'static Path,
    /// The variables that make Nix use the overlay.
    pub variables: Vec<(&'static str, String)>,
    upper_layer: Option<PathBuf>,
}

impl Provider {
    /// If a mount is needed, this starts `supervise` in a process of its own.
    ///
    /// # Safety
    ///
    /// This process must not have started a thread or a runtime yet, and `supervise` must not use
    /// any descriptor that is open now.
    #[allow(unsafe_code, reason = "a fork is ready much sooner than a new program")]
    pub unsafe fn start(flags: &Flags, supervise: impl FnOnce() -> Result<()>) -> Result<Self> {
        if let Some(point) = &flags.mount {
            return Ok(Self::Mount(narfs_fs::find_mount(point)?));
        }
        narfs_fs::open_device()?;
        let overlay = match flags.overlay.as_deref().map(Overlay::open_or_join).transpose()? {
            Some(OverlayUse::Joined(overlay)) => {
                tracing::info!(
                    "joining the run that has this overlay, and its sources and settings"
                );
                for flag in flags.those_for_a_new_mount() {
                    tracing::warn!("{flag} has no effect on a run that joins another");
                }
                return Ok(Self::OtherRun(overlay));
            }
            Some(OverlayUse::First(overlay)) => Some(overlay),
            None => None,
        };
        let (supervisor, theirs) = Channel::pair()?;
        let stderr = || std::io::stderr().as_fd().try_clone_to_owned();
        let terminal = match std::io::stderr().is_terminal() {
            true => stderr()?,
            false => File::options().write(true).open("/dev/null")?.into(),
        };
        let log = match &flags.log_file {
            Some(file) => service::open_log(file)?.into(),
            None => stderr()?,
        };
        let work = || {
            let Err(error) = supervise() else { return 0 };
            if !error.is::<AlreadyLogged>() {
                tracing::error!("{error:#}");
            }
            1
        };
        // SAFETY: the caller guarantees both requirements.
        unsafe { narfs_sys::fork_orphan([theirs.into(), terminal, log], work) }?;
        Ok(Self::Supervisor(supervisor, overlay))
    }

    /// Makes /nix/store the lazy store for this process.
    pub fn enter(self) -> Result<Store> {
        let overlay = match &self {
            Self::Mount(_) => None,
            Self::OtherRun(overlay) => Some(overlay),
            Self::Supervisor(_, overlay) => overlay.as_ref(),
        };
        let variables = Vec::from_iter(overlay.into_iter().flat_map(Overlay::nix_environment));
        let upper_layer = overlay.map(Overlay::upper_layer);
        let mount = match self {
            Self::Mount(point) => share(&point)?,
            Self::OtherRun(_) => Sandbox::lazy_store_under_overlay(),
            Self::Supervisor(supervisor, overlay) => mount(&supervisor, overlay)?,
        };
        Ok(Store { mount, variables, upper_layer })
    }
}

/// Shows a mount that is up already as the lazy store.
fn share(point: &Path) -> Result<&'static Path> {
    let (sandbox, lazy_store) = Sandbox::enter_with_store(point)?;
    sandbox.finish()?;
    Ok(lazy_store)
}

fn mount(supervisor: &Channel, overlay: Option<Overlay>) -> Result<&'static Path> {
    let lock = overlay.as_ref().map(|overlay| overlay.lock().try_clone_to_owned()).transpose()?;
    let sandbox = Sandbox::enter(overlay)?;
    let lazy_store = sandbox.lazy_store();
    let (_, connection) = MountPoint::new_folder(lazy_store).mount(true)?;
    let socket = lock.as_ref().map(|_| narfs_server::listen(Path::new(SOCKET))).transpose()?;
    let descriptors =
        socket.iter().map(|(listener, _)| listener.as_fd()).chain(lock.iter().map(AsFd::as_fd));
    // If sending fails, the supervisor has failed already, and its report gives the cause.
    let _ = connection.send(supervisor, &descriptors.collect::<Vec<_>>());
    drop(connection);
    supervisor.outcome()?;
    sandbox.finish()?;
    // The socket's file is to last as long as the namespace.
    std::mem::forget(socket.map(|(_, file)| file));
    Ok(lazy_store)
}

impl Store {
    /// The folder on PATH that keeps a search from the host's programs once a fetch has failed.
    pub fn guard(&self) -> PathBuf {
        self.mount.join(GUARD_DIR)
    }

    /// Says which command is going to be searched for, so that it can be fetched meanwhile.
    pub fn expect_command(&self, name: &OsStr) {
        if let Some(name) = name.to_str().filter(|name| name.len() <= 255 && !name.contains('/')) {
            // A mount of an earlier version does not know this hint.
            let _ = Request::Command(name.into()).send::<()>(self.mount);
        }
    }

    /// Fails unless every path is there and trusted.
    pub fn check(&self, paths: &[StorePath]) -> Result<()> {
        let is_built = |path: &&StorePath| {
            let file = self.upper_layer.as_ref().map(|dir| dir.join(path.base_name()));
            file.is_some_and(|file| file.symlink_metadata().is_ok())
        };
        for batch in Request::batches(paths.iter().filter(|path| !is_built(path))) {
            if let Some(failure) = Request::Check(batch).send::<Option<String>>(self.mount)? {
                bail!("the command was not started: {failure}");
            }
        }
        Ok(())
    }
}
