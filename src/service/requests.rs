//! What `narfs run` asks of a worker, through the mount.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, stream};
use narfs_cache::{Cache, FetchError};
use narfs_config::format_size;
use narfs_fs::RequestHandler;
use narfs_prefetch::{Event, Job};
use narfs_types::StorePath;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A request and its answer must each fit in one ioctl.
const MAX_BATCH_LEN: usize = 8000;
const MAX_MESSAGE_CHARS: usize = 1500;
const PARALLEL_CHECKS: usize = 32;
/// A summary is not worth a long wait for a source that is down.
const CLOSURE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// The job is going to search PATH for this command. The answer is empty.
    Command(String),
    /// Whether these paths are there and trusted. The answer is the first failure, if any.
    Check(Vec<StorePath>),
    /// The answer is the [`ClosureSize`] of these paths.
    Closure(Vec<StorePath>),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ClosureSize {
    pub paths: u64,
    pub nar_bytes: u64,
    /// Whether the info of every path could be had.
    pub is_whole: bool,
}

impl fmt::Display for ClosureSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bound = if self.is_whole { "" } else { "at least " };
        write!(f, "{bound}{} paths, {} unpacked", self.paths, format_size(self.nar_bytes))
    }
}

impl Request {
    /// Splits paths into as few lists as fit in a request each.
    pub fn batches<'a>(paths: impl Iterator<Item = &'a StorePath>) -> Vec<Vec<StorePath>> {
        let (mut batches, mut room) = (Vec::<Vec<_>>::new(), 0);
        for path in paths {
            let len = path.to_string().len() + r#""","#.len();
            if len > room {
                batches.push(Vec::new());
                room = MAX_BATCH_LEN;
            }
            room -= len;
            batches.last_mut().into_iter().for_each(|batch| batch.push(path.clone()));
        }
        batches
    }

    pub fn send<Answer: DeserializeOwned>(&self, mountpoint: &Path) -> Result<Answer> {
        let answer = narfs_fs::send_request(mountpoint, &serde_json::to_string(self)?)?;
        Ok(serde_json::from_slice(&answer)?)
    }
}

/// The paths of `host_store`, which overlays the mount, count as there.
pub fn handler(job: Job, host_store: Option<PathBuf>) -> RequestHandler {
    Box::new(move |request| {
        let (request, job, host_store) =
            (serde_json::from_slice(request), job.clone(), host_store.clone());
        Box::pin(async move {
            let answer = match request {
                Ok(Request::Command(name)) => serde_json::to_vec(&job.report(Event::Command(name))),
                Ok(Request::Check(paths)) => {
                    let paths = not_in(host_store, paths).await;
                    let failure = check(&job, paths.clone()).await;
                    if let Some(recorder) = job.recorder().filter(|_| failure.is_none()).cloned() {
                        // A bundle has to pass the same check offline.
                        let record = move || paths.iter().for_each(|path| recorder.probe(path));
                        let _ = tokio::task::spawn_blocking(record).await;
                    }
                    serde_json::to_vec(&failure)
                }
                Ok(Request::Closure(roots)) => {
                    serde_json::to_vec(&measure(job.cache(), &roots).await)
                }
                Err(error) => Err(error),
            };
            answer.unwrap_or_default()
        })
    })
}

async fn not_in(store: Option<PathBuf>, mut paths: Vec<StorePath>) -> Vec<StorePath> {
    let Some(store) = store else { return paths };
    let all = paths.clone();
    let kept = tokio::task::spawn_blocking(move || {
        paths.retain(|path| store.join(path.base_name()).symlink_metadata().is_err());
        paths
    });
    kept.await.unwrap_or(all)
}

async fn check(job: &Job, paths: Vec<StorePath>) -> Option<String> {
    job.report(Event::Reached(paths.clone()));
    let (cache, paths) = (job.cache(), job.cache().unchecked(paths).await);
    job.report(Event::Search(paths.clone()));
    let check = |path: StorePath| async move { cache.check(&path).await.err() };
    let mut failures = stream::iter(paths).map(check).buffered(PARALLEL_CHECKS);
    while let Some(failure) = failures.next().await {
        let message = match failure {
            None => continue,
            Some(FetchError::NotFound(path)) if cache.sources().is_empty() => {
                format!("{path} is not in the cache, and narfs is offline")
            }
            Some(error) => error.to_string(),
        };
        return Some(
            message.replace(char::is_control, " ").chars().take(MAX_MESSAGE_CHARS).collect(),
        );
    }
    None
}

async fn measure(cache: &Cache, roots: &[StorePath]) -> ClosureSize {
    let mut size = ClosureSize { is_whole: true, ..ClosureSize::default() };
    let walk = cache.walk_closure(roots, |found| match found {
        Ok(info) => {
            size.paths += 1;
            size.nar_bytes = size.nar_bytes.saturating_add(info.nar_size);
        }
        Err(_) => size.is_whole = false,
    });
    let is_over = tokio::time::timeout(CLOSURE_TIMEOUT, walk).await.is_ok();
    ClosureSize { is_whole: size.is_whole && is_over, ..size }
}
