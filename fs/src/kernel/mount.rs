use std::ffi::CString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::mount_table::{TYPE, narfs_device_at};
use super::{Connection, MountError};
use crate::Channel;

/// The death of a worker can abort one call, and that of its supervisor the next.
const MAX_TRIES: u32 = 3;

/// A folder that has been checked for use as a mount point.
#[derive(Debug)]
pub struct MountPoint {
    path: PathBuf,
    source: String,
    restrictions: Restrictions,
}

/// What a mount forbids, beside writes, setuid programs and devices.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Restrictions {
    /// No program may be run from it.
    pub noexec: bool,
    /// Its symlinks are not followed.
    pub nosymfollow: bool,
}

impl Restrictions {
    fn flags(self) -> MountFlags {
        let mut flags =
            MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
        flags.set(MountFlags::NOEXEC, self.noexec);
        flags.set(MountFlags::NOSYMFOLLOW, self.nosymfollow);
        flags
    }

    fn helper_options(self) -> String {
        let options = [(self.noexec, ",noexec"), (self.nosymfollow, ",nosymfollow")];
        options.into_iter().filter_map(|(is_set, option)| is_set.then_some(option)).collect()
    }
}

/// A mount that we made. Dropping this leaves it in place.
#[derive(Debug)]
pub struct Mounted {
    point: PathBuf,
    device: Option<String>,
}

impl MountPoint {
    /// Checks the folder, and clears a dead narfs from it.
    pub fn claim(path: &Path) -> Result<Self, MountError> {
        let bad_mount_point = |error| MountError::BadMountPoint(path.to_owned(), error);
        let point = resolve(path).map_err(bad_mount_point)?;
        while narfs_device_at(&point).map_err(bad_mount_point)?.is_some() {
            match ask_mount(&point, || Ok(rustix::fs::statfs(&point)?)) {
                Err(MountError::Dead(_)) => unmount(&point, true)?,
                _ => return Err(MountError::AlreadyMounted(point)),
            }
        }
        if !point.metadata().map_err(bad_mount_point)?.is_dir() {
            return Err(bad_mount_point(ErrorKind::NotADirectory.into()));
        }
        Ok(Self { path: point, source: "narfs".into(), restrictions: Restrictions::default() })
    }

    /// Takes a folder that the caller has just made, and so has no mount on it.
    ///
    /// The mount table may still list a hidden mount under the same name.
    pub fn new_folder(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            source: "narfs".into(),
            restrictions: Restrictions::default(),
        }
    }

    /// Sets what the mount table shows as the source. Every user can read that.
    pub fn with_source(self, source: String) -> Self {
        Self { source, ..self }
    }

    /// Sets what the mount forbids.
    pub fn with_restrictions(self, restrictions: Restrictions) -> Self {
        Self { restrictions, ..self }
    }

    /// The folder, with symlinks resolved.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Mounts, through `fusermount3` if this process lacks the privilege. Programs wait until a
    /// session answers.
    pub fn mount(self, allow_other: bool) -> Result<(Mounted, Connection), MountError> {
        let Self { path: point, source, restrictions } = self;
        let failed = |error| MountError::Io(point.clone(), error);
        // The kernel checks modes from cached attributes, where `access` would be an upcall.
        let options =
            if allow_other { "default_permissions,allow_other" } else { "default_permissions" };
        let device = open_device()?;
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let data = format!(
            "fd={},rootmode=40000,user_id={uid},group_id={gid},{options}",
            device.as_raw_fd()
        );
        let data = CString::new(data).expect("the options hold no NUL");
        let flags = restrictions.flags();
        let device = match rustix::mount::mount(&source, &point, TYPE, flags, data.as_c_str()) {
            Ok(()) => device,
            Err(Errno::PERM) => mount_by_helper(
                &point,
                &source,
                &(options.to_owned() + &restrictions.helper_options()),
            )?,
            Err(errno) => return Err(failed(errno.into())),
        };
        let connection = Connection::new(device).map_err(failed)?;
        Ok((Mounted { device: narfs_device_at(&point).map_err(failed)?, point }, connection))
    }
}

impl Mounted {
    /// The narfs on `point`, which another process has made.
    #[doc(hidden)]
    pub fn at(point: &Path) -> io::Result<Self> {
        Ok(Self { device: narfs_device_at(point)?, point: point.to_owned() })
    }

    /// Removes the mount, even if it is in use. One that is gone already is no error.
    pub fn detach(&self) -> Result<(), MountError> {
        match narfs_device_at(&self.point) {
            Ok(device) if device.is_none() || device != self.device => Ok(()),
            _ => unmount(&self.point, true),
        }
    }
}

/// Opens /dev/fuse. The error gives the remedy.
pub fn open_device() -> Result<OwnedFd, MountError> {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(device) => Ok(device.into()),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(MountError::NoDevice),
        Err(error) if Errno::from_io_error(&error) == Some(Errno::NODEV) => {
            Err(MountError::NoDevice)
        }
        Err(error) => Err(MountError::DeviceClosed(error)),
    }
}

