//! Giving this process a lazy /nix/store.

use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use narfs_fs::{Channel, GUARD_DIR, MountPoint};
use narfs_sandbox::{Overlay, OverlayUse, SOCKET, Sandbox};
use narfs_types::StorePath;

use super::Flags;
use crate::process::{Role, copy_of_self};
use crate::service::{self, Request};

/// The store, as seen from inside the namespace.
pub struct Store {
    /// Where narfs itself is mounted, below any layers.
    pub mount: &'static Path,
    /// The variables that make Nix use the overlay.
    pub variables: Vec<(&'static str, String)>,
    upper_layer: Option<PathBuf>,
}

pub fn enter(flags: &Flags) -> Result<Store> {
    if let Some(point) = &flags.mount {
        return Ok(Store { mount: share(point)?, variables: Vec::new(), upper_layer: None });
    }
    narfs_fs::open_device()?;
    let overlay = flags.overlay.as_deref().map(Overlay::open_or_join).transpose()?;
    let opened = overlay.as_ref().map(|(OverlayUse::First(it) | OverlayUse::Joined(it))| it);
    let variables = Vec::from_iter(opened.into_iter().flat_map(Overlay::nix_environment));
    let upper_layer = opened.map(Overlay::upper_layer);
    let mount = match overlay {
        Some(OverlayUse::Joined(_)) => {
            tracing::info!("joining the run that has this overlay, and its sources and settings");
            Sandbox::lazy_store_under_overlay()
        }
        Some(OverlayUse::First(overlay)) => mount(flags, Some(overlay))?,
        None => mount(flags, None)?,
    };
    Ok(Store { mount, variables, upper_layer })
}

/// Shows a mount that is up already as the lazy store.
fn share(point: &Path) -> Result<&'static Path> {
    let point = narfs_fs::find_mount(point)?;
    let (sandbox, lazy_store) = Sandbox::enter_with_store(&point)?;
    sandbox.finish()?;
    Ok(lazy_store)
}

fn mount(flags: &Flags, overlay: Option<Overlay>) -> Result<&'static Path> {
    let lock = overlay.as_ref().map(|overlay| overlay.lock().try_clone_to_owned()).transpose()?;
    let (supervisor, theirs) = Channel::pair()?;
    let mut command = copy_of_self(Role::Supervisor);
    command.stdin(theirs);
    if std::io::stderr().is_terminal() {
        command.stdout(std::io::stderr());
    }
    if let Some(file) = &flags.log_file {
        command.stderr(service::open_log(file)?);
    }
    narfs_sys::spawn_orphan(&mut command)?;
    drop(command);

    let sandbox = Sandbox::enter(overlay)?;
    let lazy_store = sandbox.lazy_store();
    let (_, connection) = MountPoint::new_folder(lazy_store).mount(true)?;
    let socket = lock.as_ref().map(|_| narfs_server::listen(Path::new(SOCKET))).transpose()?;
    let descriptors =
        socket.iter().map(|(listener, _)| listener.as_fd()).chain(lock.iter().map(AsFd::as_fd));
    // If sending fails, the supervisor has failed already, and its report gives the cause.
    let _ = connection.send(&supervisor, &descriptors.collect::<Vec<_>>());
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
