//! An estimate of the round trip and the bandwidth of the link to a source.

use std::time::Duration;

/// A transfer shorter than this tells more of the round trip than of the bandwidth.
const MIN_MEASURED_LEN: u64 = 128 << 10;
/// Until it is measured: 100 Mbit/s.
const ASSUMED_BYTES_PER_SECOND: f64 = 12.5e6;

/// What a source's link has been measured to do.
#[derive(Debug, Clone, Copy, Default)]
pub struct Link {
    round_trip: Option<Duration>,
    bytes_per_second: Option<f64>,
}

impl Link {
    /// Notes how long a small answer took. Queues and new connections only add, so the lowest counts most.
    pub fn answered_in(&mut self, time: Duration) {
        self.round_trip =
            Some(self.round_trip.map_or(time, |known| time.min(known.mul_f64(1.002))));
    }

    /// Notes a transfer, timed from its request. Others share the link, so the highest counts most.
    pub fn carried(&mut self, len: u64, time: Duration) {
        if len >= MIN_MEASURED_LEN {
            let moving = time.saturating_sub(self.round_trip.unwrap_or_default()).max(time / 16);
            let rate = len as f64 / moving.as_secs_f64().max(1e-6);
            self.bytes_per_second =
                Some(self.bytes_per_second.map_or(rate, |known| rate.max(known * 0.98)));
        }
    }

    /// Whether requests cost so little that more of them at once would only crowd the processors.
    pub fn is_known_short(self) -> bool {
        self.round_trip.is_some_and(|time| time < Duration::from_millis(1))
    }

    /// Whether a round trip takes so long that it is worth some bytes on a guess.
    pub fn is_known_far(self) -> bool {
        self.round_trip() >= Duration::from_millis(15)
    }

    /// The round trip, or zero until it is measured.
    pub fn round_trip(self) -> Duration {
        self.round_trip.unwrap_or_default()
    }

    /// How long `bytes` take to arrive, but at most an hour.
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_secs_f64((bytes as f64 / self.rate()).min(3600.0))
    }

    /// The bytes that could arrive in the time that one more request costs.
    pub fn round_trip_bytes(self) -> u64 {
        (self.round_trip().as_secs_f64() * self.rate()) as u64
    }

    fn rate(self) -> f64 {
        self.bytes_per_second.unwrap_or(ASSUMED_BYTES_PER_SECOND)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queueing_and_sharing_hardly_move_the_estimate() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (round_trip, rate) =
                (Duration::from_millis(rng.u64(5..200)), rng.u64(1..200) << 20);
            let mut link = Link::default();
            for step in 0..50 {
                let delay = if step % 5 == 0 { 1.0 } else { 1.0 + 3.0 * rng.f64() };
                link.answered_in(round_trip.mul_f64(delay));
                link.carried(rate, round_trip + Duration::from_secs_f64(delay));
            }
            let error = link.round_trip_bytes() as f64 / (round_trip.as_secs_f64() * rate as f64);
            assert!((0.9..1.1).contains(&error), "seed {seed}: {error}");
        }
    }
}
