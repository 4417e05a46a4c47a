//! The few system calls that have no safe wrapper.
//!
//! All `unsafe` code of narfs is here, except for the binary's calls to the unsafe functions of this
//! crate while it has one thread.
//!
//! This crate is internal to narfs, and its interface may change.
//!
//! ```
//! // Only a narfs mount answers the status request.
//! assert!(narfs_sys::read_status(std::fs::File::open("/dev/null")?).is_err());
//! # Ok::<(), std::io::Error>(())
//! ```
#![allow(unsafe_code)]

mod lost_calls;
pub mod seccomp;
pub mod signals;

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::panic::AssertUnwindSafe;
use std::process::Command;

use rustix::ioctl::opcode;
use rustix::process::{Pid, WaitOptions};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use rustix::thread::UnshareFlags;

/// The most that an ioctl's number can announce on every architecture.
pub const STATUS_LEN: usize = 8191;
/// The ioctl that asks a mount's root for one page of its status. Its first byte names the page.
pub const STATUS_IOCTL: u32 = opcode::read_write::<[u8; STATUS_LEN]>(b'N', 0x5a) as _;
/// The ioctl that passes a request to a mount's root, and takes the answer. A NUL ends the request.
pub const REQUEST_IOCTL: u32 = opcode::read_write::<[u8; STATUS_LEN]>(b'N', 0x5b) as _;
const FUSE_DEV_IOC_CLONE: u32 = opcode::read::<u32>(229, 0) as _;

/// Asks the root of a narfs mount for its status, page by page.
pub fn read_status(root: impl AsFd) -> io::Result<Vec<u8>> {
    let mut status = Vec::new();
    for number in 0..=u8::MAX {
        let mut page = [0; STATUS_LEN];
        page[0] = number;
        let len = exchange(&root, STATUS_IOCTL, &mut page)?;
        status.extend(page.iter().take(len));
        if len < STATUS_LEN {
            break;
        }
    }
    Ok(status)
}

/// Sends a request of less than [`STATUS_LEN`] bytes to the root of a narfs mount.
pub fn request(root: impl AsFd, request: &[u8]) -> io::Result<Vec<u8>> {
    let mut page = [0; STATUS_LEN];
    let place = page[..STATUS_LEN - 1].get_mut(..request.len());
    place.ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(request);
    let len = exchange(root, REQUEST_IOCTL, &mut page)?;
    Ok(page.into_iter().take(len).collect())
}

fn exchange(root: impl AsFd, ioctl: u32, page: &mut [u8; STATUS_LEN]) -> io::Result<usize> {
    // SAFETY: the numbers of both our ioctls announce exactly the size of `page`.
    check(unsafe { libc::ioctl(root.as_fd().as_raw_fd(), ioctl as _, page.as_mut_ptr()) })
}

/// A second descriptor on a FUSE connection. Closing it fails the requests that it has read.
pub fn clone_fuse_device(device: impl AsFd) -> io::Result<OwnedFd> {
    let clone = File::options().read(true).write(true).open("/dev/fuse")?;
    let original = device.as_fd().as_raw_fd() as u32;
    // SAFETY: the kernel reads one `u32` from the pointer.
    check(unsafe { libc::ioctl(clone.as_raw_fd(), FUSE_DEV_IOC_CLONE as _, &raw const original) })?;
    Ok(clone.into())
}

/// The user at the other end of a Unix socket. Unlike rustix's call, this one works for a peer that
/// has no id in our pid namespace.
pub fn peer_user(socket: impl AsFd) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let (socket, mut len) = (socket.as_fd().as_raw_fd(), size_of_val(&peer) as libc::socklen_t);
    let place = (&raw mut peer).cast();
    // SAFETY: the kernel writes at most `len` bytes to `place`, and any bytes make a `ucred`.
    check(unsafe {
        libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, place, &mut len)
    })?;
    Ok(peer.uid)
}

/// Makes the descriptor `target` refer to what `source` does.
pub fn redirect(target: impl AsFd, source: impl AsFd) -> io::Result<()> {
    let (target, source) = (target.as_fd().as_raw_fd(), source.as_fd().as_raw_fd());
    // SAFETY: both are open, and `target` stays open, so its owner may still use and close it.
    check(unsafe { libc::dup3(source, target, libc::O_CLOEXEC) }).map(drop)
}

/// Moves this single-threaded process to a new mount namespace, and a new user namespace if asked.
pub fn unshare_mounts(with_user_namespace: bool) -> io::Result<()> {
    let user = if with_user_namespace { UnshareFlags::NEWUSER } else { UnshareFlags::empty() };
    // SAFETY: only unsharing the descriptor table could invalidate what other code holds.
    Ok(unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS | user) }?)
}

/// Starts `command` as nobody's child, so that a program which this process becomes never waits for it.
pub fn spawn_orphan(command: &mut Command) -> io::Result<()> {
    // SAFETY: between fork and exec this only forks again and exits, which is async-signal-safe.
    unsafe {
        command.pre_exec(|| match check(libc::fork())? {
            0 => Ok(()),
            _ => libc::_exit(0),
        });
    }
    // Where SIGCHLD is ignored, the kernel has reaped the child for us.
    let _ = command.spawn()?.wait();
    Ok(())
}

