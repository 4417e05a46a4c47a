//! Stopping system calls until another process has looked at them. See seccomp_unotify(2).

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, pread, pwrite};
use rustix::ioctl::opcode;

use crate::check;
use crate::lost_calls::LostCalls;

const NOTIF_RECV: u32 = opcode::read_write::<libc::seccomp_notif>(b'!', 0) as _;
const NOTIF_SEND: u32 = opcode::read_write::<libc::seccomp_notif_resp>(b'!', 1) as _;
const NOTIF_ADDFD: u32 = opcode::write::<libc::seccomp_notif_addfd>(b'!', 3) as _;
const NOTIF_SET_FLAGS: u32 = opcode::write::<u64>(b'!', 4) as _;
const SYNC_WAKE_UP: libc::c_ulong = 1;

/// Takes the calls that a filter has stopped.
#[derive(Debug)]
pub struct Listener {
    descriptor: OwnedFd,
    lost: Mutex<LostCalls>,
}

/// A call that waits for its [`Listener`].
#[derive(Debug, Clone, Copy)]
pub struct StoppedCall {
    id: u64,
    /// The thread that has made it.
    pub thread: u32,
    /// The kernel's `AUDIT_ARCH_*` of its numbering.
    pub architecture: u32,
    /// Its number.
    pub number: i64,
    /// Its arguments.
    pub arguments: [u64; 6],
    /// If this differs between two calls, a signal may have taken back a call between them.
    pub losses: u64,
}

/// Puts this single-threaded process and all its later descendants under a filter, for good.
pub fn install(filter: &[libc::sock_filter]) -> io::Result<Listener> {
    let len = filter.len().try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
    let program = libc::sock_fprog { len, filter: filter.as_ptr().cast_mut() };
    let install = |more: libc::c_ulong| {
        // Without the second flag, an older kernel slows the job down against speculation.
        let flags =
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW | more;
        // SAFETY: the kernel only reads the program, whose length is that of `filter`.
        let result = unsafe {
            libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                flags,
                &raw const program,
            )
        };
        check(result as libc::c_int)
    };
    rustix::thread::set_no_new_privs(true)?;
    // Before Linux 5.19, any handled signal interrupts a call that is being looked at.
    let descriptor =
        install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV).or_else(|_| install(0))?;
    // SAFETY: the descriptor is new, and has no other owner.
    let listener = Listener::from(unsafe { OwnedFd::from_raw_fd(descriptor as i32) });
    // SAFETY: this request takes a number. Before Linux 6.6 it fails, and stops are only slower.
    unsafe { libc::ioctl(listener.descriptor.as_raw_fd(), NOTIF_SET_FLAGS as _, SYNC_WAKE_UP) };
    Ok(listener)
}

