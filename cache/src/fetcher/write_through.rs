//! Copying verified paths to the stores that are nearer than their source. No reader waits for it.

use std::collections::HashSet;
use std::sync::Arc;

use narfs_store_client::{Shortage, Source, StoreError};
use narfs_types::{Grounds, PathInfo, SecretKey};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Fetcher;
use crate::disk::QueuedCopy;
use crate::failure::Failure;
use crate::{FetchError, Wanted};

const MAX_WRITE_THROUGHS: usize = 4;

pub struct WriteThroughs {
    secret_key: Option<SecretKey>,
    turns: Semaphore,
    queued: Mutex<HashSet<QueuedCopy>>,
    /// The targets that have failed while the process is ending, which must not keep it waiting.
    given_up: Mutex<HashSet<String>>,
}

#[derive(Debug, thiserror::Error)]
enum CopyError {
    /// The entry was evicted, and cannot be fetched again now.
    #[error(transparent)]
    Fetch(FetchError),
    #[error("it was evicted, and no source has it any more")]
    Gone,
    #[error("that store is failing, so a later narfs process will write it")]
    Postponed,
    #[error(transparent)]
    Target(#[from] StoreError),
}

impl CopyError {
    fn may_pass(&self) -> bool {
        match self {
            Self::Fetch(_) | Self::Postponed => true,
            Self::Gone => false,
            Self::Target(error) => error.is_transient(),
        }
    }
}

impl WriteThroughs {
    pub fn new(secret_key: Option<SecretKey>) -> Self {
        Self {
            secret_key,
            turns: Semaphore::new(MAX_WRITE_THROUGHS),
            queued: Mutex::default(),
            given_up: Mutex::default(),
        }
    }
}

impl Fetcher {
    /// Queues the copies, in the folder too, so that they outlast this process. Blocks.
    pub(super) fn write_through(self: &Arc<Self>, targets: &[Arc<dyn Source>], info: &PathInfo) {
        for near in targets {
            let (path, target) = (info.path.clone(), near.name().to_owned());
            let copy = QueuedCopy { path, nar_hash: info.nar_hash, target };
            if let Err(error) = self.local.folder().queue_copy(&copy) {
                tracing::debug!("a write-through will not outlast this process: {error}");
            }
            self.start_copy(near.clone(), copy);
        }
    }

    /// Starts the copies to our stores that earlier processes did not finish.
    pub async fn resume_write_throughs(self: &Arc<Self>) {
        let targets = self.resolver.all();
        if !targets.iter().any(|target| target.writer().is_some()) {
            return;
        }
        for copy in self.local.run(|local| local.folder().queued_copies()).await.unwrap_or_default()
        {
            if let Some(near) = targets.iter().find(|target| target.name() == copy.target) {
                self.start_copy(near.clone(), copy);
            }
        }
    }

    fn start_copy(self: &Arc<Self>, near: Arc<dyn Source>, copy: QueuedCopy) {
        if !self.write_throughs.queued.lock().insert(copy.clone()) {
            return;
        }
        let fetcher = self.clone();
        self.unfinished.spawn(async move {
            let _turn = fetcher.write_throughs.turns.acquire().await;
            let result = fetcher.copy_to(&near, &copy).await;
            if let Err(failure) = &result {
                tracing::warn!("cannot write {} through to {}: {failure}", copy.path, near.name());
            }
            if let Err(CopyError::Target(error)) = &result {
                fetcher.resolver.tracked(&near).failed(error, false);
                if error.is_transient() && fetcher.unfinished.is_closed() {
                    fetcher.write_throughs.given_up.lock().insert(copy.target.clone());
                }
            }
            fetcher.resolver.forget_at(&near, copy.path.hash());
            fetcher.write_throughs.queued.lock().remove(&copy);
            // After a failure that may pass, the next process tries again.
            if !result.is_err_and(|error| error.may_pass()) {
                fetcher.local.run(move |local| local.folder().unqueue_copy(&copy)).await;
            }
        });
    }

    /// Whether every source answers, and none has the build.
    async fn is_gone(&self, copy: &QueuedCopy) -> bool {
        let mut search = self.resolver.search(copy.path.hash());
        while let Some(candidate) = search.next().await {
            if candidate.info().nar_hash == copy.nar_hash {
                return false;
            }
        }
        matches!(search.failure(), Failure::Absent)
    }

    /// The entry is opened only now, so that a long queue holds no descriptors or disk space.
    async fn copy_to(
        self: &Arc<Self>,
        near: &Arc<dyn Source>,
        copy: &QueuedCopy,
    ) -> Result<(), CopyError> {
        let Some(writer) = near.writer() else { return Ok(()) };
        if self.write_throughs.given_up.lock().contains(&copy.target) {
            return Err(CopyError::Postponed);
        }
        // The store may only have been down when it was asked, and what it has may be an upload.
        match near.offer(copy.path.hash()).await {
            Ok(Some(offer)) if offer.info().nar_hash != copy.nar_hash => {
                return Err(StoreError::permanent("it has another build of it").into());
            }
            Err(error) if !error.is_damage() => return Err(error.into()),
            _ => {}
        }
        let nar_hash = Some(copy.nar_hash);
        let wanted = Wanted { nar_hash, in_background: true, ..copy.path.clone().into() };
        let entry = match self.fetch(wanted).await {
            Ok(entry) => entry,
            Err(_) if self.is_gone(copy).await => return Err(CopyError::Gone),
            Err(error) => return Err(CopyError::Fetch(error)),
        };
        let mut info = entry.info().clone();
        // Neither our key nor a trusted store may vouch for what nobody has checked.
        let is_unchecked = entry.summary().grounds == Grounds::Unchecked;
        if is_unchecked && near.is_trusted() {
            return Err(StoreError::permanent("it is unchecked, and that store is trusted").into());
        }
        let key = self
            .write_throughs
            .secret_key
            .as_ref()
            .or(writer.secret_key())
            .filter(|_| !is_unchecked);
        key.iter().for_each(|key| info.sign(key));
        let size = info.nar_size;
        loop {
            let written = match key {
                Some(key) => writer.add_indexed(&info, entry.clone(), key),
                None => writer.add(&info, entry.clone()),
            };
            match written.await {
                Err(error)
                    if error.shortage() == Some(Shortage::Space)
                        && self.local.run(move |local| local.make_room_if_full(size)).await => {}
                result => return Ok(result?),
            }
        }
    }
}
