//! Which more bytes of a published path to ask for. Every miss costs a round trip, and so is worth a
//! number of bytes.

use std::ops::Range;

use lru::LruCache;
use narfs_cache::View;
use narfs_cache::internal::{Link, Need, Priority, Runs};
use narfs_types::StorePathHash;

use crate::Event;
use crate::predictor::{News, Predictor, Program, Step, guess, memory};

/// The cache fetches whole frames, which usually hold this much.
const FRAME_LEN: u64 = 256 << 10;
/// One look into a large file should stay cheap, however fast the link.
const FIRST_WINDOW: u64 = 512 << 10;
/// Read-ahead grows to this many round trips' worth, and on any link to `LEAST_TOP_WINDOW`.
const TOP_WINDOW_ROUND_TRIPS: u64 = 16;
const LEAST_TOP_WINDOW: u64 = 4 << 20;
/// Programs and libraries are read all over, so the rest of a file is worth more than other bytes.
const FILE_FACTOR: u64 = 4;
/// The misses of a program that is run cost about this many round trips.
const MISSES_OF_A_PROGRAM: u64 = 12;

pub struct ReadAhead(LruCache<StorePathHash, History>);

/// How one path has been read so far. All lengths are those in the NAR.
#[derive(Default)]
struct History {
    asked: Runs,
    misses: u64,
    /// The start of the file of the last miss, and how often that file has missed.
    file_misses: (u64, u64),
    /// What the last miss asked for.
    last: Range<u64>,
    /// The misses in a row that each began where the one before had ended.
    streak: u32,
}

impl Default for ReadAhead {
    fn default() -> Self {
        Self(memory())
    }
}

impl Predictor for ReadAhead {
    fn on(&mut self, news: &News, link: Link) -> Vec<Step> {
        let (view, node, range, priority) = match news {
            News::Event(Event::Miss { view, node, range }) => {
                (view, *node, Some(range), Priority::Likely)
            }
            News::Loading(Program { view, node, priority }) => (view, *node, None, *priority),
            _ => return Vec::new(),
        };
        let (Some(worth), Some(file)) =
            (worth_of_a_round_trip(view, link), view.place_of(node, 0..u64::MAX))
        else {
            return Vec::new();
        };
        let info = view.info();
        let history = self.0.get_or_insert_mut(info.path.hash(), History::default);
        let ranges = match range {
            Some(range) => history.after_miss(in_frames(range.clone()), file, info.nar_size, worth),
            None => history.before_load(file, worth),
        };
        // A source that has no frames after all must not send its whole NAR in their place.
        let max_bytes = ranges.iter().map(|it| it.end - it.start + 2 * FRAME_LEN).sum();
        let step = (!ranges.is_empty())
            .then(|| guess(&info.path, Need::Bytes(ranges), priority, max_bytes));
        step.into_iter().collect()
    }
}

/// The bytes of the NAR that could arrive in the time that one more request costs.
fn worth_of_a_round_trip(view: &View, link: Link) -> Option<u64> {
    let expansion = view.info().nar_size as f64 / view.size_in_frames()?.max(1) as f64;
    Some((link.round_trip_bytes() as f64 * expansion) as u64)
}

fn in_frames(range: Range<u64>) -> Range<u64> {
    range.start - range.start % FRAME_LEN..range.end.next_multiple_of(FRAME_LEN)
}

impl History {
    fn lacking(&self, range: Range<u64>) -> u64 {
        self.asked.missing(range).iter().map(|gap| gap.end - gap.start).sum()
    }

    fn before_load(&mut self, file: Range<u64>, worth: u64) -> Vec<Range<u64>> {
        let is_cheap = self.lacking(file.clone()) <= worth.saturating_mul(MISSES_OF_A_PROGRAM);
        if is_cheap { self.asked.insert(in_frames(file)) } else { Vec::new() }
    }

