//! Giving this process a lazy /nix/store.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use narfs_cache::Profile;
use narfs_config::Settings;
use narfs_fs::{Channel, Connection, MountPoint};
use narfs_sandbox::{Overlay, OverlayUse, SOCKET, Sandbox};
use narfs_types::StorePath;

use super::Flags;
use crate::exit::AlreadyLogged;
use crate::logging;
use crate::service::shared::{Joined, Joining, Run};
use crate::service::{self, Mount, MountRoot, Request, WaitDisplay};

/// Where the lazy store is going to come from.
pub enum Provider<'a> {
    /// A mount that is up already.
    Mount(PathBuf),
    /// The run that has this overlay, whose namespaces this process has joined.
    OtherRun(Overlay),
    /// The mount that the user's runs share.
    Shared(Box<Joining<'a>>),
    /// A supervisor of our own, which is waiting for the mount.
    Supervisor(Channel, Option<Overlay>),
}

/// The store, as seen from inside the namespace.
pub struct Store {
    /// Where narfs itself is mounted, below any layers.
    pub mount: MountRoot,
    /// Whether the mount's figures are those of other runs too, and this run has its own beside them.
    pub is_shared: bool,
    /// The variables that make Nix use the overlay.
    pub variables: Vec<(&'static str, String)>,
    upper_layer: Option<PathBuf>,
}

#[allow(unsafe_code, reason = "a fork is ready much sooner than a new program")]
impl<'a> Provider<'a> {
    /// Starts whatever processes the mount needs.
    ///
    /// # Safety
    ///
    /// This process must have one thread, and neither argument may hold a descriptor.
    pub unsafe fn start(flags: &Flags, settings: &'a Settings) -> Result<Self> {
        if let Some(point) = &flags.mount {
            return Ok(Self::Mount(narfs_fs::find_mount(point)?));
        }
        narfs_fs::open_device()?;
        if flags.may_share_a_mount() && !settings.linger().is_zero() {
            let (run, (log, terminal)) = (describe_run(flags, settings)?, streams(flags)?);
            match Joining::begin(settings, run, log, terminal) {
                Ok(Some(joining)) => return Ok(Self::Shared(joining.into())),
                Ok(None) => {}
                Err(error) => tracing::warn!("this run shares no mount: {error:#}"),
            }
        }
        // SAFETY: the caller guarantees the same.
        unsafe { Self::start_own(flags, settings) }
    }

    /// # Safety
    ///
    /// As for [`start`](Self::start).
    unsafe fn start_own(flags: &Flags, settings: &Settings) -> Result<Self> {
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
        let ((supervisor, theirs), (log, terminal)) = (Channel::pair()?, streams(flags)?);
        let nowhere = || File::options().write(true).open("/dev/null").map(Into::into);
        let terminal = terminal.map_or_else(nowhere, Ok)?;
        let work = || {
            let Err(error) = supervise(flags, settings) else { return 0 };
            if !error.is::<AlreadyLogged>() {
                tracing::error!("{error:#}");
            }
            1
        };
        // SAFETY: the caller guarantees that there is one thread, and `work` uses only the arguments.
        unsafe { narfs_sys::fork_orphan([theirs.into(), terminal, log], work) }?;
        Ok(Self::Supervisor(supervisor, overlay))
    }

    /// Makes /nix/store the lazy store for this process.
    ///
    /// # Safety
    ///
    /// As for [`start`](Self::start).
    pub unsafe fn enter(self, flags: &Flags, settings: &Settings) -> Result<Store> {
        let overlay = match &self {
            Self::Mount(_) | Self::Shared(_) => None,
            Self::OtherRun(overlay) => Some(overlay),
            Self::Supervisor(_, overlay) => overlay.as_ref(),
        };
        let variables = Vec::from_iter(overlay.into_iter().flat_map(Overlay::nix_environment));
        let (upper_layer, is_shared) =
            (overlay.map(Overlay::upper_layer), matches!(self, Self::Shared(_)));
        let point = match self {
            Self::Mount(point) => finish(Sandbox::enter_with_store(&point)?.0)?,
            Self::OtherRun(_) => Sandbox::lazy_store_under_overlay(),
            Self::Supervisor(supervisor, overlay) => mount(&supervisor, overlay)?,
            Self::Shared(joining) => match joining.finish() {
                Ok(Joined::Inside) => narfs_sandbox::lazy_store_of_this_sandbox(),
                Ok(Joined::Mount(mount, note)) => {
                    let sandbox = Sandbox::enter_with_shared(&mount)?;
                    sandbox.leave_note(&note)?;
                    finish(sandbox)?
                }
                Err(error) => {
                    // Whatever is wrong with the settings or the machine, a mount of our own names it.
                    // SAFETY: the caller guarantees the same.
                    let store =
                        unsafe { Self::start_own(flags, settings)?.enter(flags, settings) }?;
                    tracing::warn!("this run shares no mount: {error:#}");
                    return Ok(store);
                }
            },
        };
        Ok(Store { mount: MountRoot::open(point)?, is_shared, variables, upper_layer })
    }
}

/// This run's log, and its terminal if it has one.
fn streams(flags: &Flags) -> Result<(OwnedFd, Option<OwnedFd>)> {
    let stderr = || std::io::stderr().as_fd().try_clone_to_owned();
    let log = match &flags.log_file {
        Some(file) => service::open_log(file)?.into(),
        None => stderr()?,
    };
    let has_terminal = WaitDisplay::on(std::io::stderr()) == WaitDisplay::Terminal;
    Ok((log, has_terminal.then(stderr).transpose()?))
}

fn describe_run(flags: &Flags, settings: &Settings) -> Result<Run> {
    // The worker could only log a fault in the profile.
    let check = |file: &Path| Profile::read(file).and_then(|_| std::path::absolute(file));
    let profile = flags.profiles.profile.as_deref().map(check).transpose()?;
    let names_roots = flags.services().names_roots;
    Ok(Run { linger: settings.linger(), profile, names_roots, logging: logging::flags() })
}

fn supervise(flags: &Flags, settings: &Settings) -> Result<()> {
    service::report_to_parent(|parent, on_ready| {
        let mount = async || {
            let (connection, descriptors) = Connection::receive(parent)?;
            Ok(Mount { mounted: None, connection, descriptors })
        };
        service::supervise(settings, &flags.services(), mount, on_ready)
    })
}

/// Returns where the lazy store is.
fn finish(sandbox: Sandbox) -> Result<&'static Path> {
    let lazy_store = sandbox.lazy_store();
    Ok(sandbox.finish().map(|()| lazy_store)?)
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
    /// Says which command is going to be searched for, so that it can be fetched meanwhile.
    pub fn expect_command(&self, name: &OsStr) {
        if let Some(name) = name.to_str().filter(|name| name.len() <= 255 && !name.contains('/')) {
            // A mount of an earlier version does not know this hint.
            let _ = self.mount.send::<()>(Request::Command(name.into()));
        }
    }

    /// Fails unless every path is there and trusted.
    pub fn check(&self, paths: &[StorePath]) -> Result<()> {
        let is_built = |path: &&StorePath| {
            let file = self.upper_layer.as_ref().map(|dir| dir.join(path.base_name()));
            file.is_some_and(|file| file.symlink_metadata().is_ok())
        };
        match self.mount.check(paths.iter().filter(|path| !is_built(path)))? {
            Some(failure) => bail!("the command was not started: {failure}"),
            None => Ok(()),
        }
    }
}
