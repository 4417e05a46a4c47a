//! How a new narfs reaches the supervisor of a mount, from any namespace.
//!
//! The two surely share only the mount, and no descriptor can pass through that. So the new one
//! listens on a socket in each folder that they are likely to share too, and tells the worker the
//! socket's name through the mount. The worker connects, and passes the channel to its supervisor.
//! An abstract socket would be open to root in every container on the host's network.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use narfs_fs::internal::MountEntry;
use narfs_fs::{Channel, MountError, WorkerLink};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::rand::{GetRandomFlags, getrandom};

use super::Request;
use super::status::in_time;

/// The folders in which the two may meet.
#[derive(Clone)]
pub struct Places([PathBuf; 3]);

/// A listening socket. Dropping it removes its file.
struct Listener {
    socket: OwnedFd,
    file: PathBuf,
}

impl Places {
    pub fn new(mount_point: &Path, cache_dir: &Path) -> Self {
        Self([mount_point.with_file_name(""), cache_dir.join("tmp"), std::env::temp_dir()])
    }

    /// The new side: a channel to the supervisor of the mount on `point`.
    pub fn call(&self, point: &Path) -> Result<Channel> {
        let mut random = [0; 8];
        getrandom(&mut random, GetRandomFlags::empty())?;
        let token = u64::from_ne_bytes(random);
        let listeners = Vec::from_iter(self.0.iter().flat_map(|dir| Listener::open(dir, token)));
        let (asked, request) =
            (point.to_owned(), serde_json::to_string(&Request::HandOver(token))?);
        let answer = match in_time(move || narfs_fs::send_request(&asked, &request))? {
            Err(MountError::Io(_, error)) if error.kind() == io::ErrorKind::PermissionDenied => {
                bail!("it belongs to another user; run this command as that user")
            }
            // The first release takes no requests at all.
            Err(MountError::Io(_, error)) if Errno::from_io_error(&error) == Some(Errno::NOTTY) => {
                Vec::new()
            }
            answer => answer?,
        };
        let answer: Result<(), String> = serde_json::from_slice(&answer)
            .map_err(|_| anyhow!("its narfs is too old to hand a mount over"))?;
        answer.map_err(|reason| anyhow!(reason))?;
        let owner = MountEntry::at(point)?.and_then(|it| it.owner());
        let accept = |it: &Listener| {
            let mut callers =
                std::iter::from_fn(|| net::accept_with(&it.socket, SocketFlags::CLOEXEC).ok());
            callers.find(|caller| {
                is_of_root_or_us(caller) || owner.is_some_and(|it| user_of(caller) == Some(it))
            })
        };
        listeners
            .iter()
            .find_map(accept)
            .map(Channel::from)
            .context("its narfs has not called back")
    }

    /// The worker's side. Anyone who can read the mount may ask for this. Blocks.
    pub fn call_back(&self, token: u64) -> Result<(), String> {
        let connect = |dir: &PathBuf| -> io::Result<OwnedFd> {
            let (folder, socket) = (File::open(dir)?, new_socket()?);
            net::connect(&socket, &address(&folder, token)?)?;
            rustix::io::ioctl_fionbio(&socket, false)?;
            Ok(socket)
        };
        let socket = self.0.iter().find_map(|dir| connect(dir).ok()).ok_or(
            "the two narfs share no folder in which to meet; give both the mount point's parent, \
             the cache folder or the temporary folder",
        )?;
        if !is_of_root_or_us(&socket) {
            return Err("only root and the mount's owner can take it over".into());
        }
        WorkerLink::introduce(&socket.into()).map_err(|_| "its supervisor has ended".into())
    }
}

impl Listener {
    fn open(dir: &Path, token: u64) -> io::Result<Self> {
        let (folder, socket) = (File::open(dir)?, new_socket()?);
        net::bind(&socket, &address(&folder, token)?)?;
        let listener = Self { socket, file: dir.join(file_name(token)) };
        // The mount's owner may be another user. Each side checks who the other is.
        fs::set_permissions(&listener.file, Permissions::from_mode(0o666))?;
        net::listen(&listener.socket, 8)?;
        Ok(listener)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.file);
    }
}

fn user_of(socket: &OwnedFd) -> Option<u32> {
    narfs_sys::peer_user(socket).ok()
}

fn is_of_root_or_us(socket: &OwnedFd) -> bool {
    user_of(socket).is_some_and(|user| [0, rustix::process::geteuid().as_raw()].contains(&user))
}

fn file_name(token: u64) -> String {
    format!(".narfs-take-over-{token:x}")
}

/// The folder's own name may be too long for an address.
fn address(folder: &File, token: u64) -> io::Result<SocketAddrUnix> {
    Ok(SocketAddrUnix::new(format!("/proc/self/fd/{}/{}", folder.as_raw_fd(), file_name(token)))?)
}

fn new_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?)
}
