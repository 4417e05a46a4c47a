//! The sockets that a mount listens on, which may come from the narfs that it takes over from.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::net::{SocketAddrAny, SocketAddrUnix};

/// The files of the Unix sockets. Dropping this removes those that this process has made.
#[derive(Default)]
pub struct SocketFiles {
    own: Vec<PathBuf>,
    inherited: Vec<PathBuf>,
}

impl SocketFiles {
    /// The predecessor has gone, so its files are ours to remove.
    pub fn inherit(&mut self) {
        self.own.append(&mut self.inherited);
    }

    /// A successor may be listening on them.
    pub fn leave(mut self) {
        self.own.clear();
    }
}

impl Drop for SocketFiles {
    fn drop(&mut self) {
        // A file that cannot be removed is replaced by the next narfs.
        self.own.iter().for_each(|file| drop(fs::remove_file(file)));
    }
}

/// Makes listeners, and takes one of `inherited` where that is in the way.
pub struct Listeners<'a> {
    pub inherited: Vec<OwnedFd>,
    pub files: &'a mut SocketFiles,
}

impl Listeners<'_> {
    pub fn unix(&mut self, path: &Path, mode: u32) -> Result<OwnedFd> {
        match narfs_server::listen(path) {
            Ok((listener, file)) => {
                std::mem::forget(file);
                self.files.own.push(path.to_owned());
                fs::set_permissions(path, Permissions::from_mode(mode))?;
                Ok(listener.into())
            }
            Err(error) => {
                let is_it =
                    |it| SocketAddrUnix::try_from(it).ok() == SocketAddrUnix::new(path).ok();
                let listener = self.take_after(error, is_it)?;
                self.files.inherited.push(path.to_owned());
                Ok(listener)
            }
        }
    }

    pub fn metrics(&mut self, address: &str) -> Result<OwnedFd> {
        let bound =
            TcpListener::bind(address).and_then(|it| it.set_nonblocking(true).map(|()| it.into()));
        let is_it = |it| {
            let own = SocketAddr::try_from(it).ok();
            address.to_socket_addrs().is_ok_and(|mut all| all.any(|it| Some(it) == own))
        };
        let listener = bound.or_else(|error| self.take_after(error, is_it));
        listener.with_context(|| format!("cannot serve metrics on {address}"))
    }

    fn take_after(
        &mut self,
        error: io::Error,
        is_it: impl Fn(SocketAddrAny) -> bool,
    ) -> io::Result<OwnedFd> {
        let found =
            self.inherited.iter().position(|it| rustix::net::getsockname(it).is_ok_and(&is_it));
        let found = found.filter(|_| error.kind() == ErrorKind::AddrInUse);
        found.map(|place| self.inherited.remove(place)).ok_or(error)
    }
}
