//! When to try again. The caller passes the time in, so nothing here reads a clock or sleeps.

use std::time::{Duration, Instant};

const GROWTH: u32 = 4;

/// Pauses that grow fourfold with each failure in a row, up to a longest one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    /// Pauses from `first` up to `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest }
    }

    /// The pause after a failure that had `earlier` failures directly before it.
    pub fn pause(self, earlier: u32) -> Duration {
        self.first.saturating_mul(GROWTH.saturating_pow(earlier)).min(self.longest)
    }

    /// Every pause, in order and without end.
    pub fn pauses(self) -> impl Iterator<Item = Duration> + Send {
        (0..).map(move |earlier| self.pause(earlier))
    }
}

/// Remembers that something failed, for a time that a [`Backoff`] sets.
#[derive(Debug, Clone, Copy)]
pub struct Cooldown {
    backoff: Backoff,
    failures: u32,
    until: Option<Instant>,
}

impl Cooldown {
    /// A cooldown that has seen no failure.
    pub const fn new(backoff: Backoff) -> Self {
        Self { backoff, failures: 0, until: None }
    }

    /// Notes a failure. Requests that were under way together fail together, so a failure during
    /// a pause does not lengthen the next one.
    pub fn fail(&mut self, now: Instant) {
        if !self.is_active(now) {
            self.until = now.checked_add(self.backoff.pause(self.failures));
            self.failures = self.failures.saturating_add(1);
        }
    }

    /// Notes a success, which ends the pause and makes the next one the shortest.
    pub fn succeed(&mut self) {
        *self = Self::new(self.backoff);
    }

    /// Whether it is still too early to try again.
    pub fn is_active(&self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn pauses_grow_fourfold_and_stop_at_the_longest() {
        let backoff = Backoff::new(ms(100), ms(2000));
        assert_eq!(Vec::from_iter(backoff.pauses().take(5)), [100, 400, 1600, 2000, 2000].map(ms));
        assert_eq!(backoff.pause(u32::MAX), ms(2000));
    }

    #[test]
    fn a_cooldown_agrees_with_a_model() {
        let start = Instant::now();
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut cooldown = Cooldown::new(Backoff::new(ms(10), ms(500)));
            let (mut now, mut next_pause, mut until) = (0, 10, 0);
            for _ in 0..200 {
                now += rng.u64(..60);
                match rng.u8(..10) {
                    0 => {
                        cooldown.succeed();
                        (next_pause, until) = (10, 0);
                    }
                    1..6 => {
                        cooldown.fail(start + ms(now));
                        if now >= until {
                            (until, next_pause) = (now + next_pause, (next_pause * 4).min(500));
                        }
                    }
                    _ => {}
                }
                assert_eq!(cooldown.is_active(start + ms(now)), now < until, "seed {seed}");
            }
        }
    }
}
