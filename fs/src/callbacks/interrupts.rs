//! Letting go of a program that was told to end while it waits for a fetch.
//!
//! Once a request has been read, the kernel keeps its caller until the answer comes, even after
//! SIGKILL, and fuser does not pass the kernel's interrupts on. So we look for ourselves.

use std::time::Duration;

use fuser::Errno;
use narfs_sys::signals::ThreadStatus;
use rustix::process::Signal;

use crate::WorkerLink;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The thread behind a request. It has no number if it lives outside our pid namespace.
#[derive(Clone, Copy)]
pub struct Caller(pub u32);

impl Caller {
    /// Waits for a lookup, which the keyboard's signals interrupt even if they have handlers.
    pub async fn waits_for_lookup<T>(
        self,
        work: impl Future<Output = Result<T, Errno>>,
    ) -> Result<T, Errno> {
        self.waits(work, &[Signal::KILL, Signal::INT, Signal::QUIT]).await
    }

    /// Waits for anything else, where an error could mean SIGBUS. The kernel marks each thread of
    /// a process that a signal is about to end with SIGKILL.
    pub async fn waits_for<T>(
        self,
        work: impl Future<Output = Result<T, Errno>>,
    ) -> Result<T, Errno> {
        self.waits(work, &[Signal::KILL]).await
    }

    async fn waits<T>(
        self,
        work: impl Future<Output = Result<T, Errno>>,
        signals: &'static [Signal],
    ) -> Result<T, Errno> {
        let (mut work, mut is_first) = (std::pin::pin!(work), true);
        loop {
            if let Ok(result) = tokio::time::timeout(CHECK_INTERVAL, &mut work).await {
                return result;
            }
            // Reading a whole lineage ten times a second would keep the worker busy, and it does not change.
            let checks_lineage = std::mem::take(&mut is_first);
            let objection = move || match ThreadStatus::of(self.0).has_pending(signals) {
                true => Some(Errno::EINTR),
                false => (checks_lineage && self.is_ours()).then_some(Errno::EACCES),
            };
            if let Ok(Some(errno)) = tokio::task::spawn_blocking(objection).await {
                return Err(errno);
            }
        }
    }

    /// The name of its program. To be called while it waits.
    pub fn program(self) -> String {
        ThreadStatus::of(self.0).program()
    }

    /// A program that this process has started, such as ssh, would be waiting for itself. Blocks.
    fn is_ours(self) -> bool {
        WorkerLink::is_of_this_process()
            && ThreadStatus::lineage(self.0).any(|it| it == std::process::id())
    }
}
