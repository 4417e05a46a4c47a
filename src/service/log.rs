use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec};

const MAX_DEFAULT_LOG_LEN: u64 = 8 << 20;

pub fn open_log(file: &Path) -> Result<File> {
    let opened = File::options().append(true).create(true).open(file);
    opened.with_context(|| format!("cannot log to {}", file.display()))
}

/// The log of a mount in the background. One that has grown large is set aside.
pub fn default_log() -> Option<PathBuf> {
    let dir = narfs_config::xdg_dir("XDG_STATE_HOME", ".local/state")?.join("narfs");
    fs::create_dir_all(&dir).ok()?;
    let file = dir.join("narfs.log");
    if fs::metadata(&file).is_ok_and(|metadata| metadata.len() > MAX_DEFAULT_LOG_LEN) {
        fs::rename(&file, dir.join("narfs.log.old")).ok()?;
    }
    Some(file)
}

/// Makes `file` this process's stderr again, after it may have been rotated.
pub fn reopen_log(file: &Path) {
    if let Err(error) = open_log(file).and_then(|log| Ok(rustix::stdio::dup2_stderr(log)?)) {
        tracing::warn!("{error:#}");
    }
}

/// Writes nothing to a terminal that is stopped or a pipe that is full, since no program may wait
/// for that. Says whether it wrote.
pub fn write_if_ready(stream: impl AsFd, line: &[u8]) -> bool {
    let mut watched = [PollFd::new(&stream, PollFlags::OUT)];
    // A pipe that is ready has room for this much.
    let line = &line[..line.len().min(rustix::pipe::PIPE_BUF)];
    rustix::event::poll(&mut watched, Some(&Timespec::default())) == Ok(1)
        && rustix::io::write(&stream, line).is_ok()
}

/// Closes this process's copies of its caller's stdout and stderr, so that a reader of those sees
/// their end. What it logs from now on is lost.
pub fn let_go_of_streams() {
    if let Ok(nowhere) = File::options().write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdout(&nowhere).and(rustix::stdio::dup2_stderr(&nowhere));
    }
}

/// Waits until the process with this pidfd has ended.
pub async fn wait_for_end(process: OwnedFd) {
    if let Ok(process) = tokio::net::unix::pipe::Receiver::from_owned_fd_unchecked(process) {
        let _ = process.readable().await;
    }
}

/// Tells systemd that this process is ready, if it has asked to be told.
pub fn notify_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that narfs is ready: {error}");
    }
}
