//! The side of the commands that use a shared mount.

use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use narfs_config::Settings;
use narfs_fs::Channel;
use narfs_sandbox::SharedMount;
use rustix::event::{PollFd, PollFlags};
use rustix::process::{PidfdFlags, getpid, pidfd_open};

use super::messages::{self, Run, ToSupervisor};
use super::sockets::Sockets;
use super::{Key, supervisor};
use crate::service::MountStatus;

/// Each but the last has met a supervisor that was just ending.
const MAX_ATTEMPTS: usize = 4;
const STATUS_TIMEOUT: Duration = Duration::from_secs(15);
/// A supervisor that takes longer still serves programs that a run has left behind.
const END_TIMEOUT: Duration = Duration::from_secs(3);

pub enum Joined {
    /// This process sees the mount already.
    Inside,
    /// The mount, and the note for runs inside this one.
    Mount(SharedMount, String),
}

/// Starts a supervisor if there is none. Gives `None` inside a run with other settings, whose mount
/// a lingering supervisor would keep from ending.
pub fn join(
    settings: &Settings,
    run: Run,
    log: OwnedFd,
    terminal: Option<OwnedFd>,
) -> Result<Option<Joined>> {
    let (key, note) = (Key::of(settings)?, narfs_sandbox::note_of_this_sandbox());
    let process = pidfd_open(getpid(), PidfdFlags::empty())?;
    let descriptors =
        Vec::from_iter([&process, &log].into_iter().chain(&terminal).map(AsFd::as_fd));
    let ask = |supervisor: &Channel| {
        messages::send(supervisor, &ToSupervisor::Join(run.clone()), &descriptors)?;
        messages::receive::<()>(supervisor).map(|((), namespaces)| namespaces)
    };
    if let Some(note) = note {
        let socket = note.strip_prefix(&key.settings).and_then(|socket| socket.rsplit_once('/'));
        // That mount may take no more runs.
        let joined = socket.map(|(dir, name)| ask(&Sockets::open(Path::new(dir))?.connect(name)?));
        return Ok(joined.and_then(Result::ok).map(|_| Joined::Inside));
    } else if !SharedMount::can_be_joined() {
        return Ok(None);
    }
    let sockets = Sockets::create()?;
    let socket = sockets.dir.join(&key.whole);
    for _ in 0..MAX_ATTEMPTS {
        let (channel, listener) = sockets.connect_or_listen(&key.whole)?;
        let started =
            listener.map(|it| supervisor::start(settings, it, socket.clone())).transpose()?;
        match ask(&channel) {
            Ok(namespaces) => {
                let namespaces =
                    namespaces.try_into().ok().context("no mount came with the answer")?;
                let note = format!("{}{}", key.settings, socket.display());
                return Ok(Some(Joined::Mount(SharedMount::from_descriptors(namespaces), note)));
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                anyhow::bail!("its supervisor does not answer")
            }
            Err(_) if started.is_some() => break,
            Err(_) => {}
        }
    }
    anyhow::bail!("its supervisor did not start")
}

/// Whether the user has a shared mount, which shows that this machine allows one.
pub fn is_any_up() -> bool {
    Sockets::places()
        .take(1)
        .flat_map(|dir| Sockets::open(&dir))
        .any(|it| it.names().is_ok_and(|names| !names.is_empty()))
}

/// A connection to each of the user's supervisors.
fn supervisors() -> impl Iterator<Item = Channel> {
    Sockets::places().flat_map(|dir| Sockets::open(&dir)).flat_map(|sockets| {
        sockets.names().unwrap_or_default().into_iter().flat_map(move |name| sockets.connect(&name))
    })
}

pub fn status_of_each_mount() -> Result<Vec<MountStatus>> {
    let read = |supervisor: Channel| {
        let ((mut reader, writer), mut text) = (io::pipe()?, Vec::new());
        let is_asked =
            messages::send(&supervisor, &ToSupervisor::Status, &[writer.as_fd()]).is_ok();
        drop(writer);
        anyhow::ensure!(
            is_readable_within(&reader, STATUS_TIMEOUT)?,
            "a mount has not answered for 15 s"
        );
        reader.read_to_end(&mut text)?;
        // One that says nothing has just ended.
        Ok((is_asked && !text.is_empty()).then(|| serde_json::from_slice(&text)).transpose()?)
    };
    supervisors().map(read).filter_map(Result::transpose).collect()
}

/// Ends the mounts that no run is using, and returns how many went and how many stay.
pub fn end_idle_mounts() -> Result<(u64, u64)> {
    let (mut ended, mut in_use) = (0, 0);
    for supervisor in supervisors() {
        let asked = messages::send(&supervisor, &ToSupervisor::EndIfIdle, &[]);
        match asked.and_then(|()| messages::receive::<usize>(&supervisor)) {
            Ok((0, process))
                if process.len() == 1 && is_readable_within(&process[0], END_TIMEOUT)? =>
            {
                ended += 1
            }
            Ok(_) => in_use += 1,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                anyhow::bail!("a mount has not answered for 10 s")
            }
            Err(_) => ended += 1,
        }
    }
    Ok((ended, in_use))
}

fn is_readable_within(descriptor: impl AsFd, time: Duration) -> Result<bool> {
    let mut watched = [PollFd::new(&descriptor, PollFlags::IN)];
    Ok(rustix::event::poll(&mut watched, Some(&time.try_into()?))? > 0)
}
