//! Passing a mount from one supervisor to another, so that at most one worker serves at any moment.
//!
//! ```text
//! new: hello, and its version
//! old: yes | why not; then the connection, its worker's pidfd, and its listeners
//! new: ready | why not
//! old: ends its worker; then go | why not
//! new: passes the connection and this channel to its worker; then both say done
//! ```
//!
//! Until "done", the old side starts a worker again if the channel closes. That cannot happen while
//! the new worker lives, since it holds the channel too. If the old side dies before "go", the pidfd
//! tells the new side whether the old worker still serves.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::{Channel, Connection};

/// It counts the changes to this exchange and to the slot table that an earlier narfs cannot read.
const VERSION: u32 = 1;
const HELLO: &str = "narfs-take-over ";
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
/// A worker that has been killed is gone by then.
const EXIT_TIME: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

/// The narfs that is being taken over from. It serves on if this is dropped.
#[derive(Debug)]
pub struct Predecessor {
    pub(super) channel: Channel,
    worker: OwnedFd,
}

/// What a predecessor passes on.
#[derive(Debug)]
pub struct Inheritance {
    /// The connection, which is not to be used until the predecessor has stopped.
    pub connection: Connection,
    /// Its listening sockets.
    pub listeners: Vec<OwnedFd>,
}

impl Predecessor {
    /// Begins the exchange. The caller has checked who is at the other end.
    pub fn greet(channel: Channel) -> io::Result<(Self, Inheritance)> {
        channel.set_receive_timeout(2 * STEP_TIMEOUT)?;
        channel.send(format!("{HELLO}{VERSION}").as_bytes(), &[])?;
        channel.outcome()?;
        let (connection, mut listeners) = Connection::receive(&channel)?;
        let worker = listeners.pop().ok_or(ErrorKind::InvalidData)?;
        Ok((Self { channel, worker }, Inheritance { connection, listeners }))
    }

    /// Returns once its worker has ended. Programs wait from then on.
    pub(super) fn stop(&self) -> io::Result<()> {
        // If it has given up meanwhile, its reason is still there to be read.
        let _ = self.channel.report(Ok(()));
        match self.channel.outcome() {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                let mut worker = [PollFd::new(&self.worker, PollFlags::IN)];
                let has_ended = rustix::event::poll(&mut worker, Some(&EXIT_TIME))? > 0;
                let reason = "its supervisor has ended, and its worker serves on";
                has_ended.then_some(()).ok_or_else(|| io::Error::other(reason))
            }
            outcome => outcome,
        }
    }
}

/// A narfs that is ready to take over.
pub(super) struct Successor(Channel);

impl Successor {
    /// Answers a new narfs, up to the point at which our worker has to end.
    pub fn prepare(
        channel: Channel,
        connection: &Connection,
        listeners: &[BorrowedFd<'_>],
        worker: OwnedFd,
    ) -> io::Result<Self> {
        let exchange = || {
            channel.set_receive_timeout(STEP_TIMEOUT)?;
            check_hello(&channel.receive()?.0).map_err(io::Error::other)?;
            channel.report(Ok(()))?;
            connection.send(&channel, &[listeners, &[worker.as_fd()]].concat())?;
            channel.outcome()
        };
        // Without a word from us, it would take the closed channel for our death.
        exchange().inspect_err(|error| drop(channel.report(Err(error.to_string()))))?;
        Ok(Self(channel))
    }

    /// To be called once our worker has ended. After an error, the successor has no worker.
    ///
    /// It waits without a limit, since nothing else would show that.
    pub fn let_go(self) -> io::Result<()> {
        self.0.set_receive_timeout(Duration::from_secs(u32::MAX.into()))?;
        // It may have got ahead of us only by dying.
        self.0.report(Ok(()))?;
        self.0.outcome()
    }
}

/// A later narfs knows every earlier exchange, so only an earlier one is refused.
fn check_hello(hello: &[u8]) -> Result<(), String> {
    let version = str::from_utf8(hello).ok().and_then(|it| it.strip_prefix(HELLO)?.parse().ok());
    match version {
        Some(VERSION..) => Ok(()),
        Some(older) => Err(format!(
            "the new narfs is too old: it speaks version {older} of the exchange, and the mount needs {VERSION}"
        )),
        None => Err("the other side is no narfs".into()),
    }
}
