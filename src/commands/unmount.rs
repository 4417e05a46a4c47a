use std::path::PathBuf;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::service::MountStatus;

/// The wait for the mount's processes is bounded, since the mount may remain in another namespace,
/// such as a container's.
const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that the store is shown in
    mountpoint: PathBuf,
    /// Detach it even if it is in use; programs that use it keep it until they end
    #[arg(long)]
    lazy: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let status = (!args.lazy).then(|| MountStatus::read(&args.mountpoint).ok()).flatten();
    let pids = status.into_iter().flat_map(|status| [status.pid, status.supervisor_pid]);
    // If the supervisor was killed, the worker's parent is init, which must not be waited for.
    let pids = pids.filter(|pid| {
        std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it.contains("narfs"))
    });
    let processes: Vec<_> =
        pids.filter_map(|pid| pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()).collect();
    narfs_fs::unmount(&args.mountpoint, args.lazy)?;
    // The processes may still be writing through, and that must be finished when this command
    // returns.
    for process in &processes {
        rustix::event::poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&EXIT_TIMEOUT))?;
    }
    Ok(())
}
