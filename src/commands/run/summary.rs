//! With `--summary`, narfs stays as the command's parent, to print the summary once it has ended.

use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use anyhow::Result;
use narfs_config::format_size;
use narfs_sys::signals::Held;
use narfs_types::StorePath;
use rustix::process::Pid;

use super::command::exit_unstarted;
use super::store::Store;
use crate::commands::status::{counted, write_costs};
use crate::service::{ClosureSize, Request};
use crate::stand_for::pass_signals_on;

pub fn run_and_summarise(command: Command, store: &Store, roots: &[StorePath]) -> Result<()> {
    let status = run_as_child(command)?;
    if let Err(error) = summarise(store, roots) {
        eprintln!("narfs: there is no summary: {error:#}");
    }
    std::process::exit(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)))
}

fn run_as_child(mut command: Command) -> io::Result<ExitStatus> {
    let (held, (end, until_end)) = (Held::all()?, io::pipe()?);
    held.release_in(&mut command);
    let mut child = command.spawn().unwrap_or_else(|error| exit_unstarted(&command, &error));
    let process = Pid::from_child(&child);
    let waiter = std::thread::spawn(move || (child.wait(), drop(until_end)).0);
    pass_signals_on(&held, process, end)?;
    waiter.join().map_err(|_| io::Error::other("the wait for the command has failed"))?
}

fn summarise(store: &Store, roots: &[StorePath]) -> Result<()> {
    let status = match store.is_shared {
        true => store.link.send(Request::Costs)?,
        false => store.link.status()?.cache,
    };
    let fetched = status.costliest_fetches.iter().map(|fetch| &fetch.path);
    let mut batches = Request::batches(roots.iter().chain(fetched)).into_iter();
    let closure: ClosureSize =
        store.link.send(Request::Closure(batches.next().unwrap_or_default()))?;
    let is_whole = closure.is_whole && batches.next().is_none() && !roots.is_empty();
    let mut out = io::stderr().lock();
    writeln!(
        out,
        "narfs: fetched {}, {} downloaded; programs waited {:.2} s",
        counted(status.paths_fetched, "path"),
        // A mount of an earlier version has only the second figure.
        format_size(status.bytes_received.max(status.bytes_downloaded)),
        status.waiting_seconds
    )?;
    writeln!(out, "closure:  {}", ClosureSize { is_whole, ..closure })?;
    Ok(write_costs(&mut out, &status)?)
}
