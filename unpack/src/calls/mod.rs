//! Which system calls stop, and what paths they name.

mod shells;
mod table;
mod walk;

use std::io;

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use narfs_sys::seccomp::{self, Listener, StoppedCall};
use rustix::io::Errno;

pub use table::changes_mounts;
use table::{Last, PathArgument};
pub use walk::{Lookup, Reached, Walker};

/// The kernel's `AUDIT_ARCH_*` for this program's own calls.
const ARCHITECTURE: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };
/// The calls of x86's x32 programs have numbers from here on.
const FIRST_FOREIGN_NUMBER: u32 = 1 << 30;
/// These are places in the kernel's `seccomp_data`.
const NUMBER: u32 = 0;
const NUMBERING: u32 = 4;
const FIRST_ARGUMENT: u32 = 16;
const PATH_MAX: usize = 4096;
/// Most paths are shorter. No read crosses a multiple of [`PATH_MAX`], where a page may end.
const READ_LEN: usize = 256;

/// Puts this single-threaded process and its descendants under the filter. Until a
/// [`Server`](crate::Server) has the listener, any call that takes a path waits.
pub fn filter() -> io::Result<Listener> {
    check_machine().and_then(|()| seccomp::install(&program()))
}

/// Fails if the calls of a job could not be understood here.
pub fn check_machine() -> io::Result<()> {
    let has_own_proc =
        std::fs::read_link("/proc/self").ok() == Some(std::process::id().to_string().into());
    Err(io::Error::other(match () {
        () if !cfg!(any(target_arch = "x86_64", target_arch = "aarch64")) => {
            "the unpack backend knows the system calls of x86-64 and AArch64 only"
        }
        () if !has_own_proc => {
            "the unpack backend needs /proc, which is not mounted, or is that of another pid namespace"
        }
        () => return Ok(()),
    }))
}

fn program() -> Vec<sock_filter> {
    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let (load, give) = (
        |offset| step(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0),
        |it| step(BPF_RET | BPF_K, it, 0, 0),
    );
    let when = |test, value, action| [step(BPF_JMP | test | BPF_K, value, 0, 1), give(action)];
    let stop = libc::SECCOMP_RET_USER_NOTIF;
    // io_uring opens files with none of these calls, and programs do without it. Its number is the
    // same for 32-bit programs, whose other calls all stop.
    let mut steps = vec![load(NUMBER)];
    steps.extend(when(
        BPF_JEQ,
        libc::SYS_io_uring_setup as u32,
        libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32,
    ));
    steps.extend([
        load(NUMBERING),
        step(BPF_JMP | BPF_JEQ | BPF_K, ARCHITECTURE, 1, 0),
        give(stop),
        load(NUMBER),
    ]);
    // A debugger cancels a call by giving it the number -1.
    steps.extend(when(BPF_JEQ, u32::MAX, libc::SECCOMP_RET_ALLOW));
    steps.extend(when(BPF_JGE, FIRST_FOREIGN_NUMBER, stop));
    steps.extend(table::numbers().flat_map(|number| when(BPF_JEQ, number as u32, stop)));
    steps.extend([
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_rt_sigaction as u32, 0, 3),
        load(FIRST_ARGUMENT),
    ]);
    steps.extend(when(BPF_JEQ, libc::SIGCHLD as u32, stop));
    steps.push(give(libc::SECCOMP_RET_ALLOW));
    steps
}

/// Why the paths of a call are not known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Opaque {
    #[error("is a 32-bit program")]
    Foreign,
    #[error("has changed its user, or forbids reading its memory")]
    Unreadable,
}

/// The paths that a call is about to look up. One that the kernel will refuse to read is left out.
pub fn lookups(call: &StoppedCall) -> Result<Vec<Lookup>, Opaque> {
    if call.architecture == ARCHITECTURE && call.number == libc::SYS_rt_sigaction {
        shells::restart_calls(call);
        return Ok(Vec::new());
    }
    let paths = table::paths_of(call.number).filter(|_| call.architecture == ARCHITECTURE);
    let read =
        paths.ok_or(Opaque::Foreign)?.iter().filter_map(|argument| match lookup(call, argument) {
            Ok(lookup) => Some(Ok(lookup)),
            Err(Errno::FAULT | Errno::NAMETOOLONG | Errno::SRCH) => None,
            Err(_) => Some(Err(Opaque::Unreadable)),
        });
    read.collect()
}

fn lookup(call: &StoppedCall, argument: &PathArgument) -> Result<Lookup, Errno> {
    let has = |flags: usize, flag: i32| call.arguments[flags] as i32 & flag != 0;
    let open_follows =
        |flags: i32| flags & libc::O_NOFOLLOW == 0 && !flags & (libc::O_CREAT | libc::O_EXCL) != 0;
    let mut is_start_the_root = false;
    let follows_last = match argument.last {
        Last::Followed => true,
        Last::Kept => false,
        Last::FollowedUnless(flags, flag) => !has(flags, flag),
        Last::FollowedIf(flags, flag) => has(flags, flag),
        Last::Run(flags) => !flags.is_some_and(|flags| has(flags, libc::AT_SYMLINK_NOFOLLOW)),
        Last::Opened(flags) => open_follows(call.arguments[flags] as i32),
        Last::OpenedBy(how) => {
            let field = |offset: u64| {
                let mut bytes = [0; 8];
                call.read_memory(call.arguments[how].wrapping_add(offset), &mut bytes)
                    .map(|()| u64::from_ne_bytes(bytes))
            };
            is_start_the_root = field(16)? & libc::RESOLVE_IN_ROOT != 0;
            open_follows(field(0)? as i32)
        }
    };
    Ok(Lookup {
        thread: call.thread,
        start: argument
            .start
            .map(|it| call.arguments[it] as i32)
            .filter(|it| *it != libc::AT_FDCWD),
        path: read_path(call, call.arguments[argument.path])?,
        follows_last,
        is_start_the_root,
        is_run: matches!(argument.last, Last::Run(_)),
    })
}

fn read_path(call: &StoppedCall, address: u64) -> Result<Vec<u8>, Errno> {
    let (mut path, mut piece) = (Vec::new(), [0; READ_LEN]);
    while address != 0 && path.len() < PATH_MAX {
        let next = address.wrapping_add(path.len() as u64);
        let piece = &mut piece[..READ_LEN.min(PATH_MAX - next as usize % PATH_MAX)];
        call.read_memory(next, piece)?;
        let end = piece.iter().position(|&byte| byte == 0);
        path.extend(&piece[..end.unwrap_or(piece.len())]);
        if end.is_some() {
            return Ok(path);
        }
    }
    Err(if address == 0 { Errno::FAULT } else { Errno::NAMETOOLONG })
}
