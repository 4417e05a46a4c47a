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

/// A run that has asked for a mount, and has yet to read the answer.
pub struct Joining<'a> {
    settings: &'a Settings,
    key: Key,
    sockets: Sockets,
    run: Run,
    descriptors: Vec<OwnedFd>,
    /// Whether this process is in a run on that very mount. It then starts no supervisor.
    is_inside: bool,
    /// The connection, and whether this process has started the supervisor.
    asked: Option<(Channel, bool)>,
}

pub enum Joined {
    /// This process sees the mount already.
    Inside,
    /// The mount, and the note for runs inside this one.
    Mount(SharedMount, String),
}

impl<'a> Joining<'a> {
    /// Starts a supervisor if there is none. Gives `None` inside a run with other settings, whose
    /// mount a lingering supervisor would keep from ending.
    pub fn begin(
        settings: &'a Settings,
        run: Run,
        log: OwnedFd,
        terminal: Option<OwnedFd>,
    ) -> Result<Option<Self>> {
        let (mut key, note) = (Key::of(settings)?, narfs_sandbox::note_of_this_sandbox());
        let sockets = match note.as_deref().map(|note| note.split_once(' ')) {
            None if SharedMount::can_be_joined() => Sockets::create()?,
            Some(Some((of_settings, socket))) if of_settings == key.settings => {
                let (dir, name) = socket.rsplit_once('/').unwrap_or_default();
                key.whole = name.into();
                Sockets::open(Path::new(dir))?
            }
            _ => return Ok(None),
        };
        let descriptors =
            [pidfd_open(getpid(), PidfdFlags::empty())?, log].into_iter().chain(terminal).collect();
        let mut joining = Self {
            settings,
            key,
            sockets,
            run,
            descriptors,
            is_inside: note.is_some(),
            asked: None,
        };
        joining.asked = Some(joining.ask()?);
        Ok(Some(joining))
    }

    pub fn finish(mut self) -> Result<Joined> {
        for _ in 0..MAX_ATTEMPTS {
            let (channel, has_started) = self.asked.take().map_or_else(|| self.ask(), Ok)?;
            match messages::receive::<()>(&channel) {
                Ok(_) if self.is_inside => return Ok(Joined::Inside),
                Ok(((), namespaces)) => {
                    let namespaces =
                        namespaces.try_into().ok().context("no mount came with the answer")?;
                    let note = format!(
                        "{} {}",
                        self.key.settings,
                        self.sockets.dir.join(&self.key.whole).display()
                    );
                    return Ok(Joined::Mount(SharedMount::from_descriptors(namespaces), note));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    anyhow::bail!("its supervisor does not answer")
                }
                Err(_) if has_started => break,
                Err(_) => {}
            }
        }
        anyhow::bail!("its supervisor did not start")
    }

    fn ask(&self) -> Result<(Channel, bool)> {
        let (channel, listener) = match self.is_inside {
            true => (self.sockets.connect(&self.key.whole)?, None),
            false => self.sockets.connect_or_listen(&self.key.whole)?,
        };
        let has_started = listener.is_some();
        if let Some(listener) = listener {
            supervisor::start(self.settings, listener, self.sockets.dir.join(&self.key.whole))?;
        }
        let descriptors = Vec::from_iter(self.descriptors.iter().map(AsFd::as_fd));
        // If the supervisor has just ended, the answer shows that.
        let _ = messages::send(&channel, &ToSupervisor::Join(self.run.clone()), &descriptors);
        Ok((channel, has_started))
    }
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
                if let [process] = &process[..]
                    && is_readable_within(process, END_TIMEOUT)? =>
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
