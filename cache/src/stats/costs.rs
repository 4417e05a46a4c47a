//! What each path has cost, and who caused that.

use std::collections::HashMap;
use std::time::Duration;

use narfs_store_client::Meter;
use narfs_types::StorePath;

use super::FetchRecord;

const SHOWN: usize = 10;
/// When there are this many records, all but the costliest are dropped.
const MAX_RECORDS: usize = 4096;

#[derive(Default)]
pub struct Costs(HashMap<StorePath, Cost>);

#[derive(Default)]
struct Cost {
    /// The bytes of transfers that have ended.
    bytes: u64,
    running: Vec<(u64, Meter)>,
    waited: Duration,
    /// The bytes that earlier waits account for.
    accounted: u64,
    /// The wait that brought the most bytes: those, its program and its file.
    cause: Option<(u64, String, String)>,
}

impl Cost {
    fn total(&self) -> u64 {
        self.bytes + self.running.iter().map(|(_, meter)| meter.get()).sum::<u64>()
    }
}

impl Costs {
    pub fn begin_transfer(&mut self, path: &StorePath, id: u64, received: Meter) {
        if self.0.len() >= MAX_RECORDS {
            let least = self.costliest().last().map_or(0, |record| record.bytes);
            self.0.retain(|_, cost| cost.total() > least || !cost.running.is_empty());
        }
        self.0.entry(path.clone()).or_default().running.push((id, received));
    }

    pub fn end_transfer(&mut self, path: &StorePath, id: u64) {
        if let Some(cost) = self.0.get_mut(path) {
            let ended = cost.running.extract_if(.., |(running, _)| *running == id);
            cost.bytes += ended.map(|(_, meter)| meter.get()).sum::<u64>();
        }
    }

    /// `cause` gives the program and the file, and is called only if this wait brought the most.
    pub fn note_wait(
        &mut self,
        path: &StorePath,
        time: Duration,
        cause: impl FnOnce() -> (String, String),
    ) {
        let Some(cost) = self.0.get_mut(path) else { return };
        let total = cost.total();
        let brought = total - std::mem::replace(&mut cost.accounted, total);
        cost.waited += time;
        if brought > cost.cause.as_ref().map_or(0, |(most, ..)| *most) {
            let (program, file) = cause();
            cost.cause = Some((brought, program, file));
        }
    }

    pub fn bytes_of(&self, path: &StorePath) -> u64 {
        self.0.get(path).map_or(0, Cost::total)
    }

    pub fn costliest(&self) -> Vec<FetchRecord> {
        let mut all = Vec::from_iter(self.0.iter().map(|(path, cost)| (cost.total(), path, cost)));
        all.sort_by_key(|&(bytes, path, _)| (std::cmp::Reverse(bytes), path));
        let record = |(bytes, path, cost): (u64, &StorePath, &Cost)| {
            let (program, file) =
                cost.cause.clone().map(|(_, program, file)| (program, file)).unzip();
            let waiting_seconds = cost.waited.as_secs_f64();
            FetchRecord { path: path.clone(), bytes, waiting_seconds, program, file }
        };
        all.into_iter().take_while(|(bytes, ..)| *bytes > 0).take(SHOWN).map(record).collect()
    }
}
