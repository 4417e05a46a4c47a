//! Getting the store paths that a job's calls lead into.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use narfs_cache::internal::blocking;
use narfs_cache::{Entry, FetchError, Question, Recorder, TreeDigest, View, Wanted};
use narfs_nar::NodeKind;
use narfs_prefetch::{Event, Job};
use narfs_types::StorePath;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::task::JoinSet;

use super::{KeepsEntry, ServerOptions};
use crate::{PlainStore, UnpackError};

pub struct Paths {
    store: Arc<PlainStore>,
    job: Job,
    keeps_entry: KeepsEntry,
    /// The unverified trees that have called a name absent. The NAR has to bear each out.
    shown: Mutex<HashMap<StorePath, TreeDigest>>,
    packages: Mutex<HashSet<StorePath>>,
    has_all_packages: AtomicBool,
    unpacking_all: tokio::sync::Mutex<()>,
}

impl Paths {
    pub fn new(options: &ServerOptions) -> Self {
        let (shown, packages, has_all_packages, unpacking_all) = Default::default();
        let (store, job, keeps_entry) =
            (options.store.clone(), options.job.clone(), options.keeps_entry.clone());
        Self { store, job, keeps_entry, shown, packages, has_all_packages, unpacking_all }
    }

    /// Whether a tree in the cache folder says that the names lead nowhere. Never waits for a source.
    pub fn is_absent_now(&self, path: &StorePath, below: &[Vec<u8>]) -> bool {
        let view = self.job.cache().look_up_stored(&Wanted::in_part(path, None));
        view.is_some_and(|view| self.place_in(&view, below) == Place::Absent)
    }

    /// Notes each use of a tree to call a name absent.
    fn place_in(&self, view: &View, below: &[Vec<u8>]) -> Place {
        let (path, place) = (&view.info().path, place_in(view, below));
        if place == Place::Absent {
            if let Some(digest) = view.unverified_tree() {
                self.shown.lock().entry(path.clone()).or_insert_with(|| digest.clone());
            }
            self.record(|recorder| recorder.probe(path));
        }
        place
    }

    /// Unpacks a path, unless it or the names below it are absent. Says whether it is there.
    pub async fn provide(
        &self,
        path: &StorePath,
        below: &[Vec<u8>],
        is_run: bool,
    ) -> Result<bool, Errno> {
        self.job.report(Event::Reached(vec![path.clone()]));
        let fetch = async {
            let view = self.job.cache().look_up(Wanted::in_part(path, None)).await?;
            let Place::Node(node) = self.place_in(&view, below) else { return Ok(None) };
            self.job.report(Event::Waiting { view, node });
            let entry = self.confirmed_entry(path).await?;
            let view = View::Entry(entry.clone());
            if let Place::Node(node) = place_in(&view, below) {
                self.job.report(Event::FirstRead { view, node, is_exec: is_run });
            }
            Ok(Some(entry))
        };
        match self.unpack(path, fetch).await {
            Err(UnpackError::Fetch(FetchError::NotFound(_))) => {
                self.record(|recorder| recorder.miss(path))
            }
            outcome => outcome.map_err(errno_for)?,
        }
        Ok(self.store.has(path))
    }

    async fn unpack(
        &self,
        path: &StorePath,
        fetch: impl Future<Output = Result<Option<Arc<Entry>>, FetchError>>,
    ) -> Result<(), UnpackError> {
        if self.store.unpack(self.job.cache(), path, fetch).await? && !(self.keeps_entry)(path) {
            self.job.cache().discard(path).await;
        }
        Ok(())
    }

    async fn confirmed_entry(&self, path: &StorePath) -> Result<Arc<Entry>, FetchError> {
        let (cache, shown) = (self.job.cache(), self.shown.lock().get(path).cloned());
        let entry = cache.get(path).await?;
        if let Some(shown) = shown {
            let (own, checked, digest) = (cache.clone(), entry.clone(), shown.clone());
            if !blocking(move || own.confirm(&digest, &checked)).await {
                return Err(cache.report_false_tree(path, &shown));
            }
        }
        // Without this note, the sources are asked again.
        let _ = self.store.note_references(entry.info());
        self.record(|recorder| recorder.touch(path, 0..entry.info().nar_size));
        Ok(entry)
    }

    pub fn add_packages(&self, packages: &[StorePath]) {
        let mut all = self.packages.lock();
        if packages.iter().filter(|path| all.insert((*path).clone())).count() > 0 {
            self.has_all_packages.store(false, Ordering::Relaxed);
        }
    }

    pub fn has_all_packages(&self) -> bool {
        self.has_all_packages.load(Ordering::Relaxed)
    }

    /// Unpacks the job's packages and all that they refer to, and says why.
    pub async fn unpack_all_packages(self: Arc<Self>, why: &str) -> Result<(), Errno> {
        let _turn = self.unpacking_all.lock().await;
        if self.has_all_packages() {
            return Ok(());
        }
        tracing::warn!(
            "{why}, so narfs cannot tell which files it opens; it gets the job's packages whole, and no other store path"
        );
        let packages = self.packages.lock().clone();
        let (mut seen, mut pending, mut under_way) =
            (packages.clone(), Vec::from_iter(packages.clone()), JoinSet::new());
        loop {
            while under_way.len() < self.job.cache().useful_parallelism()
                && let Some(path) = pending.pop()
            {
                under_way.spawn(self.clone().unpack_for_references(path));
            }
            let Some(outcome) = under_way.join_next().await else { break };
            let references = outcome.map_err(|_| Errno::IO)?.map_err(errno_for)?;
            pending.extend(references.into_iter().filter(|path| seen.insert(path.clone())));
        }
        self.has_all_packages
            .store(self.packages.lock().len() == packages.len(), Ordering::Relaxed);
        Ok(())
    }

    async fn unpack_for_references(
        self: Arc<Self>,
        path: StorePath,
    ) -> Result<Vec<StorePath>, UnpackError> {
        self.unpack(&path, async { self.confirmed_entry(&path).await.map(Some) }).await?;
        match self.store.references_of(&path) {
            Some(references) => Ok(references),
            None => Ok(self.job.cache().info(&path).await?.references.into_iter().collect()),
        }
    }

    fn record(&self, note: impl FnOnce(&Recorder)) {
        self.job.recorder().map(note);
    }
}

/// Programs take ENOENT as final, so a path that may well exist has to fail loudly.
fn errno_for(error: UnpackError) -> Errno {
    if !matches!(error, UnpackError::Fetch(FetchError::Failed { .. })) {
        tracing::error!("{error}");
    }
    Errno::IO
}

#[derive(Debug, PartialEq, Eq)]
enum Place {
    /// The view may say that a directory on the way lacks the next name.
    Absent,
    /// The names lead to this node, or on from it in a way that only the kernel follows.
    Node(u32),
}

fn place_in(view: &View, names: &[Vec<u8>]) -> Place {
    let (index, mut number) = (view.tree().index(), 0);
    for name in names.iter().filter(|name| *name != b".") {
        let Some(node) =
            index.node(number).filter(|it| matches!(it.kind, NodeKind::Directory { .. }))
        else {
            break;
        };
        number = match index.find(number, name) {
            Some(next) => next,
            None if name == b".." && number != 0 => node.parent,
            // The kernel has another error for a name that is too long.
            None if name != b".."
                && name.len() <= 255
                && view.answers(number, &Question::Name(name[..].into())) =>
            {
                return Place::Absent;
            }
            None => break,
        };
    }
    Place::Node(number)
}
