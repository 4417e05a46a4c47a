//! The folder in which a user's supervisors have their sockets.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use narfs_fs::Channel;
use rustix::fs::{Mode, OFlags};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

/// A supervisor that takes longer than this is stopped or stuck.
const PATIENCE: Duration = Duration::from_secs(10);
const BACKLOG: i32 = 1024;

/// A folder that only this user can enter.
pub struct Sockets {
    pub dir: PathBuf,
    folder: File,
}

impl Sockets {
    /// Where the folder belongs. The second place serves a `--linger` where there is no first.
    pub fn places() -> impl Iterator<Item = PathBuf> {
        let own = format!("narfs-{}", rustix::process::geteuid().as_raw());
        let in_temp = std::path::absolute(std::env::temp_dir().join(own));
        narfs_config::runtime_dir().map(|dir| dir.join("narfs")).into_iter().chain(in_temp)
    }

    pub fn create() -> io::Result<Self> {
        let dir = &Self::places().next().ok_or(ErrorKind::NotFound)?;
        match fs::DirBuilder::new().mode(0o700).create(dir) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => Self::open(dir),
        }
    }

    pub fn open(dir: &Path) -> io::Result<Self> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let folder = File::from(rustix::fs::open(dir, flags, Mode::empty())?);
        let metadata = folder.metadata()?;
        if metadata.uid() != rustix::process::geteuid().as_raw() || metadata.mode() & 0o077 != 0 {
            return Err(io::Error::other(format!("{} is not private to this user", dir.display())));
        }
        Ok(Self { dir: dir.into(), folder })
    }

    pub fn names(&self) -> io::Result<Vec<String>> {
        let sockets = fs::read_dir(&self.dir)?
            .flatten()
            .filter(|it| it.file_type().is_ok_and(|it| it.is_socket()));
        let mut names = Vec::from_iter(sockets.filter_map(|it| it.file_name().into_string().ok()));
        names.sort();
        Ok(names)
    }

    pub fn connect(&self, name: &str) -> io::Result<Channel> {
        let socket = new_socket()?;
        for direction in [sockopt::Timeout::Recv, sockopt::Timeout::Send] {
            sockopt::set_socket_timeout(&socket, direction, Some(PATIENCE))?;
        }
        net::connect(&socket, &self.address(name)?)?;
        Ok(socket.into())
    }

    /// Connects. If nobody listens, one of the processes that try also gets the listener, to serve.
    pub fn connect_or_listen(&self, name: &str) -> io::Result<(Channel, Option<OwnedFd>)> {
        let is_vacant = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
        };
        let connect = || self.connect(name).map(|channel| (channel, None));
        connect().or_else(|error| {
            let _turn = if is_vacant(&error) { self.lock()? } else { return Err(error) };
            connect().or_else(|error| {
                let listener = if is_vacant(&error) { new_socket()? } else { return Err(error) };
                // A supervisor that was killed has left its socket.
                let _ = fs::remove_file(self.dir.join(name));
                net::bind(&listener, &self.address(name)?)?;
                net::listen(&listener, BACKLOG)?;
                Ok((self.connect(name)?, Some(listener)))
            })
        })
    }

    fn lock(&self) -> io::Result<File> {
        let (folder, start) = (File::open(&self.dir)?, Instant::now());
        loop {
            match folder.try_lock() {
                Err(fs::TryLockError::WouldBlock) if start.elapsed() < PATIENCE => {
                    std::thread::sleep(Duration::from_millis(1))
                }
                locked => return Ok(locked.map(|()| folder)?),
            }
        }
    }

    /// The folder's own name may be too long for an address.
    fn address(&self, name: &str) -> io::Result<SocketAddrUnix> {
        Ok(SocketAddrUnix::new(format!("/proc/self/fd/{}/{name}", self.folder.as_raw_fd()))?)
    }
}

fn new_socket() -> io::Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
}

/// A supervisor's socket. Dropping it removes the file first, so that no run takes that for stale
/// and replaces it meanwhile.
pub struct Listener {
    pub socket: OwnedFd,
    file: PathBuf,
    inode: Option<u64>,
}

impl Listener {
    pub fn new(socket: OwnedFd, file: PathBuf) -> Self {
        Self { socket, inode: inode_of(&file), file }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if inode_of(&self.file) == self.inode {
            let _ = fs::remove_file(&self.file);
        }
    }
}

fn inode_of(file: &Path) -> Option<u64> {
    file.symlink_metadata().map(|it| it.ino()).ok()
}

/// The user's folder of sockets, which is made if it is missing.
pub fn private_dir() -> io::Result<PathBuf> {
    Sockets::create().map(|sockets| sockets.dir)
}
