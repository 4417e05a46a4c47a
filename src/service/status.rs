use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result};
use narfs_cache::{Cache, Status};
use rustix::process::{Pid, getpid, getppid};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);

/// What a worker tells `narfs status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct MountStatus {
    /// The process that answers the kernel.
    pub pid: i32,
    pub supervisor_pid: i32,
    /// How often that process has been replaced.
    #[serde(default)]
    pub worker_restarts: u64,
    /// Whether every source is failing, so that only what is cached can be served.
    #[serde(default)]
    pub all_sources_failing: bool,
    /// Its `NARFS_GENERATION`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
    #[serde(flatten)]
    pub cache: Status,
}

impl MountStatus {
    /// To be called on one of tokio's blocking threads.
    pub fn of(cache: &Cache) -> Self {
        Self {
            all_sources_failing: !Handle::current().block_on(cache.can_fetch(PROBE_TIMEOUT)),
            worker_restarts: super::restarts(),
            generation: super::generation().ok().flatten(),
            pid: Pid::as_raw(Some(getpid())),
            supervisor_pid: Pid::as_raw(getppid()),
            cache: cache.status(),
        }
    }

    /// The outer error says that the worker did not answer, as when it is stopped.
    pub fn read_in_time(mountpoint: &Path) -> Result<Result<Self>> {
        let mountpoint = mountpoint.to_owned();
        in_time(move || Self::read(&mountpoint))
    }

    pub fn read(mountpoint: &Path) -> Result<Self> {
        Ok(serde_json::from_slice(&narfs_fs::read_status(mountpoint)?)?)
    }
}

/// Asks a mount something, and fails if its worker does not answer.
pub fn in_time<T: Send + 'static>(ask: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let (sender, answer) = mpsc::channel();
    std::thread::spawn(move || drop(sender.send(ask())));
    answer.recv_timeout(ANSWER_TIMEOUT).context("the mount has not answered for 15 s")
}

/// A status that does not tell which store paths or programs anyone has used.
pub fn totals_only(mut status: Status) -> Status {
    (status.costliest_fetches, status.downloads, status.errors) = Default::default();
    for error in status.sources.iter_mut().flat_map(|source| &mut source.last_error) {
        *error = "see the log of the node's narfs".into();
    }
    status
}
