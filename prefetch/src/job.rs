//! One job: its predictors, its profile, bundle and recorder, its costs and its budget.

use std::cell::Cell;
use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};

use narfs_cache::internal::{BundleUse, Fetched, Need, Notice, Want, blocking};
use narfs_cache::{BundleLocation, Cache, Needs, Prefetch, Profile, Recorder, View};
use narfs_types::StorePath;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::Event;
use crate::budget::Budget;
use crate::closure::Closure;
use crate::elf::Elf;
use crate::predictor::{Guess, News, Predictor, Program, Step};
use crate::profile::{Replay, Start};
use crate::read_ahead::ReadAhead;
use crate::references::References;
use crate::search_path::{Command, SearchPath};
use crate::small_references::SmallReferences;

/// A file's header, its tables and its strings may each lie in another frame.
const MAX_FETCHES_FOR_NEEDS: usize = 4;

/// What a job is given.
#[derive(Default)]
pub struct JobOptions {
    /// Whether its programs look into paths, and do not only ask for infos and NARs.
    pub has_mount: bool,
    /// What an earlier run of it has read.
    pub profile: Option<Profile>,
    /// Whether an [`Event::Reached`] is going to name its packages, which the profile then waits for.
    pub names_roots: bool,
    /// The bundle to read from.
    pub bundle: Option<BundleLocation>,
    /// The predictors to leave out, in order to measure them.
    pub without: Vec<String>,
    /// A store whose paths its programs get without the cache, and which are never guessed at.
    pub overlaid_by: Option<PathBuf>,
}

/// One user of a cache. Dropping the last clone cancels its guesses, and ends the use of its bundle.
#[derive(Clone)]
pub struct Job(Arc<Shared>);

struct Shared {
    cache: Cache,
    runtime: Option<Handle>,
    recorder: OnceLock<Recorder>,
    bundle: Option<Arc<BundleUse>>,
    /// Each predictor, and what cancels its guesses.
    predictors: Mutex<Vec<(Box<dyn Predictor>, CancellationToken)>>,
    budget: Arc<Mutex<Budget>>,
    overlaid_by: Option<PathBuf>,
    follows_searches: bool,
    ended: CancellationToken,
}

/// Where a guess comes from.
#[derive(Clone)]
struct Origin {
    job: Weak<Shared>,
    cache: Cache,
    predictor: usize,
    budget: Option<Arc<Mutex<Budget>>>,
}

impl Job {
    /// Starts on the profile and the bundle, if there are any. They need a tokio runtime.
    pub fn new(cache: &Cache, options: JobOptions) -> Self {
        let (ended, mut predictors) = (CancellationToken::new(), predictors_for(cache, &options));
        let follows_searches = predictors.iter().any(|(name, _)| *name == "search-path");
        let start = if options.names_roots { Start::AfterRoots } else { Start::AtOnce };
        if let Some(profile) = options.profile {
            predictors.push((
                "profile",
                Box::new(Replay::new(profile, start, cache.useful_parallelism())),
            ));
        }
        let job = Self(Arc::new_cyclic(|job: &Weak<Shared>| {
            let job = job.clone();
            let cache = cache.for_job(move |notice, info| {
                let news = match notice {
                    Notice::Queried => News::Queried(info.clone()),
                    Notice::Download => News::Download(info.clone()),
                };
                job.upgrade().inspect(|job| job.tell(news, None));
            });
            Shared {
                bundle: options.bundle.map(|location| cache.add_bundle(location).into()),
                cache,
                runtime: Handle::try_current().ok(),
                recorder: OnceLock::new(),
                predictors: Mutex::new(
                    predictors.into_iter().map(|(_, it)| (it, ended.child_token())).collect(),
                ),
                budget: Arc::default(),
                overlaid_by: options.overlaid_by,
                follows_searches,
                ended,
            }
        }));
        job.0.follow_bundle();
        if start == Start::AtOnce {
            job.report(Event::Reached(Vec::new()));
        }
        job
    }

