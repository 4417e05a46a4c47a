//! How a command's failure becomes a message and an exit code.

use std::io::{self, ErrorKind};

use narfs_cache::FetchError;
use rustix::event::{PollFd, PollFlags, Timespec};

use crate::logging::{self, LogFlags};

/// Wrong usage that clap cannot see. The exit code is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// The context of an error that keeps this command from running. The exit code is 126.
#[derive(Debug, thiserror::Error)]
#[error("cannot run {}", .0.display())]
pub struct CannotRun(pub std::ffi::OsString);

/// A failure that the user has been told of.
#[derive(Debug, thiserror::Error)]
#[error("see the errors above")]
pub struct AlreadyLogged;

/// Tells the user of `error`, unless that has been done, and gives the exit code.
pub fn report(error: &anyhow::Error, logging: &LogFlags) -> i32 {
    if is_closed_pipe(error) {
        return 0;
    }
    let is_logged = error.is::<AlreadyLogged>()
        || matches!(error.downcast_ref(), Some(FetchError::Failed { .. }));
    if !is_logged {
        logging::fatal(logging, error);
    }
    match () {
        () if error.is::<CannotRun>() => 126,
        () if error.is::<Usage>() => 2,
        () => 1,
    }
}

/// Whether the reader of stdout has closed it, as `head` does.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let io_error = match error.downcast_ref() {
        Some(narfs_nar::Error::Io(error)) => Some(error),
        _ => error.downcast_ref::<io::Error>(),
    };
    io_error.is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) && stdout_is_closed()
}

fn stdout_is_closed() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    rustix::event::poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}
