//! Whether a download moves so little that another source should take it over.

use std::time::{Duration, Instant};

/// Even a modem carries more than this.
const MIN_BYTES_PER_SECOND: f64 = 4096.0;

/// Follows the count of a download's bytes.
#[derive(Debug, Clone, Copy)]
pub struct Pace {
    window: Duration,
    window_start: Instant,
    bytes_at_start: u64,
}

impl Pace {
    pub fn new(window: Duration, now: Instant, bytes: u64) -> Self {
        Self { window, window_start: now, bytes_at_start: bytes }
    }

    /// Takes the count so far, and says whether a whole window has passed with too few bytes.
    pub fn is_slow(&mut self, now: Instant, bytes: u64) -> bool {
        let enough = (self.window.as_secs_f64() * MIN_BYTES_PER_SECOND) as u64;
        // A count that has fallen belongs to a new attempt.
        if bytes.checked_sub(self.bytes_at_start).is_none_or(|moved| moved >= enough) {
            *self = Self::new(self.window, now, bytes);
            return false;
        }
        now.duration_since(self.window_start) >= self.window
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time at which a download is first found slow, if it is within ten windows.
    fn found_slow_after(window: u64, bytes_at: impl Fn(u64) -> u64) -> Option<u64> {
        let start = Instant::now();
        let mut pace = Pace::new(Duration::from_secs(window), start, 0);
        (1..10 * window)
            .find(|&time| pace.is_slow(start + Duration::from_secs(time), bytes_at(time)))
    }

    #[test]
    fn a_steady_download_is_slow_after_one_window_or_never() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let (window, rate) = (rng.u64(1..60), rng.u64(..10_000));
            let expected = (rate < 4096).then_some(window);
            assert_eq!(found_slow_after(window, |time| time * rate), expected, "{rate}");
        }
    }

    #[test]
    fn a_fast_start_does_not_excuse_a_later_drip() {
        assert_eq!(found_slow_after(30, |time| time.min(50) * 1_000_000 + time), Some(80));
    }
}
