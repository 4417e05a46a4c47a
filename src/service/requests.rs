//! What `narfs run` asks of the process that serves its store, and the answers.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use narfs_cache::internal::blocking;
use narfs_cache::{Cache, Status};
use narfs_config::format_size;
use narfs_fs::RequestHandler;
use narfs_guard::{Effort, Packages, Part, SearchPaths};
use narfs_prefetch::{Event, Job};
use narfs_types::StorePath;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::instrument::WithSubscriber;
use tracing::{Dispatch, Level};

use super::MountStatus;
use super::meeting::Places;
use super::status::totals_only;

/// A request and its answer must each fit in one ioctl.
const MAX_BATCH_LEN: usize = 8000;
const MAX_MESSAGE_CHARS: usize = 1500;
const MAX_DETAIL_LEN: usize = 200;
const KEPT_FETCHES: usize = 5;
const CHECK_LASTS: Duration = Duration::from_secs(60);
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
    /// Makes a guard for a search path, once all its parts have been sent. The answer is empty.
    Guard(Part),
    /// The commands in a folder, after the first few. The answer is some of them and whether there
    /// are more, or why they are not known.
    Commands { folder: String, effort: Effort, skip: usize },
    /// The answer is the [`Status`] of the sender's own job, with only what a summary needs.
    Costs,
    /// The answer is a [`MountStatus`] with only its latest lines, for a store that is no mount.
    Status,
    /// Calls back the narfs that listens under this token. The answer is why not, if so.
    HandOver(u64),
}

pub(super) type CommandsAnswer = Result<(Vec<String>, bool), String>;

/// What a worker's answers depend on, beside the job.
#[derive(Clone)]
pub struct Context {
    pub search_paths: Arc<SearchPaths>,
    /// A store that overlays the mount. Its paths count as there.
    pub host_store: Option<PathBuf>,
    pub build_outputs: Option<PathBuf>,
    /// Where to meet a narfs that takes the mount over, if one can.
    pub places: Option<Places>,
    /// Whether those who ask must not learn what others use.
    pub is_discreet: bool,
    checked: Arc<Mutex<Checked>>,
}

/// The paths that have passed a check since a moment not long ago. Each shim asks about the same ones.
struct Checked(Instant, HashSet<StorePath>);

impl Context {
    pub fn new(cache: &Cache, host_store: Option<PathBuf>, build_outputs: Option<PathBuf>) -> Self {
        let checked = Arc::new(Mutex::new(Checked(Instant::now(), HashSet::new())));
        Self {
            search_paths: SearchPaths::new(cache.clone()).into(),
            host_store,
            build_outputs,
            places: None,
            is_discreet: false,
            checked,
        }
    }

    /// As much of a status as those who ask may see.
    fn shown(&self, status: Status) -> Status {
        if self.is_discreet { totals_only(status) } else { status }
    }

    /// The mount's status, as those who ask may see it. Blocks.
    pub fn status(&self, cache: &Cache) -> MountStatus {
        let status = MountStatus::of(cache);
        MountStatus { cache: self.shown(status.cache), ..status }
    }

    fn not_checked_lately(&self, paths: &[StorePath]) -> Vec<StorePath> {
        let mut checked = self.checked.lock();
        if checked.0.elapsed() > CHECK_LASTS {
            *checked = Checked(Instant::now(), HashSet::new());
        }
        paths.iter().filter(|path| !checked.1.contains(path)).cloned().collect()
    }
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
}

pub fn handler(job: Job, context: Context) -> RequestHandler {
    Box::new(move |request| {
        let (request, job, context) =
            (serde_json::from_slice(request), job.clone(), context.clone());
        Box::pin(async move {
            let Ok(request) = request else { return Vec::new() };
            answer(request, &job, context).await.unwrap_or_default()
        })
    })
}

