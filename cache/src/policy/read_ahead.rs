//! Which frames to ask for. Every miss costs a round trip, and so is worth a number of bytes.

use std::collections::BTreeMap;
use std::ops::Range;

use narfs_store_client::FrameTable;

/// One look into a large file should stay cheap, however fast the link.
const FIRST_WINDOW: u64 = 512 << 10;
/// Read-ahead grows to this many round trips' worth, and on any link to `LEAST_TOP_WINDOW`.
const TOP_WINDOW_ROUND_TRIPS: u64 = 16;
const LEAST_TOP_WINDOW: u64 = 4 << 20;

/// Programs and libraries are read all over, so the rest of a file is worth more than other bytes.
const FILE_FACTOR: u64 = 4;

/// How one entry has been read so far.
#[derive(Debug, Default)]
pub struct ReadHistory {
    /// How many misses are likely in all, if the entry holds a program that is being run.
    pub expected_misses: u64,
    misses: u64,
    /// By the file's first frame.
    misses_by_file: BTreeMap<usize, u64>,
    /// The frames that the last miss asked for.
    last: Range<usize>,
    /// The misses in a row that each began where the one before had ended.
    streak: u32,
}

/// The state of an entry's frames when a read misses.
pub struct Plan<'a> {
    pub table: &'a FrameTable,
    /// For each frame, whether it is neither there nor on its way.
    pub is_open: &'a [bool],
    /// The frames that it needs and that are not there. Never empty.
    pub missing: &'a [usize],
}

impl Plan<'_> {
    fn cost(&self, frame: usize) -> u64 {
        let Range { start, end } = self.table.file_range(frame..frame + 1);
        end - start
    }

    /// Those of `frames` that are still to be asked for, if they take at most `allowance` bytes.
    fn if_within(&self, frames: Range<usize>, mut allowance: u64) -> Option<Vec<usize>> {
        let affordable = |frame| {
            allowance = allowance.checked_sub(self.cost(frame))?;
            Some(frame)
        };
        frames.filter(|&frame| self.is_open[frame]).map(affordable).collect()
    }

    /// Merges neighbours into one request, but starts one at the first missing frame, which must
    /// not wait behind those before it.
    pub fn requests(&self, mut wanted: Vec<usize>) -> Vec<Range<usize>> {
        wanted.retain(|&frame| self.is_open[frame]);
        wanted.sort_by_key(|&frame| (frame < self.missing[0], frame));
        wanted.dedup();
        wanted.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len()).collect()
    }
}

