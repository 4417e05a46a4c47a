use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use futures_util::StreamExt;
use narfs_store_client::{NarStream, StoreError};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::FrameError;
use crate::disk::Partial;
use crate::fetch::{DownloadError, Urgency};
use crate::sources::Candidate;
use crate::{Cache, Entry};

/// Neighbouring frames that come by one request.
#[derive(Debug)]
pub struct Run {
    pub frames: Range<usize>,
    pub urgency: Urgency,
    /// Read-ahead is there to hide a round trip, so it does not queue behind a profile.
    skips_queue: bool,
    /// The next frame to arrive, and why it will not.
    state: watch::Sender<(usize, Option<FrameError>)>,
}

impl Run {
    pub fn new(frames: Range<usize>, skips_queue: bool) -> Self {
        Self {
            state: watch::Sender::new((frames.start, None)),
            frames,
            urgency: Urgency::default(),
            skips_queue,
        }
    }

    /// Waits for a frame. The error has the frame at which the run failed.
    pub async fn until(&self, frame: usize) -> Result<(), (usize, FrameError)> {
        let mut state = self.state.subscribe();
        let reached = state.wait_for(|(next, error)| *next > frame || error.is_some()).await;
        match reached.expect("the run holds the sender").clone() {
            (next, Some(error)) if next <= frame => Err((next, error)),
            _ => Ok(()),
        }
    }

    fn rest(&self) -> Range<usize> {
        self.state.borrow().0..self.frames.end
    }
}

impl Cache {
    pub(super) async fn drive(self, entry: Arc<Entry>, run: Arc<Run>) {
        let Some(partial) = entry.frames() else { return };
        let _turn = if run.skips_queue { None } else { self.0.flights.turn(&run.urgency).await };
        let _thread = self.0.flights.downloads.acquire().await;
        let result = loop {
            let before = run.rest();
            match self.fetch_run(&entry, &run).await {
                // The tries are counted from the latest frame that arrived.
                Err(FrameError::Failed(_)) if run.rest() != before => {}
                result => break result,
            }
        };
        let is_last = {
            let mut schedule = partial.schedule.lock();
            schedule.end(&run);
            schedule.is_idle()
        };
        run.state.send_modify(|(_, error)| *error = result.err());
        if is_last && partial.present(&entry).is_ok_and(|present| !present.contains(&false)) {
            self.check_in_spare_time(entry);
        }
    }

    /// Every frame has been verified already, so no reader need be slowed by this.
    fn check_in_spare_time(&self, entry: Arc<Entry>) {
        let (cache, unfinished) = (self.clone(), self.0.unfinished.token());
        // A thread of its own, since one that has been made nice cannot go back.
        let spawned = std::thread::Builder::new().spawn(move || {
            let _ = rustix::process::nice(19);
            // A failure has been logged, and the entry dropped.
            let _ = cache.check_completed(&entry);
            drop(unfinished);
        });
        if let Err(error) = spawned {
            tracing::debug!("an entry stays partial until it is wanted whole: {error}");
        }
    }

    async fn fetch_run(&self, entry: &Arc<Entry>, run: &Arc<Run>) -> Result<(), FrameError> {
        let mut search = self.0.sources.search(entry.info().path.hash()).await;
        let mut is_there_whole = false;
        while let Some(candidate) = search.next().await {
            match self.fetch_run_from(&candidate, entry, run).await {
                Ok(true) => return Ok(()),
                Ok(false) => is_there_whole = true,
                Err(DownloadError::Source(error)) => search.reject(&candidate, error),
                Err(DownloadError::Disk(error)) => return Err(error.into()),
            }
        }
        let failures = search.failures();
        Err(if is_there_whole || failures.is_empty() {
            FrameError::NeedsWholeNar
        } else {
            FrameError::Failed(failures)
        })
    }

    /// False if this candidate does not have these frames to give.
    async fn fetch_run_from(
        &self,
        candidate: &Candidate,
        entry: &Arc<Entry>,
        run: &Arc<Run>,
    ) -> Result<bool, DownloadError> {
        let (source, stats) = (&candidate.route.source, &self.0.stats);
        let (Some((remote, narinfo)), Some(partial), Some(proof)) =
            (candidate.published(), entry.frames(), &entry.summary().index)
        else {
            return Ok(false);
        };
        if narinfo.url != proof.nar_url || stats.ignores_ranges(source) {
            return Ok(false);
        }
        let (bytes, start) = (partial.table.file_range(run.rest()), Instant::now());
        let Some(chunks) = remote.nar_range(narinfo, bytes.clone()).await? else {
            stats.note_no_ranges(source);
            return Ok(false);
        };
        stats.measure(source, |link| link.answered_in(start.elapsed()));
        let progress =
            stats.begin_download(&entry.info().path, source.name(), bytes.end - bytes.start);
        let (entry, run, source) = (entry.clone(), run.clone(), source.clone());
        let stored = self.blocking(move |cache| {
            let (Some(partial), meter) = (entry.frames(), cache.0.stats.meter(&source)) else {
                return Ok(());
            };
            cache.store_frames(chunks, &entry, partial, &run, |len| {
                meter.add(len);
                progress.meter.add(len);
                cache
                    .0
                    .stats
                    .measure(&source, |link| link.carried(progress.meter.get(), start.elapsed()));
            })
        });
        stored.await.map(|()| true)
    }

    fn store_frames(
        &self,
        mut chunks: NarStream,
        entry: &Entry,
        partial: &Partial,
        run: &Run,
        on_bytes: impl Fn(usize),
    ) -> Result<(), DownloadError> {
        let mut arrived = bytes::BytesMut::new();
        for frame in run.rest() {
            let Range { start, end } = partial.table.file_range(frame..frame + 1);
            while (arrived.len() as u64) < end - start {
                let chunk = Handle::current().block_on(async {
                    self.0.flights.give_way(&run.urgency).await;
                    chunks.next().await
                });
                let chunk =
                    chunk.ok_or_else(|| StoreError::transient("the range was cut short"))??;
                on_bytes(chunk.len());
                arrived.extend_from_slice(&chunk);
            }
            let content = partial.table.open(frame, &arrived.split_to((end - start) as usize))?;
            self.grow(entry, content.len() as u64, || {
                partial.put(entry, frame, &content, &|| self.make_room())
            })?;
            run.state.send_modify(|(next, _)| *next = frame + 1);
        }
        // Only a connection whose answer was read to its end can be used again.
        Handle::current().block_on(chunks.next());
        Ok(())
    }
}
