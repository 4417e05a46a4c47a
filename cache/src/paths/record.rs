//! The work under way for each path.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use narfs_types::StorePath;
use parking_lot::Mutex;

use super::frames::FramePlan;
use crate::failure::Failure;
use crate::queue::Flight;
use crate::{Entry, View, Wanted};

/// A record holds its work weakly, so work that has ended keeps no entry open.
#[derive(Default)]
pub struct Record {
    pub listing: Weak<Flight<Result<Option<View>, Failure>>>,
    pub entry: Weak<Flight<EntryOutcome>>,
    /// The partial entry whose frames are being fetched.
    frames: (Weak<Entry>, Arc<Mutex<FramePlan>>),
}

/// What was wanted of a fetch, and what came of it.
pub type EntryOutcome = (Wanted, Result<Arc<Entry>, Failure>);

#[derive(Default)]
pub struct Records(Mutex<(HashMap<StorePath, Record>, usize)>);

impl Records {
    /// The flight that is under way in one place of a path's record, or else a new one. The second
    /// value says that it is new.
    pub fn join_or_start<T: Clone + Send + 'static>(
        &self,
        path: &StorePath,
        place: fn(&mut Record) -> &mut Weak<Flight<T>>,
        start: impl FnOnce() -> Arc<Flight<T>>,
    ) -> (Arc<Flight<T>>, bool) {
        self.with(path, |record| {
            if let Some(flight) = place(record).upgrade().filter(|it| it.outcome().is_none()) {
                return (flight, false);
            }
            let flight = start();
            *place(record) = Arc::downgrade(&flight);
            (flight, true)
        })
    }

    pub fn frame_plan(&self, entry: &Arc<Entry>) -> Arc<Mutex<FramePlan>> {
        self.with(&entry.info().path, |Record { frames, .. }| {
            if !std::ptr::eq(frames.0.as_ptr(), &**entry) {
                *frames = (Arc::downgrade(entry), Arc::default());
            }
            frames.1.clone()
        })
    }

    fn with<R>(&self, path: &StorePath, work: impl FnOnce(&mut Record) -> R) -> R {
        let (records, sweep_at) = &mut *self.0.lock();
        if records.len() >= *sweep_at {
            records.retain(|_, it| {
                it.listing.strong_count() + it.entry.strong_count() + it.frames.0.strong_count() > 0
            });
            *sweep_at = 2 * records.len() + 1;
        }
        work(records.entry(path.clone()).or_default())
    }
}
