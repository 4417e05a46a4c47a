//! The ioctls on the root, by which other processes talk to the session.

use std::num::NonZeroUsize;

use fuser::{Errno, ReplyIoctl};
use lru::LruCache;
use narfs_sys::STATUS_LEN;
use parking_lot::Mutex;

use super::clients::Call;
use super::waits::Wait;

/// A reader may die before its last page.
const READERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

pub struct StatusPages {
    make: Box<dyn Fn() -> Vec<u8> + Send + Sync>,
    /// The rest of a long status, by the thread that is reading it.
    rests: Mutex<LruCache<u32, Vec<u8>>>,
}

impl StatusPages {
    pub fn new(make: Box<dyn Fn() -> Vec<u8> + Send + Sync>) -> Self {
        Self { make, rests: LruCache::sparse(READERS).into() }
    }

    /// Blocks.
    pub fn send(&self, reader: u32, page: u8, reply: ReplyIoctl) {
        let rest = self.rests.lock().pop(&reader);
        let Some(mut status) = (if page == 0 { Some((self.make)()) } else { rest }) else {
            return reply.error(Errno::EAGAIN);
        };
        if status.len() >= STATUS_LEN {
            self.rests.lock().put(reader, status.split_off(STATUS_LEN));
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
