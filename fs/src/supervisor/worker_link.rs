use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Channel, Connection};

/// The message that comes with a channel to a predecessor, ahead of the connection.
pub(super) const PREDECESSOR: &[u8] = b"predecessor";

static IS_WORKER: AtomicBool = AtomicBool::new(false);

/// A worker's end of its channel to the [`Supervisor`](crate::Supervisor).
#[derive(Debug)]
pub struct WorkerLink {
    supervisor: Channel,
    /// The supervisor that ours is taking over from. It waits for as long as this is open.
    predecessor: OnceLock<Channel>,
}

/// What a worker gets once it is the only one.
#[derive(Debug)]
#[non_exhaustive]
pub struct Handover {
    /// The mount's connection to the kernel.
    pub connection: Connection,
    /// The further descriptors that the supervisor keeps, in its order.
    pub extras: Vec<OwnedFd>,
}

impl WorkerLink {
    /// The link that the supervisor put on stdin.
    pub fn from_stdin() -> io::Result<Self> {
        IS_WORKER.store(true, Ordering::Relaxed);
        Ok(Self { supervisor: Channel::from_stdin()?, predecessor: OnceLock::new() })
    }

    /// Whether this process is a worker, and so starts programs only in order to fetch.
    pub(crate) fn is_of_this_process() -> bool {
        IS_WORKER.load(Ordering::Relaxed)
    }

    /// Reports that this worker is prepared, and waits until any earlier worker has ended.
    pub fn take_over(&self) -> io::Result<Handover> {
        self.supervisor.report(Ok(()))?;
        let mut message = self.supervisor.receive()?;
        if let Some(channel) = message.1.pop_if(|_| message.0 == PREDECESSOR) {
            self.predecessor.get_or_init(|| channel.into());
            message = self.supervisor.receive()?;
        }
        let (connection, extras) = Connection::of_message(message)?;
        Ok(Handover { connection, extras })
    }

    /// Reports that the session is answering, or why this worker cannot start.
    pub fn report(&self, outcome: Result<(), String>) -> io::Result<()> {
        let predecessor = self.predecessor.get().filter(|_| outcome.is_ok());
        let reported = self.supervisor.report(outcome);
        // Our supervisor says this too, unless it has died.
        let _ = predecessor.map(|it| it.report(Ok(())));
        reported
    }

    /// Gives the supervisor a channel to a narfs that wants to take the mount over.
    #[doc(hidden)]
    pub fn introduce(successor: &Channel) -> io::Result<()> {
        Channel::from_stdin()?.send(b"successor", &[successor.as_fd()])
    }

    /// Waits until the supervisor asks this worker to finish. If the supervisor dies instead, this
    /// never returns.
    pub async fn asked_to_finish(self) {
        let asked = tokio::task::spawn_blocking(move || self.supervisor.outcome()).await;
        if !matches!(asked, Ok(Ok(()))) {
            std::future::pending().await
        }
    }
}
