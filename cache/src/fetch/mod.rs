//! From a wanted path to an open entry.

mod download;
mod flights;
mod write_through;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_store_client::StoreError;
use narfs_types::{PathInfo, StorePathHash};

pub use download::DownloadError;
pub use flights::{Flights, Urgency};

use crate::disk::{Claim, Folder};
use crate::frames::{Demand, FrameError};
use crate::{Cache, Entry, FetchError, Wanted};

/// A path with more references than this is a collection, whose use says little about theirs.
const MAX_TOUCHED_REFERENCES: usize = 64;

const ONLY_A_PART: &str = "the cache has only a part of it";

/// What the folders hold under a hash.
enum Found {
    Usable(Arc<Entry>),
    OtherName,
    OtherBuild,
    /// Nothing of use, and why, if something is there.
    Nothing(Vec<String>),
}

impl Cache {
    async fn load_or_download(
        &self,
        wanted: &Wanted,
        urgency: Urgency,
    ) -> Result<Arc<Entry>, FetchError> {
        let (path, hash) = (&wanted.path, wanted.path.hash());
        let local_failure = |error: io::Error| {
            self.give_up(path, vec![format!("the cache folder {}: {error}", self.dir().display())])
        };
        let mut search = None;
        let mut claim = None;
        loop {
            let looked_for = wanted.clone();
            let found = self.blocking(move |cache| cache.find(&looked_for)).await;
            let refusals = match &found {
                Found::Usable(entry) if wanted.in_part || entry.partial().is_none() => {
                    return Ok(entry.clone());
                }
                Found::Usable(entry) if search.is_none() && self.is_worth_completing(entry) => {
                    match self.complete(entry, Demand::Exact).await {
                        Ok(()) => return Ok(entry.clone()),
                        Err(FrameError::NeedsWholeNar) => vec![ONLY_A_PART.into()],
                        Err(FrameError::Failed(causes)) => causes,
                    }
                }
                Found::Usable(_) => vec![ONLY_A_PART.into()],
                Found::OtherName => return Err(FetchError::NotFound(path.to_string())),
                Found::OtherBuild => Vec::new(),
                Found::Nothing(refusals) => refusals.clone(),
            };
            let search = match &mut search {
                Some(search) => search,
                None => search.insert(self.0.sources.search(hash).await),
            };
            // The claim is taken only for a path that exists, and then the folder is read again.
            if let Some((held, candidate)) = claim.take() {
                let may_keep = !matches!(found, Found::OtherBuild);
                match self
                    .download(
                        held,
                        Arc::clone(&candidate),
                        may_keep,
                        wanted.in_part,
                        urgency.clone(),
                    )
                    .await
                {
                    Ok(entry) => return Ok(entry),
                    Err(DownloadError::Source(error)) => search.reject(&candidate, error),
                    Err(DownloadError::Disk(error)) => return Err(local_failure(error)),
                }
            }
            let candidate = loop {
                let Some(candidate) = search.next().await else {
                    let mut causes = [search.failures(), refusals].concat();
                    if causes.is_empty() && wanted.nar_hash.is_some() {
                        causes.push(
                            "it is in use, but has left the cache, and no store has it".into(),
                        );
                    }
                    return Err(self.give_up(path, causes));
                };
                let info = candidate.info();
                if info.path != *path {
                    return Err(FetchError::NotFound(path.to_string()));
                }
                let Some(seen) = wanted.nar_hash.filter(|seen| *seen != info.nar_hash) else {
                    break candidate;
                };
                let cause = format!(
                    "it has another build, with NAR hash {}, where {seen} is in use",
                    info.nar_hash
                );
                search.reject(&candidate, StoreError::permanent(cause));
            };
            self.0
                .sources
                .look_ahead(candidate.info(), wanted.in_part, |path| !self.contains(path));
            claim = Some((self.claim(hash).await.map_err(local_failure)?, candidate));
        }
    }

    /// With few frames here, one stream of the whole NAR is faster than the gaps.
    fn is_worth_completing(&self, entry: &Entry) -> bool {
        let present =
            entry.partial().and_then(|partial| partial.present(entry).ok()).unwrap_or_default();
        present.iter().filter(|is_present| **is_present).count() * 32 >= present.len()
    }

    /// Looks in the folders. A damaged entry is dropped, and a usable one is opened.
    fn find(&self, wanted: &Wanted) -> Found {
        let hash = wanted.path.hash();
        // One that has lost its name may have been replaced by a whole one.
        if let Some(open) = self
            .peek(&wanted.path, wanted.nar_hash)
            .filter(|it| it.partial().is_none() || !it.is_unlinked())
        {
            return Found::Usable(open);
        }
        let mut refusals = Vec::new();
        for folder in &self.0.folders {
            let entry = match self.load(folder, hash) {
                Ok(Some(entry)) => entry,
                Ok(None) => continue,
                Err(error) => {
                    refusals.push(format!("the cache: {error}"));
                    continue;
                }
            };
            let info = entry.info();
            if let Err(untrusted) = self.judge(entry.summary()) {
                refusals.push(format!("the cache: {untrusted}"));
            } else if info.path != wanted.path {
                return Found::OtherName;
            } else if wanted.nar_hash.is_some_and(|seen| seen != info.nar_hash) {
                return Found::OtherBuild;
            } else {
                return Found::Usable(self.adopt(entry, true));
            }
        }
        Found::Nothing(refusals)
    }

    fn load(&self, folder: &Folder, hash: StorePathHash) -> io::Result<Option<Entry>> {
        let Some(file) = folder.open_file(hash)? else { return Ok(None) };
        if self.is_known_damaged(folder, hash) {
            return Err(io::Error::other("its entry is damaged, and the folder is read-only"));
        }
        Folder::load(&file, hash).map(Some).inspect_err(|error| {
            if folder.is_writable && error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!("dropping {hash} from the cache: {error}");
                // If it stays, the next download replaces it.
                let _ = folder.ledger().remove_file(hash, &file);
            }
        })
    }

    /// Puts an entry in use.
    fn adopt(&self, entry: Entry, is_kept: bool) -> Arc<Entry> {
        let entry = Arc::new(entry);
        self.touch_references(entry.info());
        entry.touch();
        self.0.open.lock().insert(entry.clone(), is_kept);
        entry
    }

    /// Warm use of a library never reaches us, but the use of what links to it does.
    fn touch_references(&self, info: &PathInfo) {
        if self.is_writable() && info.references.len() <= MAX_TOUCHED_REFERENCES {
            info.other_references().for_each(|path| self.folder().touch(path.hash()));
        }
    }

    /// Waits for any other process that is downloading the path, for as long as it makes progress.
    async fn claim(&self, hash: StorePathHash) -> io::Result<Claim> {
        let start = Instant::now();
        let (mut written_at, mut moved_at) = (None, start);
        loop {
            let attempt =
                self.blocking(move |cache| cache.folder().try_claim(hash, &|| cache.make_room()));
            match attempt.await? {
                Ok(claim) => return Ok(claim),
                Err(time) if written_at != Some(time) => {
                    (written_at, moved_at) = (Some(time), Instant::now())
                }
                Err(_) if moved_at.elapsed() < self.0.options.timeout => {}
                Err(_) => {
                    return self
                        .blocking(move |cache| {
                            cache.folder().claim_aside(hash, &|| cache.make_room())
                        })
                        .await;
                }
            }
            let pause =
                (start.elapsed() / 16).clamp(Duration::from_millis(1), Duration::from_millis(50));
            tokio::time::sleep(pause).await;
        }
    }
}
