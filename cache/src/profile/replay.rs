use std::ops::Range;

use futures_util::{StreamExt, stream};
use narfs_types::StorePath;

use super::{Profile, byte_ranges};
use crate::frames::{Demand, FrameError};
use crate::{Cache, FetchError, Wanted};

/// Answers beyond this many would be forgotten before their turn.
const MAX_ASKED_AHEAD: usize = 4096;

impl Cache {
    /// Fetches what a profile lists, in its order and in parallel, giving way to callers who wait.
    ///
    /// `report` is told how each path went.
    pub async fn replay(
        &self,
        profile: &Profile,
        mut report: impl FnMut(&StorePath, Result<(), FetchError>),
    ) {
        self.0.sources.ask_ahead(
            profile.paths().filter(|path| !self.contains(path)).take(MAX_ASKED_AHEAD),
            true,
        );
        let fetch = |number: usize| async move {
            let (path, pieces) = &profile.paths[number];
            (path, self.fetch_ranges(path, byte_ranges(pieces)).await)
        };
        let mut fetches = stream::iter(0..profile.paths.len())
            .map(fetch)
            .buffer_unordered(self.useful_parallelism());
        while let Some((path, fetched)) = fetches.next().await {
            report(path, fetched);
        }
    }

    async fn fetch_ranges(
        &self,
        path: &StorePath,
        ranges: Vec<Range<u64>>,
    ) -> Result<(), FetchError> {
        let wanted = Wanted { in_background: true, in_part: true, ..path.clone().into() };
        let entry = self.fetch(wanted.clone()).await?;
        match self.ensure_frames(&entry, &ranges, Demand::Background).await {
            Ok(()) => Ok(()),
            Err(FrameError::NeedsWholeNar) => {
                self.fetch(Wanted { in_part: false, ..wanted }).await.map(drop)
            }
            Err(FrameError::Failed(causes)) => Err(self.give_up(path, causes)),
        }
    }
}