/// Runs `work` in a copy of this process that is nobody's child, so that a program which this
/// process becomes never waits for it. A copy is ready sooner than a new program.
///
/// The copy has `stdio` as its only descriptors, and exits with the code that `work` returns.
///
/// # Safety
///
/// This process must have one thread. `work` must not use or drop any descriptor that is open now.
pub unsafe fn fork_orphan(stdio: [OwnedFd; 3], work: impl FnOnce() -> i32) -> io::Result<()> {
    // SAFETY: with one thread, no lock is held, so the copy may do all that this process may.
    let fork = || check(unsafe { libc::fork() });
    if let Some(child) = Pid::from_raw(fork()? as i32) {
        // Where SIGCHLD is ignored, the kernel has reaped the child for us.
        let _ = rustix::process::waitpid(Some(child), WaitOptions::empty());
        return Ok(());
    }
    let [stdin, stdout, stderr] = &stdio;
    // After a failure, the caller finds the other ends of `stdio` closed.
    let is_orphan = fork().is_ok_and(|child| child == 0);
    let code = if is_orphan
        && dup2_stdin(stdin).and(dup2_stdout(stdout)).and(dup2_stderr(stderr)).is_ok()
    {
        // SAFETY: `work` leaves them alone, and their owners never run again, not even to unwind.
        unsafe { close_inherited_descriptors() };
        std::panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or(1)
    } else {
        0
    };
    // SAFETY: `_exit` has no requirements.
    unsafe { libc::_exit(code) }
}

/// Copies this process, and returns the copy's id, or `None` in the copy.
///
/// # Safety
///
/// This process must have one thread.
pub unsafe fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: with one thread, no lock is held, so the copy may do all that this process may.
    check(unsafe { libc::fork() }).map(|id| Pid::from_raw(id as i32))
}

/// Closes the descriptors above 2 that a new program would inherit, as this one must have. Those
/// that it has opened itself stay.
///
/// # Safety
///
/// Nothing in this process may own or borrow an inherited descriptor above 2.
pub unsafe fn close_inheritable_descriptors() {
    for descriptor in open_descriptors() {
        // SAFETY: the caller guarantees that nothing uses a descriptor that lacks FD_CLOEXEC.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
}

/// Reads a variable and removes it, so that no child sees it.
///
/// # Safety
///
/// No other thread may read or write the environment during the call. That holds at the start of
/// `main`.
pub unsafe fn take_variable(name: &str) -> Option<OsString> {
    let value = std::env::var_os(name)?;
    // SAFETY: the caller guarantees that no other thread uses the environment.
    unsafe { std::env::remove_var(name) };
    Some(value)
}

/// Sets a variable.
///
/// # Safety
///
/// No other thread may read or write the environment during the call.
pub unsafe fn set_variable(name: &str, value: OsString) {
    // SAFETY: the caller guarantees that no other thread uses the environment.
    unsafe { std::env::set_var(name, value) }
}

/// Closes the descriptors that this process inherited, but for the standard three.
///
/// A helper that kept them would hold its caller's pipes open.
///
/// # Safety
///
/// Nothing in this process may own or borrow a descriptor above 2. That holds at the start of
/// `main`.
pub unsafe fn close_inherited_descriptors() {
    // SAFETY: the caller guarantees that nothing uses a descriptor above 2.
    if unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) } != 0 {
        // That call needs Linux 5.9.
        // SAFETY: as above.
        open_descriptors().for_each(|descriptor| _ = unsafe { libc::close(descriptor) });
    }
}

/// Those above 2. One is that of the listing itself, and closed by now.
fn open_descriptors() -> impl Iterator<Item = i32> {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open = Vec::from_iter(open.filter_map(|it| it.file_name().to_str()?.parse::<i32>().ok()));
    open.into_iter().filter(|&descriptor| descriptor > 2)
}

/// Keeps the allocator from handing the buffers of a download back to the kernel one by one, as far
/// as a limit of `memory` bytes leaves room for those that it holds on to.
pub fn tune_allocator(memory: u64) {
    let largest_kept = (memory / 128).clamp(128 << 10, 4 << 20) as libc::c_int;
    #[cfg(not(target_env = "gnu"))]
    let _ = largest_kept;
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` only sets numbers, under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, largest_kept);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 * largest_kept);
        libc::mallopt(libc::M_ARENA_MAX, 4);
    }
}

/// Keeps a static glibc to the name services that are built into it.
///
/// It would otherwise load the modules that the host's nsswitch.conf names. Those belong to
/// another glibc, and can crash this one.
pub fn use_built_in_name_services() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        use std::ffi::{c_char, c_int};
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
        }
        let files = [c"passwd", c"group", c"services"].map(|database| (database, c"files"));
        for (database, services) in files.into_iter().chain([(c"hosts", c"files dns")]) {
            // SAFETY: both strings end in NUL, and live as long as the program.
            unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
        }
    }
}

fn check(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
