//! Which frames to ask for. Every miss costs a round trip, and so is worth a number of bytes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use narfs_store_client::FrameTable;

use super::run::Run;

/// One look into a large file should stay cheap, however fast the link.
const FIRST_WINDOW: u64 = 512 << 10;
/// Read-ahead grows to this many round trips' worth, and on any link to `LEAST_TOP_WINDOW`.
const TOP_WINDOW_ROUND_TRIPS: u64 = 16;
const LEAST_TOP_WINDOW: u64 = 4 << 20;

/// Programs and libraries are read all over, so the rest of a file is worth more than other bytes.
const FILE_FACTOR: u64 = 4;

/// The runs under way for one entry, and how it has been read so far.
#[derive(Debug, Default)]
pub struct Schedule {
    /// By their first frame.
    runs: BTreeMap<usize, Arc<Run>>,
    misses: u64,
    /// By the file's first frame.
    misses_by_file: BTreeMap<usize, u64>,
    /// The frames that the last miss asked for.
    last: Range<usize>,
    /// The misses in a row that each began where the one before had ended.
    streak: u32,
}

/// What a caller finds.
pub struct Plan<'a> {
    pub table: &'a FrameTable,
    pub present: &'a [bool],
    /// The frames that it needs and that are not there. Never empty.
    pub missing: &'a [usize],
}

impl Plan<'_> {
    fn cost(&self, frame: usize) -> u64 {
        let Range { start, end } = self.table.file_range(frame..frame + 1);
        end - start
    }
}

impl Schedule {
    pub fn begin(&mut self, run: &Arc<Run>) {
        self.runs.insert(run.frames.start, run.clone());
    }

    pub fn end(&mut self, run: &Run) {
        self.runs.remove(&run.frames.start);
    }

    pub fn is_idle(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn run_of(&self, frame: usize) -> Option<Arc<Run>> {
        self.runs
            .range(..=frame)
            .next_back()
            .map(|(_, run)| run)
            .filter(|run| run.frames.contains(&frame))
            .cloned()
    }

    /// The missing frames, and those that are worth asking for with them.
    /// `file` is the frames of the file that is being read.
    pub fn with_read_ahead(
        &mut self,
        plan: &Plan<'_>,
        file: Range<usize>,
        round_trip_bytes: u64,
    ) -> Vec<usize> {
        let first = plan.missing[0];
        let is_new_miss = plan.missing.iter().any(|&frame| self.is_open(plan, frame));
        // A steady reader who has reached the last request gets the next before that one ends.
        if !is_new_miss && (self.streak < 2 || !self.last.contains(&first)) {
            return Vec::new();
        }
        let continues = self.misses > 0 && (self.last.start..=self.last.end).contains(&first);
        self.streak = if continues { self.streak + 1 } else { 0 };
        self.misses += 1;
        let misses_in_file =
            *self.misses_by_file.entry(file.start).and_modify(|count| *count += 1).or_insert(1);

        // Once the misses have cost as much as the rest would, the rest is the better buy.
        let all = 0..plan.table.count();
        if let Some(rest) =
            self.if_within(plan, all.clone(), round_trip_bytes.saturating_mul(self.misses))
        {
            return rest;
        }
        let for_file = round_trip_bytes.saturating_mul(FILE_FACTOR * misses_in_file);
        let mut wanted =
            self.if_within(plan, file, for_file).unwrap_or_else(|| plan.missing.to_vec());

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
            if !is_wanted && (window == 0 || (growth == 0 && !self.is_open(plan, frame))) {
                break;
            } else if self.is_open(plan, frame) && frame != first {
                window = window.saturating_sub(plan.cost(frame));
            }
            self.last.end = frame + 1;
        }
        wanted.extend(self.last.clone());
        wanted
    }

    /// Those of `frames` that are still to be asked for, if they take at most `allowance` bytes.
    fn if_within(
        &self,
        plan: &Plan<'_>,
        frames: Range<usize>,
        mut allowance: u64,
    ) -> Option<Vec<usize>> {
        let affordable = |frame| {
            allowance = allowance.checked_sub(plan.cost(frame))?;
            Some(frame)
        };
        frames.filter(|&frame| self.is_open(plan, frame)).map(affordable).collect()
    }

    /// Merges neighbours into one request, but starts one at the first missing frame, which must
    /// not wait behind those before it.
    pub fn requests(&self, plan: &Plan<'_>, mut wanted: Vec<usize>) -> Vec<Range<usize>> {
        wanted.retain(|&frame| self.is_open(plan, frame));
        wanted.sort_by_key(|&frame| (frame < plan.missing[0], frame));
        wanted.dedup();
        wanted.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len()).collect()
    }

    fn is_open(&self, plan: &Plan<'_>, frame: usize) -> bool {
        !plan.present[frame] && self.run_of(frame).is_none()
    }
}
