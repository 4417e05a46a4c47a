//! Giving this process a lazy /nix/store.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use narfs_cache::Profile;
use narfs_config::Settings;
use narfs_environments::Environment;
use narfs_fs::{Channel, Connection, MountPoint};
use narfs_sandbox::{Overlay, OverlayUse, SOCKET, Sandbox};
use narfs_types::StorePath;
use narfs_unpack::PlainStore;
use rustix::process::{Pid, PidfdFlags, getpid, pidfd_open};

use super::Flags;
use super::plan::Plan;
use crate::exit::AlreadyLogged;
use crate::logging;
use crate::service::shared::{self, Joined, Run};
use crate::service::unpacking::NIX;
use crate::service::{self, Mount, Request, StoreLink, WaitDisplay, unpacking};

/// Where the lazy store is going to come from.
pub enum Provider {
    /// A mount that is up already.
    Mount(PathBuf),
    /// The run that has this overlay, whose namespaces this process has joined.
    OtherRun(Overlay),
    /// The mount that the user's runs share.
    Shared(Joined),
    /// A supervisor of our own, which is waiting for the mount, and what went wrong with sharing one.
    Supervisor(Channel, Option<Overlay>, Option<anyhow::Error>),
    /// The run that this process is in, which unpacks.
    OuterRun(StoreLink),
    /// A server of our own, which is to unpack into this `nix` folder.
    Unpack(PathBuf),
}

/// The store, as seen from inside the namespace.
pub struct Store {
    pub link: StoreLink,
    /// Whether the mount's figures are those of other runs too, and this run has its own beside them.
    pub is_shared: bool,
    /// The variables that make Nix use the overlay.
    pub variables: Vec<(&'static str, String)>,
    upper_layer: Option<PathBuf>,
}

#[allow(unsafe_code, reason = "a fork is ready much sooner than a new program")]
impl Provider {
    /// Starts whatever processes the mount needs.
    ///
    /// # Safety
    ///
    /// This process must have one thread, and neither argument may hold a descriptor.
    pub unsafe fn start(plan: Plan, flags: &Flags, settings: &Settings) -> Result<Self> {
        match plan {
            Plan::OuterRun(link) => return Ok(Self::OuterRun(link)),
            Plan::Unpack(nix) => {
                return unpacking::open_store(&nix, settings).map(|_| Self::Unpack(nix));
            }
            Plan::Fuse => unpacking::check_host_store(settings)?,
        }
        if let Some(point) = &flags.mount {
            return Ok(Self::Mount(narfs_fs::find_mount(point)?));
        }
        narfs_fs::open_device()?;
        let mut why_not_shared = None;
        if flags.may_share_a_mount() && !settings.linger().is_zero() {
            let (run, (log, terminal)) = (describe_run(flags, settings)?, streams(flags)?);
            match shared::join(settings, run, log, terminal) {
                Ok(Some(joined)) => return Ok(Self::Shared(joined)),
                outcome => why_not_shared = outcome.err(),
            }
        }
        // SAFETY: the caller guarantees the same.
        unsafe { Self::start_own(flags, settings, why_not_shared) }
    }

    /// # Safety
    ///
    /// As for [`start`](Self::start).
    unsafe fn start_own(
        flags: &Flags,
        settings: &Settings,
        why_not_shared: Option<anyhow::Error>,
    ) -> Result<Self> {
        let overlay = match flags.overlay.as_deref().map(Overlay::open_or_join).transpose()? {
            Some(OverlayUse::Joined(overlay)) => {
                tracing::info!(
                    "joining the run that has this overlay, and its sources and settings"
                );
                flags.warn_of_those_for_a_new_store();
                return Ok(Self::OtherRun(overlay));
            }
            Some(OverlayUse::First(overlay)) => Some(overlay),
            None => None,
        };
        let ((supervisor, theirs), (log, terminal)) = (Channel::pair()?, streams(flags)?);
        let nowhere = || File::options().write(true).open("/dev/null").map(Into::into);
        let terminal = terminal.map_or_else(nowhere, Ok)?;
        let command = getpid();
        let work = || {
            let Err(error) = supervise(flags, settings, command) else { return 0 };
            if !error.is::<AlreadyLogged>() {
                tracing::error!("{error:#}");
            }
            1
        };
        // SAFETY: the caller guarantees that there is one thread, and `work` uses only the arguments.
        unsafe { narfs_sys::fork_orphan([theirs.into(), terminal, log], work) }?;
        Ok(Self::Supervisor(supervisor, overlay, why_not_shared))
    }

