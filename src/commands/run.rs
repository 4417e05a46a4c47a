//! This process becomes the command, so that its id, signals, terminal and exit code are the
//! command's own. A supervisor outside the namespace serves the store until the namespace is gone.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use narfs_fs::{Channel, Connection, MountPoint, SessionOptions};
use narfs_sandbox::{Overlay, SOCKET, Sandbox};
use narfs_types::StorePath;
use rustix::fs::Access;
use rustix::process::{getegid, geteuid};

use crate::flags::{ProfileFlags, StoreFlags, parse_store_path};
use crate::process::{self, Role, copy_of_self};
use crate::service::{self, Mount, Services};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Put this store path's bin on PATH (repeatable)
    #[arg(long = "path", value_name = "STOREPATH", value_parser = parse_store_path)]
    paths: Vec<StorePath>,
    /// Make the store writable for Nix, and keep what is built in this folder
    #[arg(long, value_name = "DIR")]
    overlay: Option<PathBuf>,
    #[command(flatten)]
    profiles: ProfileFlags,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: Args) -> Result<()> {
    let server = args.overlay.as_ref().map(|_| Default::default());
    let services = Services { profiles: args.profiles.clone(), server, has_metrics: false };
    match process::role() {
        Role::Worker => {
            let mut options = SessionOptions::default();
            // The user namespace maps only our own user and group.
            options.owner = (geteuid().as_raw(), getegid().as_raw());
            options.overlaid_by = narfs_sandbox::host_store();
            service::work(&args.store, &services, options)
        }
        Role::Supervisor => service::report_to_parent(|parent, on_ready| {
            let mount = async || {
                let (connection, descriptors) = Connection::receive(parent)?;
                Ok(Mount { mounted: None, connection, descriptors })
            };
            service::supervise(&args.store.settings()?, &services, mount, on_ready)
        }),
        Role::Command | Role::Probe => {
            service::check_settings(&args.store, &services)?;
            become_command(&args)
        }
    }
}

fn become_command(args: &Args) -> Result<()> {
    narfs_fs::open_device()?;
    let overlay = args.overlay.as_deref().map(Overlay::open).transpose()?;
    let for_nix = overlay.iter().flat_map(Overlay::nix_environment);
    let mut environment = Vec::from_iter(for_nix.map(|(name, value)| (name, value.into())));
    if !args.paths.is_empty() {
        let bins = args.paths.iter().map(bin_of);
        let inherited =
            std::env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
        let all = std::env::join_paths(bins.chain(std::env::split_paths(&inherited)))?;
        environment.push(("PATH", all));
    }
    let lock = overlay.as_ref().map(|overlay| overlay.lock().try_clone_to_owned()).transpose()?;

    let (supervisor, theirs) = Channel::pair()?;
    narfs_sys::spawn_orphan(copy_of_self(Role::Supervisor).stdin(theirs))?;
    let sandbox = Sandbox::enter(overlay)?;
    let (_, connection) = MountPoint::claim(sandbox.lazy_store())?.mount(true)?;
    let socket = lock.as_ref().map(|_| narfs_server::listen(Path::new(SOCKET))).transpose()?;
    let descriptors =
        socket.iter().map(|(listener, _)| listener.as_fd()).chain(lock.iter().map(AsFd::as_fd));
    // If sending fails, the supervisor has failed already, and its report gives the cause.
    let _ = connection.send(&supervisor, &descriptors.collect::<Vec<_>>());
    drop(connection);
    supervisor.outcome()?;
    sandbox.finish()?;

    let name = &args.command[0];
    let program = find_program(&args.paths, name)?.unwrap_or_else(|| name.into());
    let error = Command::new(&program).arg0(name).args(&args.command[1..]).envs(environment).exec();
    let is_missing = error.kind() == ErrorKind::NotFound;
    if is_missing && program.is_absolute() && program.is_file() {
        eprintln!("narfs: cannot run {}: its interpreter or loader is missing", program.display());
    } else {
        eprintln!("narfs: cannot run {}: {error}", program.display());
    }
    // These are the exit codes that a shell uses.
    std::process::exit(if is_missing { 127 } else { 126 })
}

fn bin_of(path: &StorePath) -> PathBuf {
    format!("{path}/bin").into()
}

/// Finds `name` in the `bin` folders of `paths`.
///
/// The search of `exec` would skip an absent path or a program with no loader, and run the host's
/// program instead.
fn find_program(paths: &[StorePath], name: &OsStr) -> Result<Option<PathBuf>> {
    if name.as_encoded_bytes().contains(&b'/') {
        return Ok(None);
    }
    for path in paths {
        if !std::fs::exists(path.to_string()).with_context(|| format!("--path {path}"))? {
            bail!("--path {path}: no configured store has it");
        }
        let program = bin_of(path).join(name);
        if program.is_file() && rustix::fs::access(&program, Access::EXEC_OK).is_ok() {
            return Ok(Some(program));
        }
    }
    Ok(None)
}
