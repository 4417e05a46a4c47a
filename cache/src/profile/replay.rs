use futures_util::{StreamExt, stream};

use narfs_types::StorePath;

use super::{Profile, byte_range};
use crate::{Cache, FetchError, Wanted};

impl Cache {
    /// Fetches what a profile lists, in its order and in parallel, giving way to callers who wait.
    ///
    /// `report` is told how each path went.
    pub async fn replay(
        &self,
        profile: &Profile,
        mut report: impl FnMut(&StorePath, Result<(), FetchError>),
    ) {
        self.0
            .sources
            .ask_ahead(profile.paths().filter(|path| !self.contains(path)).take(MAX_ASKED_AHEAD));
        let fetch = |number: usize| async move {
            let (path, pieces) = &profile.paths[number];
            let _ranges: Vec<_> = pieces.iter().map(byte_range).collect();
            (
                path,
                self.fetch(Wanted { in_background: true, ..path.clone().into() }).await.map(drop),
            )
        };
        let mut fetches = stream::iter(0..profile.paths.len())
            .map(fetch)
            .buffer_unordered(self.useful_parallelism());
        while let Some((path, fetched)) = fetches.next().await {
            report(path, fetched);
        }
    }
}

/// Answers beyond this many would be forgotten before their turn.
const MAX_ASKED_AHEAD: usize = 4096;
