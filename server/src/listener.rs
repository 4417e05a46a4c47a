use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// The file of a listening socket. Dropping this value removes the file.
#[derive(Debug)]
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // A file that cannot be removed is replaced by the next `listen`.
        let _ = fs::remove_file(&self.0);
    }
}

/// Listens on `path`, replacing a stale socket there. Any user may connect, as to Nix's daemon.
///
/// This call blocks.
pub fn listen(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    let bind = || {
        if fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket()) {
            match UnixStream::connect(path) {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)?
                }
                _ => {
                    return Err(io::Error::new(
                        ErrorKind::AddrInUse,
                        "another server is listening there",
                    ));
                }
            }
        }
        let (listener, file) = (UnixListener::bind(path)?, SocketFile(path.to_owned()));
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        listener.set_nonblocking(true)?;
        Ok((listener, file))
    };
    bind().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {}: {error}", path.display()))
    })
}
