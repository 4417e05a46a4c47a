use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_fs::Session;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::print_line;
use super::status::counted;
use crate::service::{MountStatus, shared};

/// If the processes take longer to end, this command looks why.
const PATIENCE: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that narfs is mounted on [default: the mounts of your runs, if idle]
    mountpoint: Option<PathBuf>,
    /// Detach it even if it is in use; programs that use it keep it until they end
    #[arg(long, requires = "mountpoint")]
    lazy: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let Some(mountpoint) = &args.mountpoint else {
        let (ended, in_use) = shared::end_idle_mounts()?;
        let rest = if in_use > 0 { format!("; {in_use} still in use") } else { String::new() };
        return print_line(format_args!("ended {}{rest}", counted(ended, "idle mount")));
    };
    let status = match args.lazy {
        true => None,
        false => {
            MountStatus::read_in_time(mountpoint).context("pass --lazy to detach it anyway")?.ok()
        }
    };
    let pids = status.into_iter().flat_map(|status| [status.pid, status.supervisor_pid]);
    // If the supervisor was killed, the worker's parent is init, which must not be waited for.
    let pids = pids.filter(|pid| {
        std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it.contains("narfs"))
    });
    let open = |pid| Some((pid, pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?));
    let processes = Vec::from_iter(pids.filter_map(open));
    narfs_fs::unmount(mountpoint, args.lazy)?;
    let Some((worker, _)) = processes.first() else { return Ok(()) };
    for (_, process) in &processes {
        while rustix::event::poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&PATIENCE))? == 0
        {
            if Session::is_running_in(*worker) {
                tracing::warn!("narfs keeps running, since another namespace still has the mount");
                return Ok(());
            } else if !std::fs::exists(format!("/proc/{worker}"))? {
                return Ok(());
            }
            tracing::info!("waiting for narfs to finish its write-throughs");
        }
    }
    Ok(())
}
