//! Fetching only the frames that are read, from a cache that has signed indexes.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Fetcher;
use super::first_frames::FirstFrames;
use super::reuse::FrameReuse;
use super::run::Run;
use crate::Entry;
use crate::failure::{Cause, Failure};
use crate::policy::admission::Lane;
use crate::policy::prediction::MISSES_OF_A_PROGRAM;
use crate::policy::read_ahead::{Plan, ReadHistory};

/// A run that fails before our frame says nothing of that frame, so we ask again, but not for ever.
const MAX_PLANS: usize = 4;

/// Why frames did not arrive.
#[derive(Debug, Clone)]
pub enum FrameError {
    /// They cannot be had in part, but the whole NAR may be there.
    NeedsWholeNar,
    Failed(Failure),
}

impl From<io::Error> for FrameError {
    fn from(error: io::Error) -> Self {
        Self::Failed(Cause::from(error).into())
    }
}

/// Why frames are wanted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Demand {
    /// A program is reading the file that takes these bytes of the NAR, and will likely read on.
    Read(Range<u64>),
    /// A program is likely to read the file that takes these bytes soon.
    Predicted(Range<u64>),
    /// A caller waits for just these.
    Exact,
    /// A profile lists them.
    Background,
}

impl Demand {
    fn is_waited_for(&self) -> bool {
        matches!(self, Self::Read(_) | Self::Exact)
    }
}

/// The runs under way for one entry, and how it has been read so far.
#[derive(Default)]
struct Schedule {
    /// By their first frame.
    runs: BTreeMap<usize, Arc<Run>>,
    history: ReadHistory,
    reuse: FrameReuse,
}

impl Schedule {
    fn run_of(&self, frame: usize) -> Option<Arc<Run>> {
        let (_, run) = self.runs.range(..=frame).next_back()?;
        run.frames.contains(&frame).then(|| run.clone())
    }
}

/// The schedule of each partial entry that is open, by the entry's address. The weak reference
/// keeps that address from being used again.
#[derive(Default)]
pub struct Schedules(Mutex<HashMap<usize, (Weak<Entry>, SharedSchedule)>>);

type SharedSchedule = Arc<Mutex<Schedule>>;

impl Schedules {
    fn of(&self, entry: &Arc<Entry>) -> SharedSchedule {
        let (key, mut all) = (Arc::as_ptr(entry).addr(), self.0.lock());
        if !all.contains_key(&key) {
            all.retain(|_, (entry, _)| entry.strong_count() > 0);
        }
        all.entry(key).or_insert_with(|| (Arc::downgrade(entry), Arc::default())).1.clone()
    }
}