pub(super) async fn answer(
    request: Request,
    job: &Job,
    context: Context,
) -> serde_json::Result<Vec<u8>> {
    match request {
        Request::Command(name) => serde_json::to_vec(&job.report(Event::Command(name))),
        Request::Check(paths) => {
            let paths = not_in(context.host_store.clone(), paths).await;
            job.report(Event::Reached(paths.clone()));
            let new = context.not_checked_lately(&paths);
            let failure = check(job, new.clone()).await;
            context.checked.lock().1.extend(new.into_iter().filter(|_| failure.is_none()));
            if let Some(recorder) = job.recorder().filter(|_| failure.is_none()).cloned() {
                // A bundle has to pass the same check offline.
                blocking(move || paths.iter().for_each(|path| recorder.probe(path))).await;
            }
            serde_json::to_vec(&failure)
        }
        Request::Closure(roots) => serde_json::to_vec(&measure(job.cache(), &roots).await),
        Request::Guard(part) => {
            serde_json::to_vec(&blocking(move || context.search_paths.add(part)).await)
        }
        Request::Commands { folder, effort, skip } => {
            let layers = context.build_outputs.into_iter().chain(context.host_store).collect();
            let packages = Packages { cache: job.cache().clone(), layers };
            let names = packages.commands_in(&folder, effort).await.map_err(|it| shortened(&it));
            serde_json::to_vec::<CommandsAnswer>(&names.map(|names| page_of(names, skip)))
        }
        Request::Status => {
            let cache = job.cache().clone();
            let status = blocking(move || context.status(&cache)).await;
            serde_json::to_vec(&MountStatus { cache: without_long_lists(status.cache), ..status })
        }
        Request::Costs => {
            serde_json::to_vec(&without_long_lists(context.shown(job.cache().activity())))
        }
        Request::HandOver(token) => {
            let refusal = "it belongs to a run, or its supervisor is too old to hand it over";
            let call_back = move || context.places.ok_or(refusal)?.call_back(token);
            serde_json::to_vec(&blocking(call_back).await)
        }
    }
}

fn shortened(message: &str) -> String {
    message.replace(char::is_control, " ").chars().take(MAX_MESSAGE_CHARS).collect()
}

fn page_of(mut names: Vec<String>, skip: usize) -> (Vec<String>, bool) {
    names.sort();
    let (count, mut len) = (names.len(), 0);
    let fits = |name: &String| {
        len += serde_json::to_string(name).map_or(0, |it| it.len() + 1);
        len <= MAX_BATCH_LEN
    };
    let page = Vec::from_iter(names.into_iter().skip(skip).take_while(fits));
    let has_more = !page.is_empty() && skip + page.len() < count;
    (page, has_more)
}

fn without_long_lists(mut status: Status) -> Status {
    status.downloads.truncate(1);
    status.costliest_fetches.truncate(KEPT_FETCHES);
    status.errors.drain(..status.errors.len().saturating_sub(1));
    let files = status.costliest_fetches.iter_mut().flat_map(|fetch| &mut fetch.file);
    for text in files.chain(status.sources.iter_mut().flat_map(|source| &mut source.last_error)) {
        text.truncate(text.floor_char_boundary(MAX_DETAIL_LEN));
    }
    status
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
    let (cache, paths) = (job.cache(), job.cache().unchecked(paths).await);
    job.report(Event::Search(paths.clone()));
    // The run prints the failure, often to the same place as the log.
    let log = match tracing::enabled!(Level::DEBUG) {
        true => tracing::dispatcher::get_default(Clone::clone),
        false => Dispatch::none(),
    };
    let check = |path: StorePath| {
        async move { cache.check(&path).await.err() }.with_subscriber(log.clone())
    };
    let mut failures = stream::iter(paths).map(check).buffered(PARALLEL_CHECKS);
    while let Some(failure) = failures.next().await {
        if let Some(error) = failure {
            return Some(shortened(&cache.explain(&error)));
        }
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
