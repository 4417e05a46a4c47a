use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result};
use narfs_fs::Channel;

use crate::process::{Role, copy_of_self};

const MAX_DEFAULT_LOG_LEN: u64 = 8 << 20;

/// Starts the supervisor in the background, and returns once it says that the mount works.
pub fn start(log_file: Option<&Path>) -> Result<()> {
    let log = match log_file {
        Some(file) => {
            append_to(file).with_context(|| format!("cannot log to {}", file.display()))?.into()
        }
        // Without a log file, `narfs status` still shows the latest errors.
        None => default_log().map_or_else(Stdio::null, Stdio::from),
    };
    let (channel, theirs) = Channel::pair()?;
    let mut supervisor = copy_of_self(Role::Supervisor).stdin(theirs).stderr(log).spawn()?;
    channel.outcome().or_else(|error| supervisor.wait().and(Err(error)))?;
    Ok(())
}

fn default_log() -> Option<File> {
    let dir = narfs_config::xdg_dir("XDG_STATE_HOME", ".local/state")?.join("narfs");
    fs::create_dir_all(&dir).ok()?;
    let file = dir.join("narfs.log");
    if fs::metadata(&file).is_ok_and(|metadata| metadata.len() > MAX_DEFAULT_LOG_LEN) {
        fs::rename(&file, dir.join("narfs.log.old")).ok()?;
    }
    append_to(&file).ok()
}

fn append_to(file: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(file)
}
