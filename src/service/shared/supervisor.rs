//! The processes of a shared mount.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result};
use narfs_config::{Overrides, Settings};
use narfs_fs::{Channel, Connection, MountPoint};
use narfs_sandbox::SharedMount;
use serde::{Deserialize, Serialize};
use tokio::signal::unix::{SignalKind, signal};

use super::key::variables_for_supervisor;
use super::roster::Roster;
use super::sockets::Listener;
use crate::process::{self, Role};
use crate::service::{self, Mount, Services};

/// The hidden command of these processes.
pub const COMMAND: &str = "shared-mount";
/// Holds the [`Assignment`]. Arguments would show its secrets to other users.
const VARIABLE: &str = "NARFS_INTERNAL_ASSIGNMENT";

#[derive(Serialize, Deserialize)]
struct Assignment {
    settings: Overrides,
    /// Its name is the whole key.
    socket: PathBuf,
}

/// Starts a supervisor that has nothing of this process's but the listener and the settings.
pub(super) fn start(settings: &Settings, listener: OwnedFd, socket: PathBuf) -> Result<()> {
    let assignment = serde_json::to_string(&Assignment { settings: settings.overrides(), socket })?;
    let mut command = process::narfs(Role::Supervisor);
    let role = Vec::from_iter(
        command.get_envs().filter_map(|(name, value)| Some((name.to_owned(), value?.to_owned()))),
    );
    command
        .env_clear()
        .envs(variables_for_supervisor(settings))
        .envs(role)
        .env(VARIABLE, assignment);
    let log = service::default_log().and_then(|file| service::open_log(&file).ok());
    command
        .arg(COMMAND)
        .current_dir("/")
        .stdin(listener)
        .stderr(log.map_or_else(Stdio::null, Stdio::from));
    Ok(narfs_sys::spawn_orphan(&mut command)?)
}

/// Does the part of whichever role this process has.
pub fn serve() -> Result<()> {
    let assignment = std::env::var(VARIABLE).ok().context("this command is for narfs's own use")?;
    let Assignment { settings, socket } = serde_json::from_str(&assignment)?;
    let services =
        Services { is_shared: true, log_file: service::default_log(), ..Services::default() };
    let settings = || Ok(Settings::load(settings)?);
    match process::role() {
        Role::Worker => service::work(settings(), &services, service::options_of_a_run(None)),
        Role::Helper => mount_for_parent(socket),
        Role::Supervisor | Role::Command => supervise(settings, &services, socket),
    }
}

fn supervise(
    settings: impl FnOnce() -> Result<Settings>,
    services: &Services,
    socket: PathBuf,
) -> Result<()> {
    // A new session keeps the terminal's signals from reaching this process.
    rustix::process::setsid()?;
    process::raise_descriptor_limit();
    let key = socket.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let listener = Listener::new(std::io::stdin().as_fd().try_clone_to_owned()?, socket);
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let (helper, theirs) = Channel::pair()?;
    let mut helper_process = process::copy_of_self(Role::Helper).stdin(theirs).spawn()?;
    let mount = async || {
        let (connection, namespaces) = Connection::receive(&helper).context("cannot mount")?;
        // It takes a moment to end, which no run need wait for.
        std::thread::spawn(move || helper_process.wait());
        let namespaces = namespaces.try_into().ok().context("no namespaces came with the mount")?;
        let ((worker, theirs), (until_sigterm, held)) = (Channel::pair()?, std::io::pipe()?);
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::spawn(async move { terminate.recv().await.map(|()| drop(held)) });
        let roster = Roster::new(key, listener, SharedMount::from_descriptors(namespaces), worker)?;
        std::thread::spawn(move || {
            roster
                .run(until_sigterm.into())
                .unwrap_or_else(|it| tracing::error!("no more runs can join: {it}"))
        });
        Ok(Mount::elsewhere(connection, vec![theirs.into()]))
    };
    service::supervise(&settings()?, services, mount, || {}).map(drop)
}

fn mount_for_parent(socket: PathBuf) -> Result<()> {
    let parent = Channel::from_stdin()?;
    let mount = |place: &_| anyhow::Ok(MountPoint::new_folder(place).mount(true)?.1);
    let (shared, connection) = SharedMount::create(&socket.with_file_name(""), mount)?;
    Ok(connection.send(&parent, &shared.descriptors())?)
}
