//! The ioctls on the root, by which other processes talk to the session.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{Errno, ReplyIoctl};
use narfs_sys::STATUS_LEN;
use parking_lot::Mutex;

use super::InodeTree;
use super::interrupts::Caller;

/// The rest of a long status, by the thread that is reading it.
pub type StatusPages = Mutex<HashMap<u32, Vec<u8>>>;

/// Blocks.
pub fn send_status(
    tree: &InodeTree,
    pages: &StatusPages,
    reader: u32,
    page: u8,
    reply: ReplyIoctl,
) {
    let rest = pages.lock().remove(&reader).filter(|_| page > 0);
    let mut status = rest.unwrap_or_else(&tree.options.status);
    if status.len() >= STATUS_LEN {
        pages.lock().insert(reader, status.split_off(STATUS_LEN));
    }
    reply.ioctl(status.len() as i32, &status);
}

pub async fn answer_request(
    tree: Arc<InodeTree>,
    caller: Caller,
    page: Vec<u8>,
    reply: ReplyIoctl,
) {
    let Some(handler) = &tree.options.requests else { return reply.error(Errno::ENOTTY) };
    let request = page.split(|&byte| byte == 0).next().unwrap_or_default();
    let (wait, answer) = (tree.begin_wait(None), handler(request));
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
