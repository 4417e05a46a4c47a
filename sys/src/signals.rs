//! What processes do about signals.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::Signal;

use crate::check;

/// What /proc says of one thread. That of a thread which cannot be seen is empty.
pub struct ThreadStatus(String);

impl ThreadStatus {
    /// Unlike `stat`, this file takes no lock that a program holds while it waits in `exec`.
    pub fn of(thread: u32) -> Self {
        let status = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
        Self(String::from_utf8_lossy(&status).into())
    }

    fn field(&self, key: &str) -> Option<&str> {
        self.0.lines().find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(':')?.trim()))
    }

    fn mask(&self, key: &str) -> u64 {
        self.field(key).and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(0)
    }

    /// The name of its program.
    pub fn program(&self) -> String {
        self.field("Name").map_or("a program".into(), |name| name.replace(char::is_control, " "))
    }

    /// Whether a signal has stopped it.
    pub fn is_stopped(&self) -> bool {
        self.field("State").is_some_and(|state| state.starts_with('T'))
    }

    /// Whether one of these signals is waiting for it to leave the kernel.
    pub fn has_pending(&self, signals: &[Signal]) -> bool {
        let pending = (self.mask("SigPnd") | self.mask("ShdPnd")) & !self.mask("SigBlk");
        signals.iter().any(|signal| pending & bit(*signal) != 0)
    }

    /// A thread, its process, and then each ancestor of that.
    pub fn lineage(thread: u32) -> impl Iterator<Item = u32> {
        const MAX_ANCESTORS: usize = 64;
        let (mut next, mut last) = (Some(thread), None);
        let above = |id| {
            let status = Self::of(id);
            let number = |key| status.field(key)?.parse().ok().filter(|it| ![0, id].contains(it));
            number("Tgid").or_else(|| number("PPid"))
        };
        // No file is read until the caller asks for more.
        let line = std::iter::from_fn(move || {
            last = next.take().or_else(|| above(last?));
            last
        });
        line.take(MAX_ANCESTORS)
    }
}

fn bit(signal: Signal) -> u64 {
    1 << (signal.as_raw() - 1)
}

/// Stops ignoring SIGCHLD, which would lose the exit status of every child. Says whether it was ignored.
pub fn heed_children() -> bool {
    // SAFETY: neither action is a handler.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) == libc::SIG_IGN }
}

/// Has a command start with SIGCHLD ignored.
pub fn ignore_children_in(command: &mut Command) {
    // SAFETY: `signal` is async-signal-safe, and the action is no handler.
    unsafe { command.pre_exec(|| Ok(_ = libc::signal(libc::SIGCHLD, libc::SIG_IGN))) };
}

/// Ends this process as that signal would have, but with no core file.
pub fn die_of(signal: i32) -> ! {
    let no_core = rustix::process::Rlimit { current: Some(0), maximum: Some(0) };
    let _ = rustix::process::setrlimit(rustix::process::Resource::Core, no_core);
    // SAFETY: the action is no handler, and the set is initialised.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::sigprocmask(libc::SIG_UNBLOCK, &set_of([signal]), std::ptr::null_mut());
        libc::raise(signal);
    }
    // The first process of a pid namespace outlives its own signals.
    std::process::exit(128 + signal)
}

fn set_of(signals: impl IntoIterator<Item = i32>) -> libc::sigset_t {
    // SAFETY: zeros are a valid set, and both calls only write to it.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        signals.into_iter().for_each(|signal| _ = libc::sigaddset(&mut set, signal));
        set
    }
}

/// Signals that are blocked in this single-threaded process, and read from a descriptor.
pub struct Held {
    /// It can be read when a signal has come.
    pub descriptor: OwnedFd,
    earlier_mask: libc::sigset_t,
}

/// One signal that has come.
pub struct Arrival {
    /// Its number.
    pub signal: i32,
    /// Whether the kernel sent it, as a terminal's are. Those go to a whole group of processes.
    pub is_from_kernel: bool,
}

impl Held {
    /// Holds all signals that one process sends to another, but for those of job control.
    pub fn all() -> io::Result<Self> {
        use libc::*;
        let standard = [
            SIGHUP, SIGINT, SIGQUIT, SIGABRT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM, SIGURG,
            SIGVTALRM, SIGPROF, SIGWINCH, SIGIO, SIGPWR,
        ];
        let (set, mut earlier_mask) =
            (set_of(standard.into_iter().chain(SIGRTMIN()..=SIGRTMAX())), set_of([]));
        // SAFETY: both sets are initialised, and the new descriptor has no other owner.
        unsafe {
            let descriptor = OwnedFd::from_raw_fd(check(signalfd(-1, &set, SFD_CLOEXEC))? as i32);
            check(sigprocmask(SIG_BLOCK, &set, &mut earlier_mask))?;
            Ok(Self { descriptor, earlier_mask })
        }
    }

    /// Waits for a signal.
    pub fn next(&self) -> io::Result<Arrival> {
        let mut info = [0; size_of::<libc::signalfd_siginfo>()];
        rustix::io::retry_on_intr(|| rustix::io::read(&self.descriptor, &mut info))?;
        let field = |offset: usize| i32::from_ne_bytes(std::array::from_fn(|i| info[offset + i]));
        let code = field(std::mem::offset_of!(libc::signalfd_siginfo, ssi_code));
        Ok(Arrival { signal: field(0), is_from_kernel: code == libc::SI_KERNEL })
    }

    /// Has a command start with the mask that this process had before.
    pub fn release_in(&self, command: &mut Command) {
        let mask = self.earlier_mask;
        // SAFETY: `sigprocmask` is async-signal-safe, and the set is initialised.
        unsafe {
            command.pre_exec(move || {
                check(libc::sigprocmask(libc::SIG_SETMASK, &mask, std::ptr::null_mut())).map(drop)
            })
        };
    }

    /// Lets signals through again, as a copy of the process has to.
    pub fn release(self) {
        // SAFETY: the set is initialised.
        unsafe { libc::sigprocmask(libc::SIG_SETMASK, &self.earlier_mask, std::ptr::null_mut()) };
    }
}

impl Arrival {
    /// Sends the same signal to a process.
    pub fn pass_to(&self, process: rustix::process::Pid) {
        // SAFETY: `kill` has no requirements. The process may have ended meanwhile.
        unsafe { libc::kill(process.as_raw_pid(), self.signal) };
    }
}