impl Fetcher {
    /// Makes sure that the frames which hold `ranges` of the NAR are in the entry.
    pub(super) async fn ensure_frames(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        ranges: Vec<Range<u64>>,
        mut demand: Demand,
    ) -> Result<(), FrameError> {
        let Some(partial) = entry.partial() else { return Ok(()) };
        let needed: Arc<[_]> = ranges.into_iter().map(|it| partial.table.covering(it)).collect();
        let mut outcome = Ok(());
        for _ in 0..MAX_PLANS {
            let (entry, needed, asked) = (entry.clone(), needed.clone(), demand.clone());
            let awaited = self.run(move |it| it.start_runs(&entry, &needed, &asked)).await?;
            let waited_for = awaited.iter().filter(|_| demand.is_waited_for());
            let _waiting =
                Vec::from_iter(waited_for.map(|(_, run)| self.scheduler.wait_for(&run.urgency)));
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
            } else if demand.is_waited_for() {
                demand = Demand::Exact;
            }
        }
        outcome
    }

    /// Starts what is not under way yet, and says which run brings each missing frame. Blocks.
    fn start_runs(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        needed: &[Range<usize>],
        demand: &Demand,
    ) -> Result<Vec<(usize, Arc<Run>)>, FrameError> {
        let Some(partial) = entry.partial() else { return Ok(Vec::new()) };
        let schedule = self.schedules.of(entry);
        let mut schedule = schedule.lock();
        let present = partial.present(entry).map_err(|error| {
            // Its file was cut short, and would fail every later read too.
            self.local.drop_damaged(entry, &error);
            FrameError::NeedsWholeNar
        })?;
        let mut missing =
            Vec::from_iter(needed.iter().cloned().flatten().filter(|&it| !present[it]));
        if missing.is_empty() {
            return Ok(Vec::new());
        } else if self.resolver.is_offline() {
            return Err(FrameError::Failed(Cause::OnlyAPartOffline.into()));
        } else if !entry.is_writable() {
            return Err(FrameError::NeedsWholeNar);
        }
        let mut is_open = Vec::from_iter(present.iter().map(|is_present| !is_present));
        schedule.runs.values().for_each(|run| is_open[run.frames.clone()].fill(false));
        let take_from_earlier_build = |frames: &[usize], is_open: &mut [bool], reuse: &mut _| {
            let open = Vec::from_iter(frames.iter().copied().filter(|&frame| is_open[frame]));
            let stored = self.reuse_frames(entry, reuse, &open);
            stored.iter().for_each(|&frame| is_open[frame] = false);
            stored
        };
        let reused = take_from_earlier_build(&missing, &mut is_open, &mut schedule.reuse);
        missing.retain(|frame| reused.binary_search(frame).is_err());
        if missing.is_empty() {
            // A caller who waits for exactly these frames checks the whole NAR itself.
            if *demand != Demand::Exact && schedule.runs.is_empty() && !is_open.contains(&true) {
                self.check_in_spare_time(entry.clone(), self.checks.token());
            }
            return Ok(Vec::new());
        }
        let plan = Plan { table: &partial.table, is_open: &is_open, missing: &missing };
        let (mut wanted, lane) = match demand {
            Demand::Read(file) | Demand::Predicted(file) => {
                if self.holds_program(entry.info().path.hash()) {
                    schedule.history.expected_misses = MISSES_OF_A_PROGRAM;
                }
                let link = self.resolver.link(&entry.summary().source);
                let (file, worth) = (
                    partial.table.covering(file.clone()),
                    self.pattern.worth_of_a_round_trip(link),
                );
                // Read-ahead is there to hide a round trip, so it does not queue behind a profile.
                let lane = if demand.is_waited_for() { Lane::Foreground } else { Lane::Background };
                (schedule.history.with_read_ahead(&plan, file, worth), lane)
            }
            Demand::Exact | Demand::Background => (missing.clone(), Lane::Background),
        };
        let ahead =
            Vec::from_iter(wanted.iter().copied().filter(|it| missing.binary_search(it).is_err()));
        take_from_earlier_build(&ahead, &mut is_open, &mut schedule.reuse);
        wanted.retain(|&frame| is_open[frame]);
        let plan = Plan { table: &partial.table, is_open: &is_open, missing: &missing };
        for frames in plan.requests(wanted) {
            self.start_run(&mut schedule, entry, Run::new(frames, lane));
        }
        Ok(missing.into_iter().filter_map(|frame| Some((frame, schedule.run_of(frame)?))).collect())
    }

    /// Stores the frames that were asked for beside a new entry's index. Blocks.
    pub(super) fn take_first_frames(self: &Arc<Self>, entry: &Arc<Entry>, request: FirstFrames) {
        let Some(partial) = entry.partial() else { return };
        let run = Run::of_first_frames(request, &partial.table);
        let schedule = self.schedules.of(entry);
        let mut schedule = schedule.lock();
        // A reader may have come first, and runs must not overlap.
        if !run.frames.is_empty() && schedule.runs.is_empty() {
            self.start_run(&mut schedule, entry, run);
        }
    }

    fn start_run(self: &Arc<Self>, schedule: &mut Schedule, entry: &Arc<Entry>, run: Run) {
        let run = Arc::new(run);
        schedule.runs.insert(run.frames.start, run.clone());
        tokio::spawn(self.clone().drive(entry.clone(), run));
    }

    async fn drive(self: Arc<Self>, entry: Arc<Entry>, run: Arc<Run>) {
        let result = self.fetch_run(&entry, &run).await;
        let checking = self.checks.token();
        self.run(move |fetcher| {
            let is_last = {
                let schedule = fetcher.schedules.of(&entry);
                let mut schedule = schedule.lock();
                schedule.runs.remove(&run.frames.start);
                schedule.runs.is_empty()
            };
            run.end(result);
            let present = entry.partial().filter(|_| is_last).map(|it| it.present(&entry));
            if matches!(present, Some(Ok(present)) if !present.contains(&false)) {
                fetcher.check_in_spare_time(entry, checking);
            }
        })
        .await;
    }

    /// Every frame has been verified already, so no reader need be slowed by this.
    fn check_in_spare_time(self: &Arc<Self>, entry: Arc<Entry>, checking: impl Send + 'static) {
        let fetcher = self.clone();
        // It gets a thread of its own, since one that has been made nice cannot go back.
        let spawned = std::thread::Builder::new().spawn(move || {
            let _ = rustix::process::nice(19);
            // A failure has been logged, and the entry dropped.
            let _ = fetcher.check_completed(&entry);
            drop(checking);
        });
        if let Err(error) = spawned {
            tracing::debug!("an entry stays partial until it is wanted whole: {error}");
        }
    }

    /// Checks an entry that has all its frames against the NAR hash, and drops it if it fails.
    pub(super) fn check_completed(&self, entry: &Entry) -> io::Result<()> {
        let Some(partial) = entry.partial() else { return Ok(()) };
        entry.check_whole().inspect_err(|error| self.local.drop_damaged(entry, error))?;
        // In a read-only folder, each process checks for itself.
        let _ = partial.mark_complete(entry);
        Ok(())
    }
}
