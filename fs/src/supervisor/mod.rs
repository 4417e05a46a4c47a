//! Keeping a mount alive while the process that answers for it is replaced.
//!
//! ```text
//! worker: prepared | why not      supervisor: ends the old worker, sends the connection
//! worker: ready | why not         supervisor, in the end: finish
//! ```

mod channel;
mod succession;
mod worker_link;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, PidfdFlags, pidfd_open};
use tokio::net::unix::pipe;
use tokio::process::Child;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub use channel::Channel;
pub use succession::{Inheritance, Predecessor};
pub use worker_link::{Handover, WorkerLink};

use crate::{Connection, Mounted};
use succession::Successor;
use worker_link::PREDECESSOR;

const MAX_FAILED_STARTS: u32 = 5;
const MAX_QUICK_CRASHES: u32 = 20;
const QUICK_CRASH_WINDOW: Duration = Duration::from_secs(1);
const SIGKILL: i32 = rustix::process::Signal::KILL.as_raw();
const START_TIMEOUT: Duration = Duration::from_secs(20);
/// The time that a worker gets to finish writing through.
const FINISH_TIMEOUT: Duration = Duration::from_secs(60);
const RESTART_PAUSE: Duration = Duration::from_millis(50);

/// Why a supervisor stopped. It has removed the mount.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SupervisorError {
    /// The first worker did not start, or a system call failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// No later worker would start.
    #[error("the worker failed to start five times running, so the mount was removed: {0}")]
    KeepsFailing(io::Error),
    /// Each worker crashed as soon as it had started.
    #[error("the worker crashed at once twenty times running ({0}), so the mount was removed")]
    KeepsCrashing(ExitStatus),
}

/// Starts workers, one at a time, each of which answers through a [`WorkerLink`].
///
/// SIGHUP replaces the worker, and SIGINT and SIGTERM unmount. A mount in another namespace cannot be
/// removed, so there the first SIGTERM leaves its programs to end. A supervisor needs a tokio runtime,
/// and a thread of its own: it blocks while a worker starts and while it unmounts. It is not `Send`,
/// so it cannot be spawned onto a runtime's worker threads.
pub struct Supervisor {
    command: Box<dyn Fn() -> Command>,
    reload: Signal,
    interrupt: Signal,
    terminate: Signal,
    worker: Worker,
}

/// How a supervisor's work has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// The mount is gone.
    Unmounted,
    /// Another supervisor has the mount.
    HandedOver,
}

/// What each worker gets.
struct Served<'a> {
    connection: Connection,
    extras: Vec<BorrowedFd<'a>>,
}

struct Worker {
    process: Child,
    channel: Channel,
}

impl Supervisor {
    /// Starts the first worker, and waits until it is prepared. Nothing need be mounted yet.
    pub fn new(command: impl Fn() -> Command + 'static) -> Result<Self, SupervisorError> {
        Ok(Self {
            reload: signal(SignalKind::hangup())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            worker: Worker::prepare(command())?,
            command: Box::new(command),
        })
    }

    /// Keeps the mount served until it is gone. `mounted` is `None` if it is in another namespace.
    pub async fn run(
        self,
        mounted: Option<Mounted>,
        connection: Connection,
        extras: &[OwnedFd],
        on_ready: impl FnOnce(),
    ) -> Result<(), SupervisorError> {
        self.run_after(None, mounted, connection, extras, on_ready).await.map(drop)
    }

    /// The same, for a mount that may come from another supervisor, and go to a third.
    #[doc(hidden)]
    pub async fn run_after(
        mut self,
        predecessor: Option<Predecessor>,
        mounted: Option<Mounted>,
        connection: Connection,
        extras: &[OwnedFd],
        on_ready: impl FnOnce(),
    ) -> Result<End, SupervisorError> {
        let mount = Served { connection, extras: extras.iter().map(AsFd::as_fd).collect() };
        let started = match predecessor {
            None => self.worker.start(&mount),
            Some(predecessor) => match self.succeed(&predecessor, &mount).await {
                // The mount is still the predecessor's, which goes on once our worker is gone.
                Err(error) => {
                    self.worker.kill().await;
                    return Err(error.into());
                }
                started => started,
            },
        };
        let end = match started {
            Ok(()) => {
                on_ready();
                self.keep_served(&mount, mounted.is_none()).await
            }
            Err(error) => Err(error.into()),
        };
        if !matches!(end, Ok(End::HandedOver)) {
            self.finish(mounted).await;
        }
        end
    }

    /// A signal that has come so far must leave the mount to the predecessor, and not remove it.
    async fn succeed(&mut self, predecessor: &Predecessor, mount: &Served<'_>) -> io::Result<()> {
        tokio::select! {
            biased;
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
            // The runtime learns of a signal only while it waits.
            () = tokio::time::sleep(Duration::from_millis(1)) => return self.worker.succeed(predecessor, mount),
        }
        Err(io::Error::other("this narfs was told to stop"))
    }

