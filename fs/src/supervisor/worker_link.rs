use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Channel, Connection};

static IS_WORKER: AtomicBool = AtomicBool::new(false);

/// A worker's end of its channel to the [`Supervisor`](crate::Supervisor).
#[derive(Debug)]
pub struct WorkerLink(Channel);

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
        Channel::from_stdin().map(Self)
    }

    /// Whether this process is a worker, and so starts programs only in order to fetch.
    pub(crate) fn is_of_this_process() -> bool {
        IS_WORKER.load(Ordering::Relaxed)
    }

    /// Reports that this worker is prepared, and waits until any earlier worker has ended.
    pub fn take_over(&self) -> io::Result<Handover> {
        self.0.report(Ok(()))?;
        let (connection, extras) = Connection::receive(&self.0)?;
        Ok(Handover { connection, extras })
    }

    /// Reports that the session is answering, or why this worker cannot start.
    pub fn report(&self, outcome: Result<(), String>) -> io::Result<()> {
        self.0.report(outcome)
    }

    /// Waits until the supervisor asks this worker to finish. If the supervisor dies instead, this
    /// never returns.
    pub async fn asked_to_finish(self) {
        let asked = tokio::task::spawn_blocking(move || self.0.outcome()).await;
        if !matches!(asked, Ok(Ok(()))) {
            std::future::pending().await
        }
    }
}
