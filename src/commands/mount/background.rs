use std::path::Path;
use std::process::Stdio;

use anyhow::Result;
use narfs_fs::Channel;

use crate::process::{Role, copy_of_self};
use crate::service::{default_log, open_log};

/// Starts the supervisor in the background, and returns once it says that the mount works.
pub fn start(log_file: Option<&Path>) -> Result<()> {
    let log = match log_file {
        Some(file) => open_log(file)?.into(),
        // Without a log file, `narfs status` still shows the latest errors.
        None => {
            default_log().and_then(|it| open_log(&it).ok()).map_or_else(Stdio::null, Stdio::from)
        }
    };
    let (channel, theirs) = Channel::pair()?;
    let mut supervisor = copy_of_self(Role::Supervisor).stdin(theirs).stderr(log).spawn()?;
    channel.outcome().or_else(|error| supervisor.wait().and(Err(error)))?;
    Ok(())
}
