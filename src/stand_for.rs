//! Standing for another process before the caller, who signals only this one.

use std::io;
use std::os::fd::AsFd;

use narfs_sys::signals::{Arrival, Held};
use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, Signal, getpid, getsid};

/// Passes signals on to `process`, until `end` can be read.
pub fn pass_signals_on(held: &Held, process: Pid, end: impl AsFd) -> io::Result<()> {
    loop {
        let mut watched =
            [PollFd::new(&end, PollFlags::IN), PollFd::new(&held.descriptor, PollFlags::IN)];
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, None))?;
        if !watched[0].revents().is_empty() {
            return Ok(());
        }
        let arrival = held.next()?;
        if !has_reached_both(&arrival) {
            arrival.pass_to(process);
        }
    }
}

/// A terminal signals its whole foreground group, but tells only the session's leader of a hang-up.
fn has_reached_both(arrival: &Arrival) -> bool {
    match Signal::from_named_raw(arrival.signal).filter(|_| arrival.is_from_kernel) {
        Some(Signal::INT | Signal::QUIT | Signal::WINCH) => true,
        Some(Signal::HUP) => getsid(None) != Ok(getpid()),
        _ => false,
    }
}
