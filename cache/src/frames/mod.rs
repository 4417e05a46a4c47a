//! Fetching only the frames that are read, from a cache that has signed indexes.

mod appetite;
mod opening;
mod run;
mod schedule;

use std::io;
use std::ops::Range;
use std::sync::Arc;

pub use appetite::Appetite;
pub use schedule::Schedule;

use crate::disk::Partial;
use crate::{Cache, Entry};
use run::Run;
use schedule::Plan;

/// A run that fails before our frame says nothing of that frame, so we ask again, but not for ever.
const MAX_PLANS: usize = 4;

/// While whole paths are being read, bytes ahead are this many times as likely to be of use.
const WHOLE_PATHS_FACTOR: u64 = 8;

/// Why frames did not arrive.
#[derive(Debug, Clone)]
pub enum FrameError {
    /// They cannot be had in part, but the whole NAR may be there.
    NeedsWholeNar,
    Failed(Vec<String>),
}

impl From<io::Error> for FrameError {
    fn from(error: io::Error) -> Self {
        Self::Failed(vec![format!("the cache: {error}")])
    }
}

/// Why frames are wanted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Demand {
    /// A program is reading the file that takes these bytes of the NAR, and will likely read on.
    Read(Range<u64>),
    /// A caller waits for just these.
    Exact,
    /// A profile lists them.
    Background,
}

impl Cache {
    /// Makes sure that the frames which hold `ranges` of the NAR are in the entry.
    pub(crate) async fn ensure_frames(
        &self,
        entry: &Arc<Entry>,
        ranges: &[Range<u64>],
        mut demand: Demand,
    ) -> Result<(), FrameError> {
        let Some(partial) = entry.partial() else { return Ok(()) };
        let needed: Vec<_> =
            ranges.iter().map(|range| partial.table.covering(range.clone())).collect();
        let mut outcome = Ok(());
        for _ in 0..MAX_PLANS {
            let awaited = self.start_runs(entry, partial, &needed, &demand)?;
            let flights = &self.0.flights;
            let waited_for = awaited.iter().filter(|_| demand != Demand::Background);
            let _waiting: Vec<_> =
                waited_for.map(|(_, run)| flights.wait_for(&run.urgency)).collect();
            outcome = Ok(());
            for (frame, run) in &awaited {
                match run.until(*frame).await {
                    Err((failed, error)) if failed == *frame => return Err(error),
                    Err((_, error)) => outcome = Err(error),
                    Ok(()) => {}
                }
            }
            if outcome.is_ok() {
                break;
            } else if demand != Demand::Background {
                demand = Demand::Exact;
            }
        }
        outcome
    }

    /// Fetches all that an entry lacks, and makes it an ordinary one.
    pub(crate) async fn complete(
        &self,
        entry: &Arc<Entry>,
        demand: Demand,
    ) -> Result<(), FrameError> {
        self.ensure_frames(entry, std::slice::from_ref(&(0..u64::MAX)), demand).await?;
        let entry = entry.clone();
        Ok(self.blocking(move |cache| cache.check_completed(&entry)).await?)
    }

    /// Checks an entry that has all its frames against the NAR hash, and drops it if it fails.
    fn check_completed(&self, entry: &Entry) -> io::Result<()> {
        let Some(partial) = entry.partial() else { return Ok(()) };
        entry.check_whole().inspect_err(|error| self.drop_damaged(entry, error))?;
        // In a read-only folder, each process checks for itself.
        let _ = partial.mark_complete(entry);
        Ok(())
    }

    /// How many bytes are worth fetching on a guess, to spare one request to `source`.
    fn worth_of_a_round_trip(&self, source: &str) -> u64 {
        let factor = if self.0.appetite.is_for_whole_paths() { WHOLE_PATHS_FACTOR } else { 1 };
        self.0.stats.link(source).round_trip_bytes().saturating_mul(factor)
    }

    /// Starts what is not under way yet, and says which run brings each missing frame.
    fn start_runs(
        &self,
        entry: &Arc<Entry>,
        partial: &Partial,
        needed: &[Range<usize>],
        demand: &Demand,
    ) -> Result<Vec<(usize, Arc<Run>)>, FrameError> {
        let mut schedule = partial.schedule.lock();
        let present = partial.present(entry)?;
        let missing: Vec<_> =
            needed.iter().cloned().flatten().filter(|&frame| !present[frame]).collect();
        if missing.is_empty() {
            return Ok(Vec::new());
        } else if self.sources().is_empty() {
            return Err(FrameError::Failed(vec![
                "the cache has only a part of it, and narfs is offline".into(),
            ]));
        } else if !entry.is_writable() {
            return Err(FrameError::NeedsWholeNar);
        }
        let plan = Plan { table: &partial.table, present: &present, missing: &missing };
        let wanted = match demand {
            Demand::Read(file) => schedule.with_read_ahead(
                &plan,
                partial.table.covering(file.clone()),
                self.worth_of_a_round_trip(&entry.summary().source),
            ),
            Demand::Exact | Demand::Background => missing.clone(),
        };
        for frames in schedule.requests(&plan, wanted) {
            let run = Arc::new(Run::new(frames, matches!(demand, Demand::Read(_))));
            schedule.begin(&run);
            tokio::spawn(self.clone().drive(entry.clone(), run));
        }
        Ok(missing.into_iter().filter_map(|frame| Some((frame, schedule.run_of(frame)?))).collect())
    }
}
