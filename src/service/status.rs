use std::path::Path;

use anyhow::Result;
use narfs_cache::{Cache, Status};
use rustix::process::{Pid, getpid, getppid};
use serde::{Deserialize, Serialize};

/// What a worker tells `narfs status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct MountStatus {
    /// The process that answers the kernel.
    pub pid: i32,
    pub supervisor_pid: i32,
    #[serde(flatten)]
    pub cache: Status,
}

impl MountStatus {
    pub fn of(cache: &Cache) -> Self {
        Self {
            pid: Pid::as_raw(Some(getpid())),
            supervisor_pid: Pid::as_raw(getppid()),
            cache: cache.status(),
        }
    }

    pub fn read(mountpoint: &Path) -> Result<Self> {
        Ok(serde_json::from_slice(&narfs_fs::read_status(mountpoint)?)?)
    }
}
