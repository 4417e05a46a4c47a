//! Keeping a mount alive while the process that answers for it is replaced.
//!
//! ```text
//! worker: prepared | why not      supervisor: ends the old worker, sends the connection
//! worker: ready | why not         supervisor, in the end: finish
//! ```

mod channel;
mod worker_link;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use tokio::process::Child;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub use channel::Channel;
pub use worker_link::{Handover, WorkerLink};

use crate::{Connection, Mounted};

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
    first: Worker,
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
            first: Worker::prepare(command())?,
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
        let Self { command, mut reload, mut interrupt, mut terminate, first: mut worker } = self;
        let extras: Vec<_> = extras.iter().map(AsFd::as_fd).collect();
        let hand_over = |worker: &Worker| {
            connection.send(&worker.channel, &extras).and_then(|()| worker.channel.outcome())
        };
        let result = async {
            hand_over(&worker)?;
            on_ready();
            let (mut ready_at, mut quick_crashes) = (Instant::now(), 0);
            let mut outlasts_sigterm = mounted.is_none();
            loop {
                let mut next = tokio::select! {
                    biased;
                    _ = interrupt.recv() => return Ok(()),
                    _ = terminate.recv() => match std::mem::take(&mut outlasts_sigterm) {
                        true => continue,
                        false => return Ok(()),
                    },
                    status = worker.process.wait() => match status? {
                        status if status.success() => return Ok(()),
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
                    _ = reload.recv() => match Worker::prepare(command()) {
                        Ok(next) => Some(next),
                        Err(error) => {
                            tracing::error!("cannot reload, so the old process carries on: {error}");
                            continue;
                        }
                    },
                };
                for attempt in 1.. {
                    // Two workers would hand out the same inode numbers, and resend each other's requests.
                    let _ = worker.process.kill().await;
                    let started = next.take().map_or_else(|| Worker::prepare(command()), Ok).and_then(|next| {
                        worker = next;
                        hand_over(&worker)
                    });
                    match started {
                        Ok(()) => break,
                        Err(error) if attempt == MAX_FAILED_STARTS => return Err(SupervisorError::KeepsFailing(error)),
                        Err(error) => tracing::warn!("the worker failed to start: {error}"),
                    }
                    tokio::time::sleep(RESTART_PAUSE * (attempt - 1)).await;
                }
                ready_at = Instant::now();
            }
        }
        .await;
        if let Some(Err(error)) = mounted.as_ref().map(Mounted::detach) {
            tracing::error!("{error}");
        }
        if worker.channel.report(Ok(())).is_ok() {
            tokio::select! {
                _ = tokio::time::timeout(FINISH_TIMEOUT, worker.process.wait()) => {}
                _ = interrupt.recv() => {}
            }
        }
        // The worker has most likely exited already, so an error is ignored.
        let _ = worker.process.kill().await;
        result
    }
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
}
