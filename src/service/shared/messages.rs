//! What runs, the supervisor and the worker tell each other.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use narfs_fs::Channel;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::logging::LogFlags;

/// What belongs to one run. It is sent with its pidfd, its log, and its terminal if it has one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Run {
    pub linger: Duration,
    pub profile: Option<PathBuf>,
    pub names_roots: bool,
    pub logging: LogFlags,
}

/// The last two may come from another version of narfs, and so keep their form.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ToSupervisor {
    /// The answer is empty, and comes with the mount's namespaces.
    Join(Run),
    /// It is sent with a pipe, which the worker writes its status to.
    Status,
    /// The answer is the number of runs, and comes with the supervisor's pidfd.
    EndIfIdle,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ToWorker {
    /// Every run that was alive when the worker started has been told of.
    AllIntroduced,
    /// A worker may hear of one run twice, under the same number.
    Begin {
        number: u64,
        pid: u32,
        run: Run,
    },
    Status,
}

/// A new worker's only message: the whole key of the settings that it has read.
#[derive(Debug, Serialize, Deserialize)]
pub struct Started(pub String);

pub fn send(
    channel: &Channel,
    message: &impl Serialize,
    descriptors: &[BorrowedFd<'_>],
) -> io::Result<()> {
    channel.send(&serde_json::to_vec(message)?, descriptors)
}

pub fn receive<Message: DeserializeOwned>(
    channel: &Channel,
) -> io::Result<(Message, Vec<OwnedFd>)> {
    let (message, descriptors) = channel.receive()?;
    Ok((serde_json::from_slice(&message)?, descriptors))
}