    async fn keep_served(
        &mut self,
        mount: &Served<'_>,
        mut outlasts_sigterm: bool,
    ) -> Result<End, SupervisorError> {
        let (mut ready_at, mut quick_crashes) = (Instant::now(), 0);
        loop {
            let next = tokio::select! {
                biased;
                _ = self.interrupt.recv() => return Ok(End::Unmounted),
                _ = self.terminate.recv() => match std::mem::take(&mut outlasts_sigterm) {
                    true => continue,
                    false => return Ok(End::Unmounted),
                },
                status = self.worker.process.wait() => match status? {
                    status if status.success() => return Ok(End::Unmounted),
                    status => {
                        // A request that crashes one worker is resent to the next, and could
                        // crash each in turn. SIGKILL comes from outside, so it does not count.
                        let is_quick_crash = ready_at.elapsed() < QUICK_CRASH_WINDOW && status.signal() != Some(SIGKILL);
                        quick_crashes = if is_quick_crash { quick_crashes + 1 } else { 0 };
                        if quick_crashes == MAX_QUICK_CRASHES {
                            return Err(SupervisorError::KeepsCrashing(status));
                        }
                        tracing::warn!("the worker ended ({status}); starting another");
                        None
                    }
                },
                _ = self.reload.recv() => match Worker::prepare((self.command)()) {
                    Ok(next) => Some(next),
                    Err(error) => {
                        tracing::error!("cannot reload, so the old process carries on: {error}");
                        continue;
                    }
                },
                Some(channel) = next_successor(&self.worker.channel) => {
                    let Err(error) = self.worker.give_way(channel, mount).await else {
                        return Ok(End::HandedOver);
                    };
                    tracing::warn!("another narfs has failed to take over, so this one carries on: {error}");
                    if self.worker.process.id().is_some() {
                        continue;
                    }
                    None
                },
            };
            self.replace_worker(next, mount).await?;
            ready_at = Instant::now();
        }
    }

    async fn replace_worker(
        &mut self,
        mut next: Option<Worker>,
        mount: &Served<'_>,
    ) -> Result<(), SupervisorError> {
        for attempt in 1.. {
            // Two workers would hand out the same inode numbers, and resend each other's requests.
            self.worker.kill().await;
            let prepared = next.take().map_or_else(|| Worker::prepare((self.command)()), Ok);
            let started = prepared.and_then(|next| {
                self.worker = next;
                self.worker.start(mount)
            });
            match started {
                Ok(()) => break,
                Err(error) if attempt == MAX_FAILED_STARTS => {
                    return Err(SupervisorError::KeepsFailing(error));
                }
                Err(error) => tracing::warn!("the worker failed to start: {error}"),
            }
            tokio::time::sleep(RESTART_PAUSE * (attempt - 1)).await;
        }
        Ok(())
    }

    async fn finish(&mut self, mounted: Option<Mounted>) {
        if let Some(Err(error)) = mounted.as_ref().map(Mounted::detach) {
            tracing::error!("{error}");
        }
        if self.worker.channel.report(Ok(())).is_ok() {
            tokio::select! {
                _ = tokio::time::timeout(FINISH_TIMEOUT, self.worker.process.wait()) => {}
                _ = self.interrupt.recv() => {}
            }
        }
        self.worker.kill().await;
    }
}

/// Waits until the worker passes on a channel to a narfs that wants to take over. `None` if the
/// worker has ended.
async fn next_successor(worker: &Channel) -> Option<Channel> {
    // This type only waits here, and leaves the socket blocking.
    let watched =
        pipe::Receiver::from_owned_fd_unchecked(worker.as_fd().try_clone_to_owned().ok()?);
    watched.ok()?.readable().await.ok()?;
    worker.receive().ok()?.1.pop().map(Channel::from)
}

impl Worker {
    fn prepare(mut command: Command) -> io::Result<Self> {
        let (channel, theirs) = Channel::pair()?;
        channel.set_receive_timeout(START_TIMEOUT)?;
        command.stdin(theirs);
        let process = tokio::process::Command::from(command).kill_on_drop(true).spawn()?;
        channel.outcome()?;
        Ok(Self { process, channel })
    }

    fn start(&self, mount: &Served<'_>) -> io::Result<()> {
        mount.connection.send(&self.channel, &mount.extras)?;
        self.channel.outcome()
    }

    fn succeed(&self, predecessor: &Predecessor, mount: &Served<'_>) -> io::Result<()> {
        self.channel.send(PREDECESSOR, &[predecessor.channel.as_fd()])?;
        predecessor.stop()?;
        self.start(mount)?;
        // It may have heard this from our worker, and be gone.
        let _ = predecessor.channel.report(Ok(()));
        Ok(())
    }

    /// After an error, this worker may or may not have been ended.
    async fn give_way(&mut self, channel: Channel, mount: &Served<'_>) -> io::Result<()> {
        let pid = self.process.id().and_then(|id| Pid::from_raw(id as i32));
        let pidfd = pidfd_open(pid.ok_or(io::ErrorKind::NotFound)?, PidfdFlags::empty())?;
        let successor = Successor::prepare(channel, &mount.connection, &mount.extras, pidfd)?;
        self.kill().await;
        successor.let_go()
    }

    /// Returns once it has ended, which it may have done already.
    async fn kill(&mut self) {
        let _ = self.process.kill().await;
    }
}
