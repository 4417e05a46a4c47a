//! Filling the holes of a partial entry.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio_util::task::TaskTracker;

use super::Paths;
use crate::Entry;
use crate::failure::{Cause, Failure};
use crate::folder::LocalStore;
use crate::queue::{Flight, Requester, Watched};
use crate::runtime::{blocking, in_spare_time};
use crate::supply::Supply;
use crate::supply::frames::{self, FrameError, FrameRange};
use crate::supply::reuse::FrameReuse;

/// They run in spare time, of which a busy machine has none.
const LONGEST_WAIT_FOR_CHECKS: Duration = Duration::from_secs(3);

type Request = Flight<Result<(), FrameError>>;
/// The frames of a request, the first of them that has not been stored, and the request.
type UnderWay = (Range<usize>, Arc<Watched<usize>>, Weak<Request>);

/// The requests under way for one entry's frames.
#[derive(Default)]
pub struct FramePlan {
    requests: Vec<UnderWay>,
    reuse: FrameReuse,
    is_being_checked: bool,
}

/// A request that a caller waits for.
struct Awaited {
    request: Arc<Request>,
    next: Arc<Watched<usize>>,
    /// From the first to the last of its frames that the caller needs.
    needed: Range<usize>,
}

/// Makes sure that the frames which hold `ranges` of the NAR are in the entry.
pub async fn ensure(
    paths: &Paths,
    entry: &Arc<Entry>,
    ranges: &[Range<u64>],
    by: &Requester,
) -> Result<(), FrameError> {
    // Another's request that fails before our frames says nothing of them, so we send our own.
    for joins_others in [true, false] {
        let (supply, plan) = (paths.supply.clone(), paths.records.frame_plan(entry));
        let (own_entry, ranges, own_by) = (entry.clone(), ranges.to_vec(), by.clone());
        let start = move || plan.lock().start(&supply, &own_entry, &ranges, joins_others, &own_by);
        let waits = blocking(start).await?.into_iter().map(|awaited| awaited.wait(by));
        if !try_join_all(waits).await?.contains(&false) {
            return Ok(());
        }
    }
    Err(FrameError::Failed(Failure::Abandoned))
}

impl FramePlan {
    /// Starts what is not under way yet, and says what to wait for. Blocks.
    fn start(
        &mut self,
        supply: &Arc<Supply>,
        entry: &Arc<Entry>,
        ranges: &[Range<u64>],
        joins_others: bool,
        by: &Requester,
    ) -> Result<Vec<Awaited>, FrameError> {
        let Some(partial) = entry.partial() else { return Ok(Vec::new()) };
        // A request that ends meanwhile has stored its frames by the time that we look.
        self.requests.retain(|(.., it)| it.upgrade().is_some_and(|it| it.outcome().is_none()));
        let others = self.requests.iter().filter(|_| joins_others);
        let others = Vec::from_iter(
            others.filter_map(|(a, b, it)| Some((a.clone(), b.clone(), it.upgrade()?))),
        );
        let present = partial.present(entry).map_err(|error| {
            // Its file was cut short, and would fail every later read too.
            supply.local.drop_damaged(entry, &error);
            FrameError::NeedsWholeNar
        })?;
        let mut is_open = Vec::from_iter(present.iter().map(|is_present| !is_present));
        let needed = ranges.iter().flat_map(|range| partial.table.covering(range.clone()));
        let mut missing =
            Vec::from_iter(needed.filter(|&frame| std::mem::take(&mut is_open[frame])));
        if missing.is_empty() {
            return Ok(Vec::new());
        } else if supply.sources.is_offline() {
            return Err(Cause::OnlyAPartOffline.into());
        } else if !entry.is_writable() {
            return Err(FrameError::NeedsWholeNar);
        }
        let mut awaited = Vec::new();
        for (frames, next, request) in others {
            let joined = Vec::from_iter(missing.extract_if(.., |frame| frames.contains(frame)));
            let needed = joined.iter().min().zip(joined.iter().max());
            awaited.extend(needed.map(|(&first, last)| Awaited {
                request,
                next,
                needed: first..last + 1,
            }));
        }
        if by.is_guess() {
            let lens = missing
                .iter()
                .map(|&it| (partial.table.nar_range(it), partial.table.file_range(it..it + 1)));
            let (on_disk, on_link) = lens.fold((0, 0), |(a, b), (nar, file)| {
                (a + nar.end - nar.start, b + file.end - file.start)
            });
            let has_room = match entry.is_unlinked() {
                true => supply.local.has_spare_disk(on_disk),
                false => supply.local.has_spare_room(on_disk),
            };
            let may_start = has_room && by.afford(on_link).is_ok();
            may_start.then_some(()).ok_or(FrameError::Failed(Failure::Abandoned))?;
        }
        self.reuse.supply(supply, entry, &mut missing, by);
        for run in missing.chunk_by(|a, b| a + 1 == *b) {
            let (needed, next) = (run[0]..run[0] + run.len(), Arc::new(Watched::new(run[0])));
            let range =
                FrameRange { entry: entry.clone(), frames: needed.clone(), next: next.clone() };
            let supply = supply.clone();
            let request =
                Flight::start(by, |by| async move { frames::fetch(&supply, &range, &by).await });
            self.requests.push((needed.clone(), next.clone(), Arc::downgrade(&request)));
            awaited.push(Awaited { request, next, needed });
        }
        Ok(awaited)
    }
}

impl Awaited {
    /// Says whether the frames have come. If not, another request may still bring them.
    async fn wait(self, by: &Requester) -> Result<bool, FrameError> {
        let outcome = tokio::select! {
            biased;
            outcome = self.request.join(&by.urgency) => outcome,
            () = self.next.until(|next| (*next >= self.needed.end).then_some(())) => None,
        };
        match (outcome, self.next.get()) {
            (_, next) if next >= self.needed.end => Ok(true),
            (Some(Err(error)), next)
                if next >= self.needed.start && self.request.speaks_for(by) =>
            {
                Err(error)
            }
            _ => Ok(false),
        }
    }
}

/// The checks of entries that have all their frames. Whoever wants one whole can do that later.
#[derive(Default)]
pub struct Checks(TaskTracker);

impl Checks {
    /// Every frame has been verified already, so no reader need be slowed by this.
    pub fn start_if_complete(&self, paths: &Paths, entry: &Arc<Entry>) {
        let (local, plan) = (paths.local().clone(), paths.records.frame_plan(entry));
        let (entry, checking) = (entry.clone(), self.0.token());
        tokio::spawn(blocking(move || {
            let present = entry.partial().and_then(|partial| partial.present(&entry).ok());
            if present.is_some_and(|present| !present.contains(&false))
                && !std::mem::replace(&mut plan.lock().is_being_checked, true)
                // A failure has been logged, and the entry dropped.
                && let Err(error) = in_spare_time(move || drop((check(&local, &entry), checking)))
            {
                tracing::debug!("an entry stays partial until it is wanted whole: {error}");
            }
        }));
    }

    pub async fn close(&self) {
        self.0.close();
        let _ = tokio::time::timeout(LONGEST_WAIT_FOR_CHECKS, self.0.wait()).await;
    }
}

/// Checks an entry that has all its frames against the NAR hash, and drops it if it fails. Blocks.
pub fn check(local: &LocalStore, entry: &Entry) -> io::Result<()> {
    let Some(partial) = entry.partial() else { return Ok(()) };
    entry.check_whole().inspect_err(|error| local.drop_damaged(entry, error))?;
    // In a read-only folder, each process checks for itself.
    let _ = partial.mark_complete(entry);
    Ok(())
}
