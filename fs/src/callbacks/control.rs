//! The ioctls on the root, by which other processes talk to the session.

use std::collections::HashMap;

use fuser::{Errno, ReplyIoctl};
use narfs_sys::STATUS_LEN;
use parking_lot::Mutex;

use super::clients::Call;
use super::waits::Wait;

pub struct StatusPages {
    make: Box<dyn Fn() -> Vec<u8> + Send + Sync>,
    /// The rest of a long status, by the thread that is reading it.
    rests: Mutex<HashMap<u32, Vec<u8>>>,
}

impl StatusPages {
    pub fn new(make: Box<dyn Fn() -> Vec<u8> + Send + Sync>) -> Self {
        Self { make, rests: Mutex::default() }
    }

    /// Blocks.
    pub fn send(&self, reader: u32, page: u8, reply: ReplyIoctl) {
        let rest = self.rests.lock().remove(&reader).filter(|_| page > 0);
        let mut status = rest.unwrap_or_else(&self.make);
        if status.len() >= STATUS_LEN {
            self.rests.lock().insert(reader, status.split_off(STATUS_LEN));
        }
        reply.ioctl(status.len() as i32, &status);
    }
}

pub async fn answer_request(call: Call, page: Vec<u8>, reply: ReplyIoctl) {
    let Some(handler) = &call.client.requests else { return reply.error(Errno::ENOTTY) };
    let request = page.split(|&byte| byte == 0).next().unwrap_or_default();
    let (wait, answer) = (Wait::begin(&call, None), handler(request));
    let answer = call.caller.waits_for_lookup(async { Ok(answer.await) }).await;
    drop(wait);
    match answer {
        Ok(answer) => {
            let sent = &answer[..answer.len().min(STATUS_LEN)];
            reply.ioctl(sent.len() as i32, sent);
        }
        Err(errno) => reply.error(errno),
    }
}