impl ReadHistory {
    /// The missing frames, and those that are worth asking for with them.
    /// `file` is the frames of the file that is being read.
    pub fn with_read_ahead(
        &mut self,
        plan: &Plan<'_>,
        file: Range<usize>,
        round_trip_bytes: u64,
    ) -> Vec<usize> {
        let first = plan.missing[0];
        let is_new_miss = plan.missing.iter().any(|&frame| plan.is_open[frame]);
        // A steady reader who has reached the last request gets the next before that one ends.
        if !is_new_miss && (self.streak < 2 || !self.last.contains(&first)) {
            return Vec::new();
        }
        let continues = self.misses > 0 && (self.last.start..=self.last.end).contains(&first);
        self.streak = if continues { self.streak + 1 } else { 0 };
        self.misses += 1;
        let misses_in_file =
            *self.misses_by_file.entry(file.start).and_modify(|count| *count += 1).or_insert(1);

        // Once the misses have cost as much as the rest would, it is cheaper to fetch the rest.
        let all = 0..plan.table.count();
        if let Some(rest) = plan.if_within(
            all.clone(),
            round_trip_bytes.saturating_mul(self.misses.max(self.expected_misses)),
        ) {
            return rest;
        }
        let for_file = round_trip_bytes.saturating_mul(FILE_FACTOR * misses_in_file);
        let mut wanted = plan.if_within(file, for_file).unwrap_or_else(|| plan.missing.to_vec());

        // A round trip's worth arrives while the link would otherwise stand idle.
        let base = round_trip_bytes.min(FIRST_WINDOW << (self.misses - 1).min(16));
        let top = round_trip_bytes.saturating_mul(TOP_WINDOW_ROUND_TRIPS).max(LEAST_TOP_WINDOW);
        let growth = self.streak.saturating_sub(1).min(16);
        let mut window =
            if growth == 0 { base } else { (base.max(plan.cost(first)) << growth).min(top) };
        let start = if is_new_miss { first } else { self.last.end };
        self.last = start..start;
        for frame in start..all.end {
            let is_wanted = wanted.binary_search(&frame).is_ok();
            if !is_wanted && (window == 0 || (growth == 0 && !plan.is_open[frame])) {
                break;
            } else if plan.is_open[frame] && frame != first {
                window = window.saturating_sub(plan.cost(frame));
            }
            self.last.end = frame + 1;
        }
        wanted.extend(self.last.clone());
        wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME_LEN: u32 = 256 << 10;

    fn table(frame_sizes: impl ExactSizeIterator<Item = u32>) -> FrameTable {
        let nar_size = frame_sizes.len() as u64 * u64::from(FRAME_LEN);
        let rows = frame_sizes.flat_map(|size| size.to_le_bytes().into_iter().chain([0; 32]));
        let stored = Vec::from_iter(FRAME_LEN.to_le_bytes().into_iter().chain(rows));
        FrameTable::read(stored.as_slice(), nar_size).unwrap()
    }

    /// The requests that reading these frames of one large file makes, if each arrives at once.
    fn requests_for(
        table: &FrameTable,
        reads: &[usize],
        round_trip_bytes: u64,
    ) -> Vec<Range<usize>> {
        let (mut history, mut is_open) = (ReadHistory::default(), vec![true; table.count()]);
        let mut all = Vec::new();
        for &frame in reads {
            if is_open[frame] {
                let plan = Plan { table, is_open: &is_open, missing: &[frame] };
                let wanted = history.with_read_ahead(&plan, 0..table.count(), round_trip_bytes);
                let requests = plan.requests(wanted);
                assert_eq!(requests[0].start, frame, "the frame that is waited for comes first");
                for frame in requests.iter().cloned().flatten() {
                    assert!(
                        std::mem::take(&mut is_open[frame]),
                        "frame {frame} is asked for twice"
                    );
                }
                all.extend(requests);
            }
        }
        all
    }

    #[test]
    fn random_reads_fetch_no_frame_twice_and_waste_a_bounded_number_of_bytes() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let table = table((0..4000).map(|_| rng.u32(1000..FRAME_LEN)));
            let reads = Vec::from_iter((0..rng.usize(1..20)).map(|_| rng.usize(..4000)));
            let round_trip_bytes = rng.u64(..2 << 20);
            let requests = requests_for(&table, &reads, round_trip_bytes).into_iter();
            let bytes = requests.map(|it| table.file_range(it)).map(|it| it.end - it.start);
            let allowed = reads.len() as u64 * (round_trip_bytes + 2 * u64::from(FRAME_LEN));
            assert!(bytes.sum::<u64>() <= allowed, "seed {seed}");
        }
    }

    #[test]
    fn read_ahead_grows_while_a_file_is_read_in_order() {
        let table = table((0..1024).map(|_| FRAME_LEN));
        let requests = requests_for(&table, &Vec::from_iter(0..1024), 0);
        let lengths = Vec::from_iter(requests.iter().map(Range::len));
        assert_eq!(lengths[..7], [1, 1, 3, 5, 9, 17, 17]);
    }

    #[test]
    fn the_rest_is_fetched_once_the_misses_have_cost_as_much() {
        let table = table((0..64).map(|_| FRAME_LEN));
        let requests = requests_for(&table, &[10], 64 * u64::from(FRAME_LEN));
        assert_eq!(requests, [10..64, 0..10]);
    }
}
