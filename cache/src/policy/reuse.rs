//! When to try an earlier build in place of a download.

use std::time::Duration;

use super::link::Link;

/// About how fast an earlier build is read, rewritten and hashed.
const CHECKED_BYTES_PER_SECOND: f64 = 800e6;
/// A try is always made if, when it fails, it adds less than this share to the download's time.
const TOLERATED_DELAY: f64 = 0.07;
/// After this many failures in a row, only one in so many of the dearer tries is still made.
const PATIENCE: u32 = 2;
const RETRY_EVERY: u32 = 8;

/// How the tries of this process have gone.
#[derive(Debug, Clone, Copy, Default)]
pub struct ReuseRecord {
    failures_in_a_row: u32,
    chances: u32,
}

impl ReuseRecord {
    pub fn is_worth_a_try(&mut self, link: Link, nar_size: u64, download_size: u64) -> bool {
        let check = Duration::from_secs_f64((nar_size as f64 / CHECKED_BYTES_PER_SECOND).min(1e6));
        let download = link.round_trip() + link.time_for(download_size);
        self.chances = self.chances.wrapping_add(1);
        check <= download.mul_f64(TOLERATED_DELAY)
            || self.failures_in_a_row < PATIENCE
            || self.chances.is_multiple_of(RETRY_EVERY)
    }

    pub fn note(&mut self, was_right: bool) {
        self.failures_in_a_row =
            if was_right { 0 } else { self.failures_in_a_row.saturating_add(1) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_a_fast_link_tries_grow_rare_while_they_fail() {
        let (mut record, slow, mut fast) =
            (ReuseRecord::default(), Link::default(), Link::default());
        fast.carried(125 << 20, Duration::from_secs(1));
        let tries = |record: &mut ReuseRecord, link| {
            (0..40).filter(|_| record.is_worth_a_try(link, 90 << 20, 30 << 20)).count()
        };
        assert_eq!(tries(&mut record, fast), 40);
        (0..2).for_each(|_| record.note(false));
        assert_eq!([slow, fast].map(|link| tries(&mut record, link)), [40, 5]);
        record.note(true);
        assert_eq!(tries(&mut record, fast), 40);
    }
}
