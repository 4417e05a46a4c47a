//! Copying verified paths to the stores that are nearer than their source. No reader waits for it.

use std::collections::{HashMap, HashSet, hash_map};
use std::sync::Arc;

use narfs_store_client::{Route, Shortage, Source, StoreError};
use narfs_types::{Grounds, PathInfo, SecretKey};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::disk::QueuedCopy;
use crate::failure::Failure;
use crate::paths::Paths;
use crate::queue::Requester;
use crate::sources::{Fault, PATIENCE_WITH_COPIES, Walk};
use crate::stats::Stats;
use crate::{FetchError, Wanted};

const MAX_WRITE_THROUGHS: usize = 4;

pub struct WriteThroughs {
    pub paths: Arc<Paths>,
    stats: Arc<Stats>,
    unfinished: TaskTracker,
    secret_key: Option<SecretKey>,
    turns: Semaphore,
    /// Each token is cancelled when its copy has ended, well or not.
    queued: Mutex<HashMap<QueuedCopy, CancellationToken>>,
    closing: CancellationToken,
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
    pub fn new(paths: Arc<Paths>, stats: Arc<Stats>, secret_key: Option<SecretKey>) -> Self {
        Self {
            paths,
            stats,
            unfinished: TaskTracker::new(),
            secret_key,
            turns: Semaphore::new(MAX_WRITE_THROUGHS),
            queued: Mutex::default(),
            closing: CancellationToken::new(),
            given_up: Mutex::default(),
        }
    }

    /// Waits for the copies that are under way.
    pub async fn close(&self) {
        self.closing.cancel();
        self.unfinished.close();
        self.unfinished.wait().await;
    }

    /// Queues the copies, in the folder too, so that they outlast this process. Blocks.
    pub fn queue(self: &Arc<Self>, route: &Route, info: &PathInfo) {
        for near in &route.copy_to {
            let (path, target) = (info.path.clone(), near.name().to_owned());
            let copy = QueuedCopy { path, nar_hash: info.nar_hash, target };
            if let Err(error) = self.paths.local().folder().queue_copy(&copy) {
                tracing::debug!("a write-through will not outlast this process: {error}");
            }
            self.start_copy(near.clone(), copy);
        }
    }

    /// Starts the copies to our stores that earlier processes did not finish.
    pub async fn resume(self: &Arc<Self>) {
        let targets = Vec::from_iter(self.paths.sources().all().iter().map(|it| it.source.clone()));
        if !targets.iter().any(|target| target.writer().is_some()) {
            return;
        }
        for copy in
            self.paths.local().run(|local| local.folder().queued_copies()).await.unwrap_or_default()
        {
            if let Some(near) = targets.iter().find(|target| target.name() == copy.target) {
                self.start_copy(near.clone(), copy);
            }
        }
    }

    /// Copies a build now, or joins the copy that is under way. A failure is only logged.
    pub async fn copy(self: &Arc<Self>, near: &Arc<dyn Source>, info: &PathInfo) {
        let (path, target) = (info.path.clone(), near.name().to_owned());
        let copy = QueuedCopy { path, nar_hash: info.nar_hash, target };
        self.start_copy(near.clone(), copy).cancelled().await;
    }

    fn start_copy(self: &Arc<Self>, near: Arc<dyn Source>, copy: QueuedCopy) -> CancellationToken {
        let (this, ended) = (self.clone(), CancellationToken::new());
        match self.queued.lock().entry(copy.clone()) {
            hash_map::Entry::Occupied(earlier) => return earlier.get().clone(),
            hash_map::Entry::Vacant(place) => place.insert(ended.clone()),
        };
        let on_end = ended.clone().drop_guard();
        self.unfinished.spawn(async move {
            let _on_end = on_end;
            let _turn = this.turns.acquire().await;
            let result = this.copy_to(&near, &copy).await;
            let target = this.paths.sources().tracked(&near);
            if let Err(failure) = &result {
                tracing::warn!("cannot write {} through to {}: {failure}", copy.path, near.name());
            }
            if let Err(CopyError::Target(error)) = &result {
                target.failed(error, Fault::OnePath);
                if error.is_transient() && this.unfinished.is_closed() {
                    this.given_up.lock().insert(copy.target.clone());
                }
            }
            this.paths.sources().forget(&target, copy.path.hash());
            this.queued.lock().remove(&copy);
            // After a failure that may pass, the next process tries again.
            if !result.is_err_and(|error| error.may_pass()) {
                this.paths.local().run(move |local| local.folder().unqueue_copy(&copy)).await;
            }
        });
        ended
    }

    /// Whether every source answers, and none has the build.
    async fn is_gone(&self, copy: &QueuedCopy, by: &Requester) -> bool {
        let mut walk = Walk::new(self.paths.sources(), copy.path.hash(), by).await;
        while let Some(candidate) = walk.next().await {
            if candidate.info().nar_hash == copy.nar_hash {
                return false;
            }
        }
        matches!(walk.failure(), Failure::Absent)
    }

    /// The entry is opened only now, so that a long queue holds no descriptors or disk space.
    async fn copy_to(
        self: &Arc<Self>,
        near: &Arc<dyn Source>,
        copy: &QueuedCopy,
    ) -> Result<(), CopyError> {
        let Some(writer) = near.writer() else { return Ok(()) };
        if self.given_up.lock().contains(&copy.target) {
            return Err(CopyError::Postponed);
        }
        // The store may only have been down when it was asked, and what it has may be an upload.
        let too_late = async {
            self.closing.cancelled().await;
            tokio::time::sleep(PATIENCE_WITH_COPIES).await;
        };
        let offer = tokio::select! {
            biased;
            offer = near.offer(copy.path.hash()) => offer,
            () = too_late => Err(StoreError::transient("it does not answer, and narfs is ending")),
        };
        match offer {
            Ok(Some(offer)) if offer.info().nar_hash != copy.nar_hash => {
                return Err(StoreError::permanent("it has another build of it").into());
            }
            Err(error) if !error.is_damage() => return Err(error.into()),
            _ => {}
        }
        let wanted = Wanted { nar_hash: Some(copy.nar_hash), ..copy.path.clone().into() };
        let by = Requester::demand(&self.stats, false);
        let entry = match self.paths.entry(&wanted, &by).await {
            Ok(entry) => entry,
            Err(_) if self.is_gone(copy, &by).await => return Err(CopyError::Gone),
            Err(failure) => return Err(CopyError::Fetch(failure.into_error(&copy.path))),
        };
        let mut info = entry.info().clone();
        // Neither our key nor a trusted store may vouch for what nobody has checked.
        let is_unchecked = entry.summary().grounds == Grounds::Unchecked;
        if is_unchecked && near.is_trusted() {
            return Err(StoreError::permanent("it is unchecked, and that store is trusted").into());
        }
        let key = self.secret_key.as_ref().or(writer.secret_key()).filter(|_| !is_unchecked);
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
                        && self
                            .paths
                            .local()
                            .run(move |local| local.make_room_if_full(size))
                            .await => {}
                result => return Ok(result?),
            }
        }
    }
}
