//! With `--summary`, narfs stays as the command's parent, to print the summary once it has ended.

use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use narfs_config::format_size;
use narfs_types::StorePath;
use rustix::process::{Pid, Signal};
use tokio::signal::unix::{SignalKind, signal};

use super::command::exit_unstarted;
use super::store::Store;
use crate::commands::status::{counted, write_costs};
use crate::service::{ClosureSize, MountStatus, Request};

const FORWARDED: [Signal; 6] =
    [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2];

pub fn run_and_summarise(command: Command, store: &Store, roots: &[StorePath]) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let status = runtime.block_on(run_as_child(command))?;
    if let Err(error) = summarise(store, roots) {
        eprintln!("narfs: there is no summary: {error:#}");
    }
    std::process::exit(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)))
}

async fn run_as_child(command: Command) -> io::Result<ExitStatus> {
    let listen = |kind: Signal| {
        let mut arrivals = signal(SignalKind::from_raw(kind.as_raw()))?;
        io::Result::Ok(stream::poll_fn(move |cx| arrivals.poll_recv(cx)).map(move |()| kind))
    };
    // A handler would undo `nohup`, since only an ignored signal stays so in the command.
    let ignored = ignored_signals();
    let is_heeded = |kind: &Signal| ignored & 1 << (kind.as_raw() - 1) == 0;
    let mut signals = stream::select_all(FORWARDED.into_iter().filter(is_heeded).flat_map(listen));
    let mut command = tokio::process::Command::from(command);
    let mut child = command.spawn().unwrap_or_else(|it| exit_unstarted(command.as_std(), &it));
    loop {
        let kind = tokio::select! {
            status = child.wait() => return status,
            Some(kind) = signals.next() => kind,
        };
        // The keyboard's signals go to the whole foreground group, and so to the command too.
        let has_it_already = matches!(kind, Signal::INT | Signal::QUIT) && is_in_foreground();
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32))
            && !has_it_already
        {
            // The command may have ended meanwhile.
            let _ = rustix::process::kill_process(pid, kind);
        }
    }
}

/// One bit for each signal.
fn ignored_signals() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
}

fn is_in_foreground() -> bool {
    let terminal = std::fs::File::open("/dev/tty");
    terminal.is_ok_and(|it| rustix::termios::tcgetpgrp(it) == Ok(rustix::process::getpgrp()))
}

fn summarise(store: &Store, roots: &[StorePath]) -> Result<()> {
    let status = match store.is_shared {
        true => store.mount.send(Request::Costs)?,
        false => MountStatus::read(store.mount.point())?.cache,
    };
    let fetched = status.costliest_fetches.iter().map(|fetch| &fetch.path);
    let mut batches = Request::batches(roots.iter().chain(fetched)).into_iter();
    let closure: ClosureSize =
        store.mount.send(Request::Closure(batches.next().unwrap_or_default()))?;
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