    /// Whether it is going to write the profile that `--record` names.
    pub fn records(&self) -> bool {
        matches!(self, Self::Supervisor(..) | Self::Unpack(_))
    }

    /// Whether `narfs unpack` has put all that the job needs in /nix/store, so that it can run as it is.
    pub fn is_needless(&self, flags: &Flags, environment: &Environment) -> bool {
        let is_watched = flags.summary || flags.profiles.record.is_some();
        matches!(self, Self::Unpack(nix) if nix == NIX && !is_watched && PlainStore::is_complete_for(nix, environment.packages()))
    }

    /// Makes /nix/store the lazy store for this process.
    ///
    /// # Safety
    ///
    /// As for [`start`](Self::start).
    pub unsafe fn enter(self, flags: &Flags, settings: &Settings) -> Result<Store> {
        let overlay = match &self {
            Self::Mount(_) | Self::Shared(_) | Self::OuterRun(_) | Self::Unpack(_) => None,
            Self::OtherRun(overlay) => Some(overlay),
            Self::Supervisor(_, overlay, _) => overlay.as_ref(),
        };
        let variables = Vec::from_iter(overlay.into_iter().flat_map(Overlay::nix_environment));
        let (upper_layer, is_shared) =
            (overlay.map(Overlay::upper_layer), matches!(self, Self::Shared(_)));
        let store = |link| Store { link, is_shared, variables, upper_layer };
        let point = match self {
            Self::OuterRun(link) => return Ok(store(link)),
            Self::Unpack(nix) => {
                if nix != Path::new(NIX) {
                    finish(Sandbox::enter_with_plain(&nix.join("store"))?)?;
                }
                // SAFETY: the caller guarantees the same.
                return unsafe {
                    unpacking::start(&nix, settings, &flags.services(), streams(flags)?)
                }
                .map(store);
            }
            Self::Mount(point) => finish(Sandbox::enter_with_store(&point)?.0)?,
            Self::OtherRun(_) => Sandbox::lazy_store_under_overlay(),
            Self::Supervisor(supervisor, overlay, why_not_shared) => {
                // A fault in the settings or the machine fails this too, and is then named once.
                let point = mount(&supervisor, overlay)?;
                why_not_shared
                    .inspect(|error| tracing::warn!("this run shares no mount: {error:#}"));
                point
            }
            Self::Shared(Joined::Inside) => narfs_sandbox::lazy_store_of_this_sandbox(),
            Self::Shared(Joined::Mount(mount, note)) => {
                let sandbox = Sandbox::enter_with_shared(&mount)?;
                sandbox.leave_note(&note)?;
                finish(sandbox)?
            }
        };
        Ok(store(StoreLink::to_mount(point)?))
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

fn supervise(flags: &Flags, settings: &Settings, command: Pid) -> Result<()> {
    let services = flags.services();
    service::report_to_parent(|parent, on_ready| {
        let mount = async || {
            let (connection, mut descriptors) = Connection::receive(parent)?;
            if services.has_command {
                let command = pidfd_open(command, PidfdFlags::empty())?;
                descriptors.push(command.try_clone()?);
                tokio::spawn(async {
                    service::wait_for_end(command).await;
                    service::let_go_of_streams();
                });
            }
            Ok(Mount::elsewhere(connection, descriptors))
        };
        service::supervise(settings, &services, mount, on_ready).map(drop)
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
            let _ = self.link.send::<()>(Request::Command(name.into()));
        }
    }

    /// Fails unless every path is there and trusted.
    pub fn check(&self, paths: &[StorePath]) -> Result<()> {
        let is_built = |path: &&StorePath| {
            let file = self.upper_layer.as_ref().map(|dir| dir.join(path.base_name()));
            file.is_some_and(|file| file.symlink_metadata().is_ok())
        };
        match self.link.check(paths.iter().filter(|path| !is_built(path)))? {
            Some(failure) => bail!("the command was not started: {failure}"),
            None => Ok(()),
        }
    }
}
