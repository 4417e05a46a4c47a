//! The process that stands for the job before its caller.

use std::fs::File;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use narfs_fs::Channel;
use narfs_sys::signals::{Held, ThreadStatus, die_of};
use rustix::process::{Pid, Signal, getpgid, getpgrp, getpid, kill_process, kill_process_group};
use rustix::termios::{tcgetpgrp, tcsetpgrp};

use crate::stand_for::pass_signals_on;

/// The server sends the job's id, and then its status whenever it has stopped or ended.
pub fn stand_for_job(held: &Held, server: &Channel) -> ! {
    let job = number_from(server).ok().and_then(Pid::from_raw);
    match job.ok_or(io::ErrorKind::UnexpectedEof.into()).and_then(|job| wait_for(job, held, server))
    {
        Ok(status) => status
            .signal()
            .map_or_else(|| std::process::exit(status.code().unwrap_or(1)), |it| die_of(it)),
        Err(error) => {
            // It can no longer open any file.
            job.into_iter().for_each(|job| _ = kill_process(job, Signal::KILL));
            eprintln!("narfs: the process that unpacks the store has failed: {error}");
            std::process::exit(1)
        }
    }
}

fn wait_for(job: Pid, held: &Held, server: &Channel) -> io::Result<ExitStatus> {
    // A pipe is to close when the job closes it.
    if let Ok(nothing) = File::options().read(true).write(true).open("/dev/null") {
        rustix::stdio::dup2_stdin(&nothing).and(rustix::stdio::dup2_stdout(&nothing))?;
    }
    loop {
        pass_signals_on(held, job, server)?;
        match ExitStatus::from_raw(number_from(server)?) {
            status if status.stopped_signal().is_none() => return Ok(status),
            // After Ctrl-Z this process has been stopped too, and hears of it only once both go on.
            _ if ThreadStatus::of(job.as_raw_pid() as u32).is_stopped() => stop_with(job)?,
            _ => {}
        }
    }
}

/// Stops until the caller says to go on, and then has the job go on too.
fn stop_with(job: Pid) -> io::Result<()> {
    kill_process(getpid(), Signal::STOP)?;
    // An interactive shell has a group of its own, which needs the terminal that ours has been given.
    match getpgid(Some(job)).ok().filter(|group| *group != getpgrp()) {
        Some(group) => {
            if let Some(terminal) =
                File::open("/dev/tty").ok().filter(|it| tcgetpgrp(it) == Ok(getpgrp()))
            {
                tcsetpgrp(terminal, group)?;
            }
            let _ = kill_process_group(group, Signal::CONT);
        }
        None => _ = kill_process(job, Signal::CONT),
    }
    Ok(())
}

fn number_from(server: &Channel) -> io::Result<i32> {
    Ok(i32::from_ne_bytes(server.receive()?.0.try_into().map_err(|_| io::ErrorKind::InvalidData)?))
}
