//! What to evict, and for how long a path counts as in use.

use std::time::{Duration, Instant, SystemTime};

/// A path is in use for at least this long after a program last asked for it.
pub const MIN_GRACE: Duration = Duration::from_secs(5);
pub const MAX_GRACE: Duration = Duration::from_secs(600);
/// The clocks of machines that share a folder may differ by this much.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// How much speaks for keeping an entry. Lower ranks are evicted first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// It was fetched on a guess, and nobody has asked for it.
    Guessed,
    /// No mount's kernel holds it.
    Unused,
    /// Some mount's kernel holds it, so a program may be using it unseen.
    Held,
    /// It is held, and was needed again after an eviction.
    Refetched,
    /// This process is filling the folder with it. It goes only if all such paths do not fit.
    Reserved,
    /// A program is reading it, or another process has reserved it.
    /// It goes only if the disk is full.
    InUse,
    /// It never goes.
    Pinned,
}

/// An entry, as far as eviction needs to know it.
#[derive(Debug, Clone, Copy)]
pub struct Candidate<Key> {
    pub key: Key,
    pub bytes: u64,
    pub used_at: SystemTime,
    pub rank: Rank,
}

/// The entries to remove so that at most `target` bytes are left, with none above `highest`.
pub fn victims<Key>(
    mut entries: Vec<Candidate<Key>>,
    target: u64,
    highest: Rank,
    now: SystemTime,
) -> Vec<Candidate<Key>> {
    let mut total: u64 = entries.iter().map(|entry| entry.bytes).sum();
    entries.retain(|entry| entry.rank <= highest);
    // A date in the future tells nothing of use, and a real use replaces it.
    let known_use = |time: SystemTime| (time <= now + CLOCK_TOLERANCE).then_some(time);
    entries.sort_by_key(|entry| (entry.rank, known_use(entry.used_at)));
    let is_needed = |entry: &Candidate<Key>| {
        let before = total;
        total -= entry.bytes;
        before > target
    };
    entries.into_iter().take_while(is_needed).collect()
}

/// The size to shrink to. Going below the bound spreads the cost of a scan over many insertions.
pub fn target(total: u64, bound: u64) -> u64 {
    if total > bound { bound - bound / 10 } else { bound }
}

/// What this process has seen of the use of one path.
#[derive(Debug, Clone, Copy)]
pub struct Use {
    at: Instant,
    grace: Duration,
    is_evicted: bool,
    was_refetched: bool,
}

impl Use {
    pub fn new(now: Instant) -> Self {
        Self { at: now, grace: MIN_GRACE, is_evicted: false, was_refetched: false }
    }

    /// Notes a further use. After an eviction, the grace grows to outlast such a gap next time.
    pub fn again(&mut self, now: Instant) {
        if std::mem::take(&mut self.is_evicted) {
            self.grace = (2 * now.duration_since(self.at)).clamp(self.grace, MAX_GRACE);
            self.was_refetched = true;
        }
        self.at = now;
    }

    pub fn evicted(&mut self) {
        self.is_evicted = true;
    }

    pub fn grace_ends_at(&self) -> Instant {
        self.at + self.grace
    }

    /// A path that was read to its end is done with, unless it has proved otherwise before.
    pub fn rank(&self, is_held: bool, is_read_through: bool, now: Instant) -> Rank {
        if now < self.grace_ends_at() && (self.was_refetched || !is_read_through) {
            return Rank::InUse;
        }
        match (is_held, self.was_refetched) {
            (false, _) => Rank::Unused,
            (true, false) => Rank::Held,
            (true, true) => Rank::Refetched,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RANKS: [Rank; 5] = [Rank::Unused, Rank::Held, Rank::Refetched, Rank::InUse, Rank::Pinned];

    #[test]
    fn the_victims_are_those_of_a_model_that_removes_one_at_a_time() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (now, target, highest) = (1000, rng.u64(..1500), RANKS[rng.usize(..4)]);
            let mut model = Vec::from_iter(
                (0..rng.usize(..30))
                    .map(|key| (key, rng.u64(1..100), rng.u64(1..1300), RANKS[rng.usize(..5)])),
            );
            let entries = model.iter().map(|&(key, bytes, time, rank)| Candidate {
                key,
                bytes,
                used_at: at(time),
                rank,
            });
            let chosen = victims(entries.collect(), target, highest, at(now));

            let mut expected = Vec::new();
            while model.iter().map(|entry| entry.1).sum::<u64>() > target {
                let allowed = model.iter().filter(|entry| entry.3 <= highest);
                let age = |time| if time > now + 60 { 0 } else { time };
                let Some(&(key, ..)) = allowed.min_by_key(|entry| (entry.3, age(entry.2))) else {
                    break;
                };
                model.retain(|entry| entry.0 != key);
                expected.push(key);
            }
            assert_eq!(Vec::from_iter(chosen.iter().map(|it| it.key)), expected, "seed {seed}");
        }
    }

    /// Paths are read in turns, with a bound that holds only one of them.
    #[test]
    fn paths_that_are_read_in_turns_are_fetched_at_most_twice_each() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (count, turn) = (rng.usize(2..6), Duration::from_millis(rng.u64(1..100_000)));
            let (mut now, mut fetches) = (Instant::now(), 0);
            let (mut uses, mut is_cached) = (vec![Use::new(now); count], vec![false; count]);
            for path in (0..count).cycle().take(200) {
                now += turn;
                uses[path].again(now);
                fetches += usize::from(!std::mem::replace(&mut is_cached[path], true));
                for other in (0..count).filter(|&other| other != path) {
                    if is_cached[other] && uses[other].rank(true, false, now) < Rank::InUse {
                        is_cached[other] = false;
                        uses[other].evicted();
                    }
                }
            }
            assert!(fetches <= 2 * count, "seed {seed}: {fetches} fetches of {count} paths");
        }
    }

    #[test]
    fn a_path_stops_being_in_use_when_it_is_read_through_or_left_alone() {
        let now = Instant::now();
        let used = Use::new(now);
        assert_eq!(used.rank(true, false, now), Rank::InUse);
        assert_eq!(used.rank(true, true, now), Rank::Held);
        assert_eq!(used.rank(false, false, now + MIN_GRACE), Rank::Unused);
    }
}
