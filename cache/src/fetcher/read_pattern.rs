use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::Entry;
use crate::policy::link::Link;

const REMEMBERED: usize = 4;
/// One exception is allowed, since some paths hold only links.
const READ_THROUGH: usize = 3;

/// While whole paths are being read, bytes ahead are this many times as likely to be of use.
const WHOLE_PATHS_FACTOR: u64 = 8;

/// Whether programs are reading whole paths, as a copy or a search does, or only parts of them.
#[derive(Default)]
pub struct ReadPattern {
    latest: Mutex<VecDeque<Weak<Entry>>>,
}

impl ReadPattern {
    /// Notes a path that was fetched because a program touched it.
    pub fn note(&self, entry: &Arc<Entry>) {
        let mut latest = self.latest.lock();
        latest.push_front(Arc::downgrade(entry));
        // The newest has had no time to be read.
        latest.truncate(REMEMBERED + 1);
    }

    /// Whether the latest paths were read to the end, so that the next one likely will be.
    pub fn is_for_whole_paths(&self) -> bool {
        let latest = self.latest.lock();
        latest.iter().filter_map(Weak::upgrade).filter(|entry| entry.is_mostly_read()).count()
            >= READ_THROUGH
    }

    /// How many bytes are worth fetching on a guess, to spare one request over `link`.
    pub fn worth_of_a_round_trip(&self, link: Link) -> u64 {
        let factor = if self.is_for_whole_paths() { WHOLE_PATHS_FACTOR } else { 1 };
        link.round_trip_bytes().saturating_mul(factor)
    }
}