/// Changes what the narfs on `path` forbids. That takes root.
pub fn remount(path: &Path, restrictions: Restrictions) -> Result<(), MountError> {
    let point = find_mount(path)?;
    rustix::mount::mount_remount(&point, MountFlags::BIND | restrictions.flags(), "")
        .map_err(|errno| MountError::Io(point, errno.into()))
}

/// Removes the narfs on `path`. With `lazy`, programs that use it keep it until they end.
pub fn unmount(path: &Path, lazy: bool) -> Result<(), MountError> {
    let point = find_mount(path)?;
    match rustix::mount::unmount(
        &point,
        if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() },
    ) {
        Ok(()) => Ok(()),
        Err(Errno::BUSY) => Err(MountError::Busy(point)),
        Err(Errno::PERM) => {
            match run_helper(&[if lazy { "-uz" } else { "-u" }], &point, Stdio::null()) {
                Err(MountError::HelperRefused(reason)) if reason.contains("busy") => {
                    Err(MountError::Busy(point))
                }
                result => result,
            }
        }
        Err(errno) => Err(MountError::Io(point, errno.into())),
    }
}

/// Reads the [status](crate::SessionOptions::status) of the session on `path`.
pub fn read_status(path: &Path) -> Result<Vec<u8>, MountError> {
    ask(path, narfs_sys::read_status)
}

/// Sends a short text to the [handler](crate::SessionOptions::requests) of the session on `path`.
pub fn send_request(path: &Path, request: &str) -> Result<Vec<u8>, MountError> {
    ask(path, |root| narfs_sys::request(root, request.as_bytes()))
}

fn ask(path: &Path, ask: impl Fn(File) -> io::Result<Vec<u8>>) -> Result<Vec<u8>, MountError> {
    let point = find_mount(path)?;
    ask_mount(&point, || File::open(&point).and_then(&ask))
}

/// Makes a call on the mount on `point`, and tells a dead mount from other failures.
///
/// The kernel aborts a call that is under way when the mount dies, and before Linux 6.9 also when
/// only its worker does. The next call shows which it was.
pub fn ask_mount<T>(point: &Path, call: impl Fn() -> io::Result<T>) -> Result<T, MountError> {
    let mut tries = 1;
    loop {
        match call() {
            Ok(answer) => return Ok(answer),
            Err(error) => match error.kind() {
                ErrorKind::ConnectionAborted if tries < MAX_TRIES => tries += 1,
                ErrorKind::NotConnected => return Err(MountError::Dead(point.into())),
                _ => return Err(MountError::Io(point.into(), error)),
            },
        }
    }
}

/// The folder that a narfs is mounted on, with symlinks resolved.
pub fn find_mount(path: &Path) -> Result<PathBuf, MountError> {
    let failed = |error| MountError::Io(path.to_owned(), error);
    let point = resolve(path).map_err(failed)?;
    match narfs_device_at(&point).map_err(failed)? {
        Some(_) => Ok(point),
        None => Err(MountError::NotMounted(point)),
    }
}

/// Canonicalizes a path, even if a dead or foreign mount is at its end.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path: PathBuf = std::path::absolute(path)?.components().collect();
    path.canonicalize().or_else(|error| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if error.kind() != ErrorKind::NotFound => {
            Ok(parent.canonicalize()?.join(name))
        }
        _ => Err(error),
    })
}

fn mount_by_helper(point: &Path, source: &str, options: &str) -> Result<OwnedFd, MountError> {
    let failed = |error| MountError::Io(point.to_owned(), error);
    let (ours, theirs) = Channel::pair().map_err(failed)?;
    let source = source.replace('\\', r"\\").replace(',', r"\,");
    let options = format!("ro,nosuid,nodev,noatime,fsname={source},subtype=narfs,{options}");
    run_helper(&["-o", &options], point, theirs.into())?;
    let device = ours.receive().map_err(failed)?.1.pop();
    device.ok_or_else(|| MountError::HelperRefused("fusermount3 sent no descriptor".into()))
}

/// Runs `fusermount3`. It gets `socket` as its stdin, and sends the device's descriptor back over
/// it.
fn run_helper(args: &[&str], point: &Path, socket: Stdio) -> Result<(), MountError> {
    let mut command = Command::new("fusermount3");
    command
        .args(args)
        .arg("--")
        .arg(point)
        .env("_FUSE_COMMFD", "0")
        .env("LC_ALL", "C")
        .stdin(socket);
    let output = command.output().map_err(MountError::NoHelper)?;
    let reason = String::from_utf8_lossy(output.stderr.trim_ascii()).into_owned();
    output.status.success().then_some(()).ok_or(MountError::HelperRefused(reason))
}