    /// The handle for its demands, whose figures are those of this job alone.
    pub fn cache(&self) -> &Cache {
        &self.0.cache
    }

    /// Gives it a recorder. Only the first call counts.
    pub fn record_to(&self, recorder: Recorder) {
        self.0.recorder.get_or_init(|| recorder);
    }

    /// Its recorder, which its front must tell of a use before the program gets its answer.
    pub fn recorder(&self) -> Option<&Recorder> {
        self.0.recorder.get()
    }

    /// Whether an [`Event::Search`] is of any use to it.
    pub fn follows_searches(&self) -> bool {
        self.0.follows_searches
    }

    /// Lets the predictors act on an event. Never waits.
    pub fn report(&self, event: Event) {
        if let Event::FirstRead { view, .. } | Event::Miss { view, .. } = &event
            && self.0.budget.lock().note_read(view.info().path.hash())
        {
            self.0.cache.note_read(&view.info().path);
        }
        self.0.tell(News::Event(event), None);
    }
}

/// The predictors that guess by themselves, by name.
fn predictors_for(cache: &Cache, options: &JobOptions) -> Vec<(&'static str, Box<dyn Predictor>)> {
    let mut all: Vec<(_, Box<dyn Predictor>)> = Vec::new();
    if cache.options().prefetch == Prefetch::Off || cache.sources().is_empty() {
        return all;
    } else if cache.looks_ahead() {
        all.push(("search-path", Box::new(SearchPath::default())));
        all.push(("closure", Box::new(Closure::default())));
        all.push(("command", Box::new(Command::default())));
        all.push(("small-references", Box::new(SmallReferences::default())));
        all.push(("references", Box::new(References::new(options.has_mount))));
    }
    all.push(("read-ahead", Box::new(ReadAhead::default())));
    all.push(("elf", Box::new(Elf::default())));
    all.retain(|(name, _)| !options.without.iter().any(|left_out| left_out == name));
    all
}

impl Shared {
    /// Passes news to one predictor or else to all, and starts what they return.
    fn tell(self: &Arc<Self>, news: News, only: Option<usize>) {
        let (link, mut pending) = (self.cache.link(), VecDeque::from([(news, only)]));
        let predictors = &mut *self.predictors.lock();
        while let Some((news, only)) = pending.pop_front() {
            let told = predictors
                .iter_mut()
                .enumerate()
                .filter(|(it, _)| only.is_none_or(|only| only == *it));
            for (number, (predictor, cancel)) in told {
                let budget = (!predictor.is_exempt_from_budget()).then_some(&self.budget);
                for step in predictor.on(&news, link) {
                    let (job, cache) = (Arc::downgrade(self), self.cache.clone());
                    let origin = Origin { job, cache, predictor: number, budget: budget.cloned() };
                    match step {
                        Step::Guess(guess) => self.spawn(cancel, origin.follow(guess)),
                        Step::Load(program) => {
                            pending.push_back((News::Loading(program.clone()), None));
                            self.spawn(cancel, origin.load(program));
                        }
                        Step::Withdraw => {
                            std::mem::replace(cancel, self.ended.child_token()).cancel();
                            // What shows a profile to be old shows the same of a bundle.
                            self.bundle.iter().for_each(|bundle| bundle.pause());
                        }
                    }
                }
            }
        }
    }

