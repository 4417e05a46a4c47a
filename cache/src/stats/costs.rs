//! What each path has cost, and who caused that.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use narfs_types::StorePath;

use super::{FetchRecord, Status};

const SHOWN: usize = 10;
/// When there are this many records, the cheaper half is dropped.
const MAX_RECORDS: usize = 4096;

#[derive(Clone, Default)]
pub struct Costs(HashMap<StorePath, Cost>);

#[derive(Clone, Default)]
pub struct Cost {
    pub bytes: u64,
    /// Those of them that were asked for on a guess.
    pub guessed_bytes: u64,
    pub is_read: bool,
    pub is_counted_as_fetched: bool,
    waited: Duration,
    /// The bytes that earlier waits account for.
    accounted: u64,
    /// The wait that brought the most bytes: those, its program and its file.
    cause: Option<(u64, String, String)>,
}

impl Costs {
    pub fn of(&mut self, path: &StorePath) -> &mut Cost {
        if self.0.len() >= MAX_RECORDS {
            let mut all = Vec::from_iter(self.0.drain());
            all.sort_by_key(|(_, cost)| Reverse(cost.bytes));
            self.0.extend(all.into_iter().take(MAX_RECORDS / 2));
        }
        self.0.entry(path.clone()).or_default()
    }

    /// `under_way` are the bytes of transfers that have not ended. `cause` gives the program and
    /// the file, and is called only if this wait brought the most.
    pub fn note_wait(
        &mut self,
        path: &StorePath,
        time: Duration,
        under_way: u64,
        cause: impl FnOnce() -> (String, String),
    ) {
        let cost = self.of(path);
        let total = cost.bytes + under_way;
        let brought = total.saturating_sub(std::mem::replace(&mut cost.accounted, total));
        cost.waited += time;
        if brought > cost.cause.as_ref().map_or(0, |(most, ..)| *most) {
            let (program, file) = cause();
            cost.cause = Some((brought, program, file));
        }
    }

    pub fn fill_in(self, status: &mut Status) {
        let mut all = Vec::from_iter(self.0.into_iter().filter(|(_, cost)| cost.bytes > 0));
        for (_, cost) in &all {
            status.bytes_guessed += cost.guessed_bytes;
            status.bytes_guessed_unread += if cost.is_read { 0 } else { cost.guessed_bytes };
        }
        all.sort_by(|(a, a_cost), (b, b_cost)| (b_cost.bytes, a).cmp(&(a_cost.bytes, b)));
        for (path, Cost { bytes, waited, cause, .. }) in all.into_iter().take(SHOWN) {
            let (program, file) = cause.map(|(_, program, file)| (program, file)).unzip();
            let waiting_seconds = waited.as_secs_f64();
            let record = FetchRecord { path, bytes, waiting_seconds, program, file };
            status.costliest_fetches.push(record);
        }
    }
}