    /// What to ask for beside `missed`, of which nothing has been asked for before.
    fn after_miss(
        &mut self,
        missed: Range<u64>,
        file: Range<u64>,
        nar_size: u64,
        worth: u64,
    ) -> Vec<Range<u64>> {
        let is_new = !self.asked.insert(missed.clone()).is_empty();
        // A steady reader who has reached the last request gets the next before that one ends.
        if !is_new && (self.streak < 2 || !self.last.contains(&missed.start)) {
            return Vec::new();
        }
        let continues =
            self.misses > 0 && (self.last.start..=self.last.end).contains(&missed.start);
        self.streak = if continues { self.streak + 1 } else { 0 };
        self.misses += 1;
        let earlier_in_file = if self.file_misses.0 == file.start { self.file_misses.1 } else { 0 };
        self.file_misses = (file.start, earlier_in_file + 1);

        // A round trip's worth arrives while the link would otherwise stand idle.
        let base = worth.min(FIRST_WINDOW << (self.misses - 1).min(16));
        let top = worth.saturating_mul(TOP_WINDOW_ROUND_TRIPS).max(LEAST_TOP_WINDOW);
        let window = match self.streak.saturating_sub(1).min(16) {
            0 => base,
            growth => (base.max(FRAME_LEN) << growth).min(top),
        };
        let start = if is_new { missed.end } else { self.last.end };
        let end = (start + window - window % FRAME_LEN).min(nar_size.next_multiple_of(FRAME_LEN));
        self.last = if is_new { missed.start } else { start }..end;

        // Once the misses have cost as much as the rest would, it is cheaper to fetch the rest.
        let rest = if self.lacking(0..nar_size) <= worth.saturating_mul(self.misses) {
            0..nar_size
        } else if self.lacking(file.clone())
            <= worth.saturating_mul(FILE_FACTOR * self.file_misses.1)
        {
            file
        } else {
            missed.clone()
        };
        // What follows the miss comes first, since it is the likeliest to be read next.
        let rest = in_frames(rest);
        let ahead = self.asked.insert(missed.end..end.max(rest.end));
        [ahead, self.asked.insert(rest)].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The frames that each miss brings, when these frames of one file are read and each request
    /// arrives at once.
    fn requests_for(frames: u64, reads: impl IntoIterator<Item = u64>, worth: u64) -> Vec<u64> {
        let (mut history, mut present, len) =
            (History::default(), Runs::default(), frames * FRAME_LEN);
        let miss = |frame: u64| {
            let missed = present.insert(frame * FRAME_LEN..(frame + 1) * FRAME_LEN).pop()?;
            let ahead = history.after_miss(missed, 0..len, len, worth);
            for range in &ahead {
                assert_eq!(
                    present.insert(range.clone()),
                    std::slice::from_ref(range),
                    "it is asked for twice"
                );
            }
            Some(1 + ahead.iter().map(|it| (it.end - it.start) / FRAME_LEN).sum::<u64>())
        };
        reads.into_iter().filter_map(miss).collect()
    }

    #[test]
    fn random_reads_fetch_no_frame_twice_and_waste_a_bounded_number_of_bytes() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let reads = Vec::from_iter((0..rng.usize(1..20)).map(|_| rng.u64(..4000)));
            let worth = rng.u64(..2 << 20);
            let fetched = requests_for(4000, reads.clone(), worth).iter().sum::<u64>() * FRAME_LEN;
            assert!(fetched <= reads.len() as u64 * (worth + 2 * FRAME_LEN), "seed {seed}");
        }
    }

    #[test]
    fn read_ahead_grows_while_a_file_is_read_in_order() {
        assert_eq!(requests_for(1024, 0..1024, 0)[..7], [1, 1, 3, 5, 9, 17, 17]);
    }

    #[test]
    fn the_rest_is_fetched_once_the_misses_have_cost_as_much() {
        assert_eq!(requests_for(64, [10], 64 * FRAME_LEN), [64]);
    }
}
