//! The process that stands for the job before its caller.

use std::fs::File;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use narfs_fs::Channel;
use narfs_sys::signals::{Held, die_of};
use rustix::process::{Pid, Signal};

use crate::stand_for::pass_signals_on;

/// The server sends two numbers: the job's id, and in the end its status.
pub fn stand_for_job(held: &Held, server: &Channel) -> ! {
    let job = number_from(server).ok().and_then(Pid::from_raw);
    match job.ok_or(io::ErrorKind::UnexpectedEof.into()).and_then(|job| wait_for(job, held, server))
    {
        Ok(status) => status
            .signal()
            .map_or_else(|| std::process::exit(status.code().unwrap_or(1)), |it| die_of(it)),
        Err(error) => {
            // It can no longer open any file.
            job.into_iter().for_each(|job| _ = rustix::process::kill_process(job, Signal::KILL));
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
    pass_signals_on(held, job, server)?;
    number_from(server).map(ExitStatus::from_raw)
}

fn number_from(server: &Channel) -> io::Result<i32> {
    Ok(i32::from_ne_bytes(server.receive()?.0.try_into().map_err(|_| io::ErrorKind::InvalidData)?))
}
