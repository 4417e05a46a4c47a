//! Letting go of a program that was told to end while it waits for a fetch.
//!
//! Once a request has been read, the kernel keeps its caller until the answer comes, even after
//! SIGKILL, and fuser does not pass the kernel's interrupts on. So we look for ourselves.

use std::time::Duration;

use fuser::Errno;
use rustix::process::Signal;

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
        let mut work = std::pin::pin!(work);
        loop {
            if let Ok(result) = tokio::time::timeout(CHECK_INTERVAL, &mut work).await {
                return result;
            }
            if tokio::task::spawn_blocking(move || self.has_pending(signals)).await.unwrap_or(false)
            {
                return Err(Errno::EINTR);
            }
        }
    }

    /// The name of its program. To be called while it waits.
    pub fn program(self) -> String {
        let name = std::fs::read_to_string(format!("/proc/{}/comm", self.0));
        name.map_or_else(|_| "a program".into(), |name| name.trim().replace(char::is_control, " "))
    }

    fn has_pending(self, signals: &[Signal]) -> bool {
        let status = std::fs::read(format!("/proc/{}/status", self.0)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let mask = |key: &str| {
            let digits = status.lines().find_map(|line| line.strip_prefix(key));
            digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
        };
        let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
        signals.iter().any(|signal| pending & 1 << (signal.as_raw() - 1) != 0)
    }
}
