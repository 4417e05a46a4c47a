use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, sockopt,
};

const MAX_MESSAGE_LEN: usize = 8192;
const CONTROL_LEN: usize = rustix::cmsg_space!(ScmRights(8));

/// One end of a socket pair that carries short messages and descriptors between our processes.
#[derive(Debug)]
pub struct Channel(OwnedFd);

impl Channel {
    /// Creates both ends of a channel. A child gets its end as stdin.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = net::socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        Ok((Self(one), Self(other)))
    }

    /// The end that the parent process passed as stdin.
    pub fn from_stdin() -> io::Result<Self> {
        io::stdin().as_fd().try_clone_to_owned().map(Self)
    }

    /// Sends a message that is not empty, and up to eight descriptors.
    pub fn send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); CONTROL_LEN];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let message = [IoSlice::new(&message[..message.len().min(MAX_MESSAGE_LEN)])];
        rustix::io::retry_on_intr(|| {
            net::sendmsg(&self.0, &message, &mut control, SendFlags::NOSIGNAL)
        })?;
        Ok(())
    }

    /// Waits for a message. Fails if the other end is closed.
    pub fn receive(&self) -> io::Result<(Vec<u8>, Vec<OwnedFd>)> {
        let (mut message, mut space) =
            (vec![0; MAX_MESSAGE_LEN], [MaybeUninit::uninit(); CONTROL_LEN]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut receive = || {
            let mut message = [IoSliceMut::new(&mut message)];
            rustix::io::retry_on_intr(|| {
                net::recvmsg(&self.0, &mut message, &mut control, RecvFlags::CMSG_CLOEXEC)
            })
        };
        let received = match receive() {
            // ECONNRESET is reported once if the other end closed with a message unread. What it
            // sent before closing can still be received.
            Err(Errno::CONNRESET) => receive(),
            received => received,
        }?;
        if received.bytes == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the process ended"));
        }
        message.truncate(received.bytes);
        let mut descriptors = Vec::new();
        for part in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = part {
                descriptors.extend(rights);
            }
        }
        Ok((message, descriptors))
    }

    /// Tells the other end how a step went.
    pub fn report(&self, outcome: Result<(), String>) -> io::Result<()> {
        self.send(
            outcome.map_or_else(|reason| format!("-{reason}"), |()| "+".into()).as_bytes(),
            &[],
        )
    }

    /// Waits for a [`report`](Self::report). A reported failure becomes an error of kind `Other`.
    pub fn outcome(&self) -> io::Result<()> {
        match self.receive()?.0.as_slice() {
            [b'-', reason @ ..] => Err(io::Error::other(String::from_utf8_lossy(reason))),
            _ => Ok(()),
        }
    }

    /// Makes a wait for a message fail after this long.
    pub fn set_receive_timeout(&self, limit: Duration) -> io::Result<()> {
        Ok(sockopt::set_socket_timeout(&self.0, sockopt::Timeout::Recv, Some(limit))?)
    }
}

impl From<OwnedFd> for Channel {
    /// Takes a connected Unix socket of the type `SOCK_SEQPACKET`.
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<Channel> for OwnedFd {
    fn from(channel: Channel) -> Self {
        channel.0
    }
}

impl From<Channel> for std::process::Stdio {
    fn from(channel: Channel) -> Self {
        channel.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_arrives_even_if_its_sender_closed_with_a_message_unread() {
        let (ours, theirs) = Channel::pair().unwrap();
        ours.send(b"unread", &[]).unwrap();
        theirs.report(Err("the reason".into())).unwrap();
        drop(theirs);
        assert_eq!(ours.outcome().unwrap_err().to_string(), "the reason");
        assert_eq!(ours.outcome().unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
