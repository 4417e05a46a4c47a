use std::cell::Cell;
use std::io;
use std::sync::Arc;

use futures_util::StreamExt;
use narfs_store_client::{NarStream, StoreError};
use narfs_types::Grounds;
use tokio::runtime::Handle;

use super::Urgency;
use crate::disk::{Claim, EntryWriter};
use crate::sources::Candidate;
use crate::{Cache, Entry, Mismatch, NarCheck, Summary};

/// A background download up to this size is asked for at once, so that its round trip is over when
/// its turn comes. It takes the link only until its buffers are full.
const MAX_ASKED_OUT_OF_TURN: u64 = 16 << 20;

pub enum DownloadError {
    /// Another source, or another try, may do better.
    Source(StoreError),
    Disk(io::Error),
}

impl From<StoreError> for DownloadError {
    fn from(error: StoreError) -> Self {
        Self::Source(error)
    }
}

impl From<Mismatch> for DownloadError {
    fn from(mismatch: Mismatch) -> Self {
        Self::Source(match mismatch {
            // Some transports cannot tell a cut from an end.
            Mismatch::Malformed(narfs_nar::Error::Truncated { .. }) => {
                StoreError::transient(mismatch)
            }
            _ => StoreError::permanent(mismatch),
        })
    }
}

impl From<io::Error> for DownloadError {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

impl Cache {
    /// Streams a candidate's NAR through the checks into the folder, and opens it.
    pub(super) async fn download(
        &self,
        claim: Claim,
        candidate: Arc<Candidate>,
        may_keep: bool,
        in_part: bool,
        urgency: Urgency,
    ) -> Result<Arc<Entry>, DownloadError> {
        let _turn = self.0.flights.downloads.acquire().await;
        let (source, info) = (&candidate.route.source, candidate.info());
        let claim = Arc::new(claim);
        let indexed = if in_part { self.open_by_index(&claim, &candidate).await? } else { None };
        let entry = match indexed {
            Some(entry) => entry,
            None => {
                let progress =
                    self.0.stats.begin_download(&info.path, source.name(), info.nar_size);
                if info.nar_size > MAX_ASKED_OUT_OF_TURN {
                    self.0.flights.give_way(&urgency).await;
                }
                let nar = source.nar(&candidate.offer, self.0.stats.meter(source)).await?;
                let (claim, delivered) = (claim.clone(), candidate.clone());
                self.blocking(move |cache| {
                    cache.ingest(nar, &claim, &delivered, &urgency, |len| progress.meter.add(len))
                })
                .await?
            }
        };
        let stored = self.blocking(move |cache| {
            let is_kept = may_keep && cache.keep(&claim, &entry)?;
            io::Result::Ok(cache.adopt(entry, is_kept))
        });
        let entry = stored.await?;
        if in_part {
            self.0.appetite.note(&entry);
        }
        tracing::debug!("fetched {} from {}", info.path, source.name());
        self.0.stats.counts.lock().paths_fetched += 1;
        self.write_through(&candidate.route, info);
        Ok(entry)
    }

    /// Runs on a thread of its own, beside the source's work, which is the other half of the cost.
    fn ingest(
        &self,
        mut nar: NarStream,
        claim: &Claim,
        candidate: &Candidate,
        urgency: &Urgency,
        on_progress: impl Fn(usize),
    ) -> Result<Entry, DownloadError> {
        let info = candidate.info();
        let mut check =
            NarCheck::new(info, info.ca.filter(|_| candidate.grounds == Grounds::ContentAddress));
        // Emptying the cache is no use to a NAR that is larger than the disk.
        let left = Cell::new(info.nar_size);
        let make_room = || {
            self.folder().room_at_best().is_ok_and(|room| room >= left.get()) && self.make_room()
        };
        claim.reset()?;
        let mut writer = EntryWriter::new(&claim.file, info, &make_room);
        while let Some(chunk) = Handle::current().block_on(async {
            self.0.flights.give_way(urgency).await;
            nar.next().await.transpose()
        })? {
            check.push(&chunk)?;
            writer.write(&chunk)?;
            left.set(left.get() - chunk.len() as u64);
            on_progress(chunk.len());
        }
        let index = check.finish()?;
        let summary =
            Summary::new(info.clone(), candidate.grounds, candidate.route.source.name(), &index);
        Ok(writer.finish(summary, index, None)?)
    }
}
