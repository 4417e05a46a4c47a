use std::fmt;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::UnixStream;
use tokio::process::{Child, Command};

use crate::{LocalNeed, StoreError};

pub type Input = Box<dyn AsyncRead + Unpin + Send + Sync>;
pub type Output = Box<dyn AsyncWrite + Unpin + Send + Sync>;

/// How to reach a daemon.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum DaemonAddress {
    /// A Unix socket.
    Socket(PathBuf),
    /// The pipes of the user's own `ssh`.
    Ssh(SshOptions),
}

/// The parts of an `ssh-ng://` URL.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SshOptions {
    /// `[user@]host`. Plain `localhost` with no port runs the program without ssh, as in Nix.
    pub destination: String,
    /// The port, if not ssh's own choice.
    pub port: Option<u16>,
    /// Further arguments for ssh.
    pub ssh_args: Vec<String>,
    /// The program to run there, and its arguments. `--stdio` is added.
    pub remote_program: Vec<String>,
    /// The store that it is to serve.
    pub remote_store: Option<String>,
}

impl SshOptions {
    /// The options for running `nix-daemon` at `destination`.
    pub fn new(destination: String) -> Self {
        let remote_program = vec!["nix-daemon".to_owned()];
        Self { destination, port: None, ssh_args: Vec::new(), remote_program, remote_store: None }
    }

    fn is_direct(&self) -> bool {
        self.destination == "localhost" && self.port.is_none()
    }

    fn command_line(&self) -> Vec<String> {
        let mut words = Vec::new();
        if !self.is_direct() {
            words.extend(["ssh".to_owned(), "-x".to_owned()]);
            words.extend(self.ssh_args.iter().cloned());
            words.extend(self.port.map(|port| format!("-p{port}")));
            words.extend(["--".to_owned(), self.destination.clone()]);
        }
        words.extend(self.remote_program.iter().cloned());
        words.push("--stdio".to_owned());
        if let Some(store) = &self.remote_store {
            // Behind ssh is a shell, which would take the `&` and `?` of a URL for its own.
            let quoted = format!("'{}'", store.replace('\'', r"'\''"));
            words.extend([
                "--store".to_owned(),
                if self.is_direct() { store.clone() } else { quoted },
            ]);
        }
        words
    }
}

/// The program at the other end of a connection's pipes. Dropping this ends it.
pub struct Process {
    _child: Child,
    /// The end of what it wrote to stderr, which is where ssh says why it failed.
    stderr_tail: Arc<Mutex<Vec<u8>>>,
    listener: tokio::task::JoinHandle<()>,
}

impl Process {
    pub fn stderr_tail(&self) -> String {
        narfs_types::text::plain_line(&self.stderr_tail.lock())
    }

    /// Waits a moment for the end of its stderr, which another task reads.
    pub async fn wait_for_stderr(&mut self) {
        let _ = tokio::time::timeout(Duration::from_millis(200), &mut self.listener).await;
    }
}

impl DaemonAddress {
    pub(super) fn is_local(&self) -> bool {
        !matches!(self, Self::Ssh(ssh) if !ssh.is_direct())
    }

    pub(super) async fn open(&self) -> Result<(Input, Output, Option<Process>), StoreError> {
        match self {
            Self::Socket(path) => {
                let socket = UnixStream::connect(path).await.map_err(|error| {
                    let hint = match error.kind() {
                        std::io::ErrorKind::PermissionDenied => "may this user open the socket?",
                        _ => "is the daemon running?",
                    };
                    StoreError::transient(format_args!("cannot connect: {error}; {hint}"))
                        .caused_by(&error)
                })?;
                let (input, output) = socket.into_split();
                Ok((Box::new(input), Box::new(output), None))
            }
            Self::Ssh(ssh) => spawn(&ssh.command_line()),
        }
    }

    pub(super) async fn local_needs(&self) -> Vec<LocalNeed> {
        match self {
            Self::Socket(path) => {
                let mut needs = vec![LocalNeed::File(path.clone())];
                needs.extend(may_see_our_mounts(path).await.then_some(LocalNeed::DaemonStore));
                needs
            }
            Self::Ssh(ssh) => {
                let program = &ssh.command_line()[0];
                let search_path = std::env::var_os("PATH").unwrap_or_default();
                let found = std::env::split_paths(&search_path).map(|dir| dir.join(program));
                let found = found.filter(|file| file.is_file()).take(1).map(LocalNeed::File);
                found.chain(ssh.is_direct().then_some(LocalNeed::DaemonStore)).collect()
            }
        }
    }
}

/// A namespace of its own does not shield a daemon, since mounts propagate. Only one that has no
/// process number here, and so lives outside our container, is surely out of reach.
async fn may_see_our_mounts(socket: &std::path::Path) -> bool {
    let peer = UnixStream::connect(socket).await.and_then(|stream| stream.peer_cred());
    !peer.is_ok_and(|peer| peer.pid() == Some(0))
}

fn spawn(words: &[String]) -> Result<(Input, Output, Option<Process>), StoreError> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = (command.kill_on_drop(true).spawn()).map_err(|error| {
        StoreError::from(error).context(format_args!("cannot run {}", words[0]))
    })?;
    let pipes = (child.stdout.take(), child.stdin.take(), child.stderr.take());
    let (Some(input), Some(output), Some(mut errors)) = pipes else {
        unreachable!("all three were piped");
    };
    // A larger pipe means fewer wake-ups; the default one works too.
    let _ = rustix::pipe::fcntl_setpipe_size(&input, 1 << 20);
    let stderr_tail = Arc::new(Mutex::new(Vec::new()));
    let kept = stderr_tail.clone();
    let listener = tokio::spawn(async move {
        let mut buffer = [0; 400];
        while let Ok(len @ 1..) = errors.read(&mut buffer).await {
            tracing::debug!("daemon: {}", buffer[..len].trim_ascii().escape_ascii());
            let mut kept = kept.lock();
            kept.extend_from_slice(&buffer[..len]);
            let excess = kept.len().saturating_sub(buffer.len());
            kept.drain(..excess);
        }
    });
    Ok((Box::new(input), Box::new(output), Some(Process { _child: child, stderr_tail, listener })))
}

impl fmt::Display for DaemonAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => write!(f, "unix://{}", path.display()),
            Self::Ssh(ssh) => {
                write!(f, "ssh-ng://{}", ssh.destination)?;
                ssh.port.iter().try_for_each(|port| write!(f, ":{port}"))
            }
        }
    }
}