    fn spawn<T: Send + 'static>(
        &self,
        cancel: &CancellationToken,
        work: impl Future<Output = T> + Send + 'static,
    ) {
        if let Some(runtime) = self.runtime.clone().or_else(|| Handle::try_current().ok()) {
            runtime.spawn(cancel.clone().run_until_cancelled_owned(work));
        }
    }

    /// Lets the bundle serve as a profile, should the job turn out to have been updated.
    fn follow_bundle(self: &Arc<Self>) {
        let Some(bundle) = self.bundle.clone().filter(|_| !self.cache.sources().is_empty()) else {
            return;
        };
        let (job, reached) = (Arc::downgrade(self), Arc::<Mutex<_>>::default());
        let mut predictors = self.predictors.lock();
        let (number, parallelism) = (predictors.len(), self.cache.useful_parallelism());
        predictors.push((Box::new(Reached(reached.clone())), self.ended.child_token()));
        self.spawn(&self.ended, async move {
            let (profile, job) = (bundle.profile().await.unwrap_or_default(), job.upgrade()?);
            job.predictors.lock()[number].0 =
                Box::new(Replay::new(profile, Start::Never, parallelism));
            let paths = std::mem::take(&mut *reached.lock());
            job.tell(News::Event(Event::Reached(paths)), Some(number));
            Some(())
        });
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.ended.cancel();
    }
}

/// Notes the paths that the job reaches while its bundle opens.
struct Reached(Arc<Mutex<Vec<StorePath>>>);

impl Predictor for Reached {
    fn on(&mut self, news: &News, _: narfs_cache::internal::Link) -> Vec<Step> {
        if let News::Event(Event::Reached(paths)) = news {
            self.0.lock().extend_from_slice(paths);
        }
        Vec::new()
    }
}

impl Origin {
    fn tell(&self, news: News, only: Option<usize>) {
        self.job.upgrade().inspect(|job| job.tell(news, only));
    }

    async fn fetch(&self, Guess { path, need, priority, max_bytes }: Guess) -> Option<Fetched> {
        let overlaid = self
            .job
            .upgrade()
            .and_then(|job| Some(job.overlaid_by.as_ref()?.join(path.base_name())));
        if let Some(file) = overlaid
            && blocking(move || file.symlink_metadata().is_ok()).await
        {
            return None;
        }
        let (hash, budget) = (path.hash(), self.budget.clone());
        let allowance = Arc::new(move |bytes| {
            let now = tokio::time::Instant::now().into_std();
            bytes <= max_bytes
                && budget.as_ref().is_none_or(|it| it.lock().take(hash, bytes, priority, now))
        });
        self.cache.guess(Want { path, need, priority, allowance }).await
    }

    async fn follow(self, guess: Guess) {
        let ended = News::Ended(guess.path.clone(), guess.need.clone());
        match self.fetch(guess).await {
            Some(Fetched::Info(info)) => self.tell(News::Info(*info), None),
            Some(Fetched::Tree(view)) => self.tell(News::Tree(view), None),
            None => {}
        }
        self.tell(ended, Some(self.predictor));
    }

    /// Reads what a file needs, and fetches each part of it that this turns out to take.
    async fn load(self, Program { view, node, priority }: Program) -> Option<()> {
        let (path, mut ranges) = (view.info().path.clone(), Vec::new());
        for _ in 0..=MAX_FETCHES_FOR_NEEDS {
            let guess = Guess {
                path: path.clone(),
                need: Need::Bytes(ranges),
                priority,
                max_bytes: u64::MAX,
            };
            let Fetched::Tree(view) = self.fetch(guess).await? else { return None };
            let read = view.clone();
            match blocking(move || read_needs(&read, node)).await {
                Ok(needs) => {
                    self.tell(News::Needs(Program { view, node, priority }, needs?), None);
                    break;
                }
                Err(lacking) => ranges = vec![lacking],
            }
        }
        None
    }
}

/// The error has the first bytes of the NAR that it would have taken, and that are not there. Blocks.
fn read_needs(view: &View, node: u32) -> Result<Option<Needs>, std::ops::Range<u64>> {
    let lacking = Cell::new(None);
    let needs = Needs::of(|offset, len| {
        let range = view.place_of(node, offset..offset.saturating_add(len))?;
        let bytes = view.inspect(range.clone());
        if bytes.is_none() {
            lacking.set(lacking.take().or(Some(range)));
        }
        bytes
    });
    lacking.take().map_or(Ok(needs), Err)
}
