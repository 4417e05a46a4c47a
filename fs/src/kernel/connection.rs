use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use fuser::{Filesystem, SessionACL};
use rustix::fs::MemfdFlags;
use rustix::io::Errno;

use crate::Channel;

const SLOTS_NAME: &str = "narfs-slots";
const FUSE_NOTIFY_RESEND: u32 = 7;
/// The kernel refuses to read into a smaller buffer, however short its request is.
const MIN_READ_BUFFER: usize = 8192;

/// The state that must outlive a worker for its mount to survive.
#[derive(Debug)]
pub struct Connection {
    device: OwnedFd,
    /// The table that gives inode numbers their meaning.
    pub(crate) slots: File,
    /// The kernel's INIT request, which it sends only once, and every session needs.
    init: Vec<u8>,
}

impl Connection {
    pub(super) fn new(device: OwnedFd) -> io::Result<Self> {
        let mut init = vec![0; MIN_READ_BUFFER];
        let len = rustix::io::retry_on_intr(|| rustix::io::read(&device, &mut init))?;
        init.truncate(len);
        // The name goes wherever the table does, and releases that do not know of it ignore it.
        let name = format!("{SLOTS_NAME}{}", pid_namespace().unwrap_or_default());
        let slots = rustix::fs::memfd_create(name, MemfdFlags::CLOEXEC)?.into();
        Ok(Self { device, slots, init })
    }

    /// Passes a copy to another process, with further descriptors.
    pub fn send(&self, channel: &Channel, extras: &[BorrowedFd<'_>]) -> io::Result<()> {
        channel.send(&self.init, &[&[self.device.as_fd(), self.slots.as_fd()], extras].concat())
    }

    /// Receives a connection and the further descriptors that [`send`](Self::send) passed.
    pub fn receive(channel: &Channel) -> io::Result<(Self, Vec<OwnedFd>)> {
        Self::of_message(channel.receive()?)
    }

    pub(crate) fn of_message(message: (Vec<u8>, Vec<OwnedFd>)) -> io::Result<(Self, Vec<OwnedFd>)> {
        let (init, descriptors) = message;
        let mut descriptors = descriptors.into_iter();
        let (device, slots) =
            descriptors.next().zip(descriptors.next()).ok_or(io::ErrorKind::InvalidData)?;
        Ok((Self { device, slots: slots.into(), init }, descriptors.collect()))
    }

    /// Starts a FUSE session on this connection. Any earlier session must have ended.
    ///
    /// The session gets INIT over a socket pair, since fuser cannot join a connection midway.
    pub(crate) fn attach<F: Filesystem>(
        &self,
        filesystem: F,
        use_resend: bool,
    ) -> io::Result<fuser::Session<F>> {
        let (ours, theirs) = Channel::pair()?;
        ours.send(&self.init, &[])?;
        // The mount has this option already, and fuser must know of it to allow id mapping.
        let mut config = fuser::Config::default();
        config.mount_options.push(fuser::MountOption::DefaultPermissions);
        config.acl = SessionACL::All;
        // The kernel enforces access, so the session accepts every user.
        let session = fuser::Session::from_fd(filesystem, theirs.into(), SessionACL::All, config)?;
        match rustix::io::write(&self.device, &ours.receive()?.0) {
            // ENOENT means that an earlier session has answered INIT.
            Ok(_) | Err(Errno::NOENT) => {}
            Err(errno) => return Err(errno.into()),
        }
        // This notification requeues the requests that a dead session left unanswered. It is only a
        // header: the length, the code, and no request number.
        let resend = [16, FUSE_NOTIFY_RESEND, 0, 0].map(u32::to_ne_bytes).concat();
        let can_resend = use_resend && rustix::io::write(&self.device, &resend).is_ok();
        // Before Linux 6.9 there is no resend, and unanswered requests would hang for ever. Closing
        // a cloned descriptor fails them instead.
        match (!can_resend).then(|| narfs_sys::clone_fuse_device(&self.device)) {
            Some(Ok(clone)) => narfs_sys::redirect(&session, clone)?,
            Some(Err(error)) => {
                let text = "a crash would leave its requests unanswered: cannot clone /dev/fuse";
                // Up to Linux 6.1, that is so in every run without root, and nobody can mend it.
                if error.kind() == io::ErrorKind::InvalidInput {
                    tracing::debug!("{text} of another user namespace");
                } else {
                    tracing::warn!("{text}: {error}");
                }
                narfs_sys::redirect(&session, &self.device)?;
            }
            None => narfs_sys::redirect(&session, &self.device)?,
        }
        Ok(session)
    }

    pub(crate) fn device(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }

    /// Whether the ids of callers mean anything here. The kernel gives them as the pid namespace of
    /// the first mount sees them.
    pub(crate) fn names_our_processes(&self) -> bool {
        let link = std::fs::read_link(format!("/proc/self/fd/{}", self.slots.as_raw_fd()));
        let name = link.unwrap_or_default().to_string_lossy().into_owned();
        let first = name.split_once(SLOTS_NAME).and_then(|(_, rest)| rest.split(' ').next());
        first.is_none_or(|first| first.is_empty() || Some(first) == pid_namespace().as_deref())
    }
}

fn pid_namespace() -> Option<String> {
    std::fs::read_link("/proc/self/ns/pid").ok()?.into_os_string().into_string().ok()
}
