//! The supervisor's list of the runs that are alive. It decides when the mount may end.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use narfs_fs::Channel;
use narfs_sandbox::SharedMount;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::{self, SocketFlags};
use rustix::process::{PidfdFlags, getpid, pidfd_open};

use super::messages::{self, Run, Started, ToSupervisor, ToWorker};
use super::sockets::Listener;

/// A client sends its message right after it has connected.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Roster {
    key: String,
    /// Without these, no run can join, and the mount ends with the last program that sees it.
    open: Option<(Listener, SharedMount)>,
    worker: Channel,
    has_worker: bool,
    members: Vec<Member>,
    joined: u64,
    /// The latest time until which a run that has ended wanted the mount to stay.
    stays_until: Instant,
}

struct Member {
    number: u64,
    pid: u32,
    run: Run,
    /// The first is its pidfd.
    descriptors: Vec<OwnedFd>,
}

impl Roster {
    pub fn new(
        key: String,
        listener: Listener,
        mount: SharedMount,
        worker: Channel,
    ) -> io::Result<Self> {
        // A worker that is stopped must not hold up this process too.
        rustix::io::ioctl_fionbio(&worker, true)?;
        let (open, stays_until) = (Some((listener, mount)), Instant::now());
        Ok(Self {
            key,
            open,
            worker,
            has_worker: false,
            members: Vec::new(),
            joined: 0,
            stays_until,
        })
    }

    /// Returns once no run is alive and none can join. `until_sigterm` hangs up on that signal.
    pub fn run(mut self, until_sigterm: OwnedFd) -> io::Result<()> {
        while self.open.is_some() || !self.members.is_empty() {
            let is_idle = self.has_worker && self.members.is_empty();
            let timeout =
                is_idle.then(|| self.stays_until.saturating_duration_since(Instant::now()));
            let listener =
                self.open.as_ref().filter(|_| self.has_worker).map(|(it, _)| it.socket.as_fd());
            let others = [
                Some(self.worker.as_fd()),
                self.open.as_ref().map(|_| until_sigterm.as_fd()),
                listener,
            ];
            let watched = others
                .into_iter()
                .chain(self.members.iter().map(|it| Some(it.descriptors[0].as_fd())));
            let ready = wait_for_any(&Vec::from_iter(watched), timeout)?;
            let (&[has_news, is_terminated, has_client], have_ended) =
                ready.split_first_chunk().expect("three come first");
            self.remove(have_ended);
            if has_news {
                self.greet_worker()?;
            } else if is_terminated || !ready.contains(&true) {
                self.open = None;
            } else if has_client && let Err(error) = self.answer_client() {
                tracing::debug!("a client was not answered: {error}");
            }
        }
        Ok(())
    }

    fn remove(&mut self, have_ended: &[bool]) {
        let mut have_ended = have_ended.iter();
        for member in self.members.extract_if(.., |_| have_ended.next() == Some(&true)) {
            self.stays_until = self.stays_until.max(Instant::now() + member.run.linger);
        }
    }

    fn greet_worker(&mut self) -> io::Result<()> {
        let (Started(key), _) = messages::receive(&self.worker)?;
        if key != self.key {
            tracing::info!("narfs or its settings have changed, so no more runs join this mount");
            self.open = None;
        }
        self.has_worker = true;
        self.members.iter().for_each(|member| self.introduce(member));
        // A worker that does not get this goes on without it.
        let _ = messages::send(&self.worker, &ToWorker::AllIntroduced, &[]);
        Ok(())
    }

    fn introduce(&self, Member { number, pid, run, descriptors }: &Member) {
        let message = ToWorker::Begin { number: *number, pid: *pid, run: run.clone() };
        let descriptors = Vec::from_iter(descriptors.iter().map(AsFd::as_fd));
        if let Err(error) = messages::send(&self.worker, &message, &descriptors) {
            tracing::warn!("a run has no log and no summary of its own: {error}");
        }
    }

    fn answer_client(&mut self) -> io::Result<()> {
        let Some((listener, mount)) = &self.open else { return Ok(()) };
        let client = Channel::from(net::accept_with(&listener.socket, SocketFlags::CLOEXEC)?);
        client.set_receive_timeout(MESSAGE_TIMEOUT)?;
        match messages::receive(&client)? {
            (ToSupervisor::Join(run), descriptors) if !descriptors.is_empty() => {
                let pid = net::sockopt::socket_peercred(&client)?.pid.as_raw_pid() as u32;
                self.joined += 1;
                let member = Member { number: self.joined, pid, run, descriptors };
                // The worker must know of the run before its first request.
                self.introduce(&member);
                self.members.push(member);
                messages::send(&client, &(), &mount.descriptors())
            }
            (ToSupervisor::Status, pipe) if !pipe.is_empty() => {
                messages::send(&self.worker, &ToWorker::Status, &[pipe[0].as_fd()])
            }
            (ToSupervisor::EndIfIdle, _) => {
                let own = pidfd_open(getpid(), PidfdFlags::empty())?;
                let sent = messages::send(&client, &self.members.len(), &[own.as_fd()]);
                self.open.take_if(|_| self.members.is_empty());
                sent
            }
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

/// Says of each descriptor whether it can be read. After the timeout, none can.
fn wait_for_any(
    descriptors: &[Option<impl AsFd>],
    timeout: Option<Duration>,
) -> io::Result<Vec<bool>> {
    let mut watched =
        Vec::from_iter(descriptors.iter().flatten().map(|it| PollFd::new(it, PollFlags::IN)));
    let timeout = timeout.and_then(|time| Timespec::try_from(time).ok());
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, timeout.as_ref()))?;
    let mut ready = watched.iter().map(|it| !it.revents().is_empty());
    Ok(descriptors.iter().map(|it| it.is_some() && ready.next() == Some(true)).collect())
}
