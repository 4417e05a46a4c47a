//! The ioctls on the root, by which other processes talk to the session.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{Errno, ReplyIoctl};
use narfs_sys::STATUS_LEN;
use parking_lot::Mutex;

use super::Served;
use super::interrupts::Caller;
use super::waits::Wait;

/// The rest of a long status, by the thread that is reading it.
pub type StatusPages = Mutex<HashMap<u32, Vec<u8>>>;

/// Blocks.
pub fn send_status(served: &Served, reader: u32, page: u8, reply: ReplyIoctl) {
    let pages = &served.status_pages;
    let rest = pages.lock().remove(&reader).filter(|_| page > 0);
    let mut status = rest.unwrap_or_else(&served.status);
    if status.len() >= STATUS_LEN {
        pages.lock().insert(reader, status.split_off(STATUS_LEN));
    }
    reply.ioctl(status.len() as i32, &status);
}

pub async fn answer_request(served: Arc<Served>, caller: Caller, page: Vec<u8>, reply: ReplyIoctl) {
    let Some(handler) = &served.requests else { return reply.error(Errno::ENOTTY) };
    let request = page.split(|&byte| byte == 0).next().unwrap_or_default();
    let (wait, answer) = (Wait::begin(&served, None), handler(request));
    let answer = caller.waits_for_lookup(async { Ok(answer.await) }).await;
    drop(wait);
    match answer {
        Ok(answer) => {
            let sent = &answer[..answer.len().min(STATUS_LEN)];
            reply.ioctl(sent.len() as i32, sent);
        }
        Err(errno) => reply.error(errno),
    }
}
