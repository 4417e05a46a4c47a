//! Reading an entry, with what it lacks fetched and what is damaged replaced.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use narfs_store_client::NarFile;
use narfs_types::StorePath;

use super::Fetcher;
use super::frames::{Demand, FrameError};
use crate::failure::Cause;
use crate::{Entry, FetchError, Wanted};

/// A disk that damages each new copy too will not get better.
const MAX_REPAIRS: usize = 2;

impl Fetcher {
    /// Reads `range` of the file that takes the bytes `file`. `entry` follows any replacement.
    pub async fn read(
        self: &Arc<Self>,
        entry: &mut Arc<Entry>,
        range: Range<u64>,
        file: Range<u64>,
    ) -> Result<Bytes, FetchError> {
        let (offset, len) = (range.start, range.end.saturating_sub(range.start) as usize);
        let mut repairs = 0..MAX_REPAIRS;
        loop {
            let (same_build, in_part) = (Wanted::build_of(entry.info()), entry.partial().is_some());
            if in_part {
                let waiting = self.stats.begin_wait();
                let ensured =
                    self.ensure_frames(entry, vec![range.clone()], Demand::Read(file.clone()));
                let ensured = ensured.await;
                drop(waiting);
                match ensured {
                    Ok(()) => {}
                    Err(FrameError::NeedsWholeNar) => {
                        *entry = self.fetch(same_build.clone()).await?
                    }
                    Err(FrameError::Failed(failure)) => {
                        return Err(self.stats.report(&same_build.path, failure));
                    }
                }
            }
            let reader = entry.clone();
            let read = self.local.run(move |local| {
                reader.read_at(offset, len).inspect_err(|error| local.drop_damaged(&reader, error))
            });
            match read.await {
                Ok(bytes) => {
                    entry.count_served(bytes.len());
                    return Ok(bytes);
                }
                Err(error) if repairs.next().is_none() => {
                    return Err(self.stats.report(&same_build.path, Cause::from(error).into()));
                }
                Err(_) => *entry = self.fetch(Wanted { in_part, ..same_build }).await?,
            }
        }
    }

    /// Fetches `ranges` of a path's NAR in the background, or all of it if it does not come in part.
    pub async fn prefetch_ranges(
        self: &Arc<Self>,
        path: &StorePath,
        ranges: Vec<Range<u64>>,
    ) -> Result<(), FetchError> {
        let wanted = Wanted { in_background: true, in_part: true, ..path.clone().into() };
        let entry = self.fetch(wanted.clone()).await?;
        match self.ensure_frames(&entry, ranges, Demand::Background).await {
            Ok(()) => Ok(()),
            Err(FrameError::NeedsWholeNar) => {
                self.fetch(Wanted { in_part: false, ..wanted }).await.map(drop)
            }
            Err(FrameError::Failed(failure)) => Err(self.stats.report(path, failure)),
        }
    }
}
