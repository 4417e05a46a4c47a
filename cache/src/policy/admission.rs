//! Which request may start, and which may take more memory.
//!
//! The oldest request of each source in each lane is never held up. So one can always run, and
//! requests that wait for memory while they hold some cannot wait for each other for ever.

/// The queue that a request is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// A caller waits for it, or is about to.
    Foreground,
    /// Nobody waits for it.
    Background,
    /// It hardly moves, and so must not take a place from the others.
    Slow,
}

/// What a request takes, running or waiting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Load {
    /// A later request has a higher number.
    pub id: u64,
    pub source: usize,
    pub lane: Lane,
    /// The memory that it has been granted, or that it needs in order to start.
    pub bytes: u64,
    /// Whether its answer has arrived, so that it holds memory but no place.
    pub has_arrived: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub requests: usize,
    pub bytes: u64,
    pub sources: usize,
}

impl Load {
    fn is_like(&self, other: &Self) -> bool {
        self.source == other.source && self.lane == other.lane
    }
}

impl Limits {
    pub fn may_start(&self, running: &[Load], load: &Load) -> bool {
        if !running.iter().any(|other| other.is_like(load)) {
            return true;
        }
        // The other half is left for the decoders of those that have started.
        let fits = load.bytes == 0 || granted(running).saturating_add(load.bytes) <= self.bytes / 2;
        fits && self.has_place(running, load)
    }

    /// Whether the load's lane has room for it, memory aside.
    pub fn has_place(&self, running: &[Load], load: &Load) -> bool {
        let count = |counts: &dyn Fn(&Load) -> bool| {
            running.iter().filter(|it| !it.has_arrived && counts(it)).count()
        };
        let is_lane_open = load.lane == Lane::Foreground
            || count(&|other| other.lane == load.lane) < self.requests / 2;
        if load.lane == Lane::Slow {
            return is_lane_open;
        }
        let for_one_source = if self.sources > 1 { self.requests * 3 / 4 } else { self.requests };
        is_lane_open
            && count(&|other| other.lane != Lane::Slow) < self.requests
            && count(&|other| other.lane != Lane::Slow && other.source == load.source)
                < for_one_source
    }

    pub fn may_grow(&self, running: &[Load], load: &Load, bytes: u64) -> bool {
        granted(running).saturating_add(bytes) <= self.bytes
            || !running.iter().any(|other| other.is_like(load) && other.id < load.id)
    }
}

fn granted(running: &[Load]) -> u64 {
    running.iter().fold(0, |sum, load| sum.saturating_add(load.bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LANES: [Lane; 3] = [Lane::Foreground, Lane::Background, Lane::Slow];

    /// Runs loads that each start, grow once and end, in a random order of steps.
    #[test]
    fn every_download_ends_and_the_budget_is_overrun_only_by_the_oldest_of_a_kind() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let limits = Limits {
                requests: rng.usize(2..12),
                bytes: rng.u64(..400),
                sources: rng.usize(1..3),
            };
            let (lanes, largest_start, largest_growth) = (rng.usize(1..=3), 10, 100);
            let new = |id| {
                let (source, lane) = (rng.usize(..limits.sources), LANES[rng.usize(..lanes)]);
                Load { id, source, lane, bytes: rng.u64(..=largest_start), has_arrived: false }
            };
            let mut waiting = Vec::from_iter((0..60).map(new));
            let (mut running, mut grown) = (Vec::<Load>::new(), Vec::new());
            while !waiting.is_empty() || !running.is_empty() {
                let growth = |load: &Load| (load.id * 37 + seed) % (largest_growth + 1);
                let can_step = |load: &Load| {
                    grown.contains(&load.id) || limits.may_grow(&running, load, growth(load))
                };
                let starter = waiting.iter().position(|load| limits.may_start(&running, load));
                let stepper = rng
                    .choice(Vec::from_iter((0..running.len()).filter(|&n| can_step(&running[n]))));
                match (starter, stepper) {
                    (None, None) => panic!("seed {seed}: nothing can move"),
                    (Some(n), _) if stepper.is_none() || rng.u8(..4) > 0 => {
                        running.push(waiting.remove(n))
                    }
                    (_, Some(n)) if grown.contains(&running[n].id) => _ = running.remove(n),
                    (_, stepper) => {
                        let load = &mut running[stepper.unwrap()];
                        load.bytes += growth(load);
                        grown.push(load.id);
                    }
                }
                let kinds = limits.sources * lanes;
                let overrun = kinds as u64 * (largest_start + largest_growth);
                assert!(granted(&running) <= limits.bytes + overrun, "seed {seed}");
                assert!(running.len() <= limits.requests * 3 / 2 + kinds, "seed {seed}");
            }
        }
    }

    #[test]
    fn no_source_and_no_lane_takes_every_place() {
        let limits = Limits { requests: 16, bytes: u64::MAX, sources: 2 };
        for lane in LANES {
            let mut running = Vec::new();
            let load = |source, lane| Load { id: 0, source, lane, bytes: 0, has_arrived: false };
            while limits.may_start(&running, &load(0, lane)) {
                running.push(load(0, lane));
            }
            let mut others = 0;
            while limits.may_start(&running, &load(1, Lane::Foreground)) {
                running.push(load(1, Lane::Foreground));
                others += 1;
            }
            assert!(others >= 4, "{lane:?} left {others} places");
        }
    }
}
