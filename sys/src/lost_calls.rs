//! Noticing that a signal has taken a stopped call back.
//!
//! The kernel tells a listener of no such call. But it numbers all calls in order, so one that was
//! never received leaves a gap. Before Linux 5.19, one that has been received can be lost too.

use std::collections::HashMap;

/// Counts the signs of lost calls. With several receiving threads, some of the signs are false.
#[derive(Debug, Default)]
pub struct LostCalls {
    count: u64,
    last_id: Option<u64>,
    /// The call that each thread is waiting in.
    unanswered: HashMap<u32, u64>,
}

impl LostCalls {
    /// Notes a call, and returns the count up to it.
    pub fn received(&mut self, thread: u32, id: u64) -> u64 {
        let follows_a_gap = self.last_id.replace(id).is_some_and(|last| last.wrapping_add(1) != id);
        let has_left_a_call = self.unanswered.insert(thread, id).is_some();
        self.count += u64::from(follows_a_gap || has_left_a_call);
        self.count
    }

    /// Notes an answer, and whether its caller was still waiting.
    pub fn answered(&mut self, thread: u32, id: u64, was_taken: bool) {
        if self.unanswered.get(&thread) == Some(&id) {
            self.unanswered.remove(&thread);
            self.count += u64::from(!was_taken);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_a_refused_answer_and_a_call_that_was_left_each_count_once() {
        let mut lost = LostCalls::default();
        assert_eq!([lost.received(1, u64::MAX), lost.received(2, 0)], [0, 0]);
        lost.answered(1, u64::MAX, true);
        assert_eq!(lost.received(1, 2), 1);
        lost.answered(1, 2, false);
        assert_eq!(lost.received(1, 3), 2);
        assert_eq!(lost.received(2, 4), 3);
        [(2, 0, false), (1, 3, true), (2, 4, true)]
            .into_iter()
            .for_each(|(thread, id, was_taken)| lost.answered(thread, id, was_taken));
        assert!(lost.unanswered.is_empty());
        assert_eq!(lost.received(1, 5), 3);
    }
}