impl From<OwnedFd> for Listener {
    fn from(descriptor: OwnedFd) -> Self {
        Self { descriptor, lost: Mutex::default() }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl Listener {
    /// Waits for a call. `None` if its caller has given up meanwhile, or no caller is left.
    pub fn receive(&self) -> io::Result<Option<StoppedCall>> {
        // SAFETY: the struct has only numbers, and the kernel wants them to be zero.
        let mut call: libc::seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: the request's number announces the size of `call`.
        match check(unsafe {
            libc::ioctl(self.descriptor.as_raw_fd(), NOTIF_RECV as _, &raw mut call)
        }) {
            Err(error)
                if matches!(Errno::from_io_error(&error), Some(Errno::NOENT | Errno::INTR)) =>
            {
                Ok(None)
            }
            result => result.map(|_| {
                let libc::seccomp_data { nr, arch, args, .. } = call.data;
                Some(StoppedCall {
                    id: call.id,
                    thread: call.pid,
                    architecture: arch,
                    number: nr.into(),
                    arguments: args,
                    losses: self.lost.lock().received(call.pid, call.id),
                })
            }),
        }
    }

    /// Lets a call go on, or fails it.
    pub fn answer(&self, call: &StoppedCall, verdict: Result<(), Errno>) {
        match verdict {
            Ok(()) => self.send(call, 0, 0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
            Err(errno) => self.send(call, 0, -errno.raw_os_error(), 0),
        }
    }

    /// Has a call return a copy of `descriptor`, as if it had opened that. Needs Linux 5.9.
    pub fn answer_with(&self, call: &StoppedCall, descriptor: BorrowedFd<'_>) {
        let srcfd = descriptor.as_raw_fd() as u32;
        let request = libc::seccomp_notif_addfd {
            id: call.id,
            flags: 0,
            srcfd,
            newfd: 0,
            newfd_flags: libc::O_CLOEXEC as u32,
        };
        // SAFETY: the request's number announces the size of `request`, which the kernel only reads.
        match check(unsafe {
            libc::ioctl(self.descriptor.as_raw_fd(), NOTIF_ADDFD as _, &raw const request)
        }) {
            Ok(number) => self.send(call, number as i64, 0, 0),
            Err(_) => self.answer(call, Err(Errno::NOTSUP)),
        }
    }

    fn send(&self, call: &StoppedCall, val: i64, error: i32, flags: u32) {
        let mut answer = libc::seccomp_notif_resp { id: call.id, val, error, flags };
        // The caller's next call must not be noted before this answer is.
        let mut lost = self.lost.lock();
        // SAFETY: the request's number announces the size of `answer`. It fails if the caller has gone.
        let result =
            unsafe { libc::ioctl(self.descriptor.as_raw_fd(), NOTIF_SEND as _, &raw mut answer) };
        lost.answered(call.thread, call.id, result == 0);
    }
}

impl StoppedCall {
    /// Writes to the caller's memory, if it can.
    pub fn write_memory(&self, address: u64, bytes: &[u8]) {
        let local =
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let remote = libc::iovec { iov_base: address as *mut _, iov_len: bytes.len() };
        // SAFETY: the kernel only reads `bytes`, and the caller is another process.
        let len = unsafe { libc::process_vm_writev(self.thread as i32, &local, 1, &remote, 1, 0) };
        let _ = self.or_through_proc(len, OFlags::WRONLY, |file| pwrite(file, bytes, address));
    }

    /// Fills `buffer` from the caller's memory. It must not reach beyond the page of `address`.
    pub fn read_memory(&self, address: u64, buffer: &mut [u8]) -> Result<(), Errno> {
        let iov_len = buffer.len();
        let local = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len };
        let remote = libc::iovec { iov_base: address as *mut _, iov_len };
        // SAFETY: the kernel writes only to `buffer`, and `remote` is never followed in this process.
        let len = unsafe { libc::process_vm_readv(self.thread as i32, &local, 1, &remote, 1, 0) };
        let len = self.or_through_proc(len, OFlags::RDONLY, |file| pread(file, buffer, address))?;
        if len == iov_len { Ok(()) } else { Err(Errno::FAULT) }
    }

    /// Takes the result of a `process_vm_*` call that was just made. Docker 20.10 and containerd 1.6
    /// forbid those, and allow the slower way through /proc, which needs the same rights.
    fn or_through_proc(
        &self,
        len: isize,
        access: OFlags,
        transfer: impl FnOnce(OwnedFd) -> Result<usize, Errno>,
    ) -> Result<usize, Errno> {
        if let Ok(len) = len.try_into() {
            return Ok(len);
        }
        match Errno::from_io_error(&io::Error::last_os_error()) {
            Some(Errno::PERM | Errno::NOSYS) => {}
            errno => return Err(errno.unwrap_or(Errno::FAULT)),
        }
        let name = format!("/proc/{}/mem", self.thread);
        match rustix::fs::open(name, access | OFlags::CLOEXEC, Mode::empty()) {
            Ok(file) => transfer(file).map_err(|_| Errno::FAULT),
            Err(Errno::NOENT) => Err(Errno::SRCH),
            Err(errno) => Err(errno),
        }
    }
}
