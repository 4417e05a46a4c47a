//! One world: a folder and its sources, used by one process after another, each with several jobs.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use narfs_cache::{BundleLocation, Cache, CacheOptions, Listings, Prefetch, Profile, Recorder};
use narfs_prefetch::{Job, JobOptions};
use narfs_store_client::{Chain, Store};
use narfs_types::TrustPolicy;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

use crate::catalog::Catalog;
use crate::job::{Conditions, SimulatedJob};
use crate::kernel::Mount;
use crate::model::{Model, Tally};
use crate::source::{ScriptedSource, TIMEOUT};

/// After this long, whatever a fault has held up has ended.
const SETTLING: Duration = Duration::from_secs(900);
const MORE_THAN_A_DAY: Duration = Duration::from_secs(25 * 3600);
const SMALL_FOLDER: u64 = 600 << 10;

/// Runs the world of a seed. Returns its counts and its trace, or else the first breach of a rule.
pub fn simulate(catalog: &Arc<Catalog>, seed: u64) -> Result<(Tally, Vec<String>), String> {
    narfs_cache::internal::simulate_on_this_thread();
    fastrand::seed(seed);
    let (mut world, mut age) = (World::new(catalog, Rng::with_seed(seed)), Duration::ZERO);
    for _ in 0..world.rng.usize(1..5) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        // Dropping the runtime ends the process wherever its tasks are.
        age = runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let start = Instant::now();
            tokio::time::advance(age).await;
            world.run_process().await;
            start.elapsed()
        });
    }
    let mut model = world.model.lock();
    match model.violation.take() {
        Some(violation) => Err(violation),
        None => Ok((model.tally.clone(), std::mem::take(&mut model.trace))),
    }
}

struct World {
    rng: Rng,
    dir: TempDir,
    catalog: Arc<Catalog>,
    model: Arc<Mutex<Model>>,
    sources: Vec<Arc<ScriptedSource>>,
    is_folder_small: bool,
    /// What earlier jobs have left.
    profile: Option<PathBuf>,
    bundle: Option<PathBuf>,
}

impl World {
    fn new(catalog: &Arc<Catalog>, mut rng: Rng) -> Self {
        let count = rng.usize(1..3);
        let model = Arc::new(Mutex::new(Model::new(rng.fork(), catalog.packages.len(), count)));
        let source = |number| ScriptedSource {
            number,
            name: format!("source {number}"),
            is_published: rng.bool(),
            round_trip: Duration::from_millis(rng.choice([1, 20, 100]).unwrap()),
            catalog: catalog.clone(),
            model: model.clone(),
        };
        let sources = Vec::from_iter((0..count).map(source).map(Arc::new));
        model.lock().has_published_source = sources.iter().any(|it| it.is_published);
        Self {
            sources,
            is_folder_small: rng.bool(),
            dir: tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap(),
            catalog: catalog.clone(),
            profile: None,
            bundle: None,
            model,
            rng,
        }
    }

    fn open_cache(&mut self, is_offline: bool) -> Cache {
        let policy = TrustPolicy::new(vec![self.catalog.key.public_key()]);
        let mut options = CacheOptions::new(self.dir.path().join("cache"), policy);
        options.timeout = TIMEOUT;
        options.secret_key = Some(self.catalog.key.clone());
        options.memory_limit = self.rng.choice([4 << 20, 512 << 20]).unwrap();
        options.listings = self.rng.choice([Listings::Probe, Listings::Trust, Listings::Off]);
        options.prefetch = if self.rng.u8(..4) == 0 { Prefetch::Off } else { Prefetch::Auto };
        if self.is_folder_small {
            options.size_limit = SMALL_FOLDER;
        }
        let CacheOptions { listings, prefetch, size_limit, .. } = &options;
        let published = Vec::from_iter(self.sources.iter().map(|it| it.is_published));
        self.model.lock().log(format_args!(
            "process: {listings:?}, {prefetch:?}, {size_limit} bytes, offline {is_offline}, published {published:?}"
        ));
        let members = self.sources.iter().map(|it| it.clone() as Arc<dyn Store>).collect();
        Cache::open(options, (!is_offline).then(|| Arc::new(Chain::new(members)) as _)).unwrap()
    }

    async fn run_process(&mut self) {
        self.model.lock().begin_process();
        let is_offline = self.model.lock().jobs_started > 0 && self.rng.u8(..6) == 0;
        let (cache, mut jobs) = (self.open_cache(is_offline), Vec::new());
        if self.is_folder_small && self.rng.bool() {
            cache.shrink_to(0).unwrap();
        }
        for _ in 0..self.rng.usize(1..6) {
            let is_calm = self.rng.u8(..3) == 0;
            let conditions = Conditions { is_calm, is_offline, keeps_all: !self.is_folder_small };
            self.set_fault_rate(is_calm).await;
            for _ in 0..self.rng.usize(usize::from(jobs.is_empty())..3) {
                jobs.push(self.start_job(&cache));
            }
            self.run_programs(&cache, &jobs, conditions).await;
            self.check_figures(&cache, &jobs);
            jobs.retain_mut(|job| self.goes_on(job));
            if jobs.is_empty() {
                sleep(Duration::from_millis(1)).await;
                self.model.lock().may_guess = false;
            }
            if is_calm && !is_offline {
                self.write_bundle(&cache).await;
            }
            self.change_sources();
        }
        cache
            .verify(|name, error| {
                self.model
                    .lock()
                    .require(error.is_none(), || format!("{name} is damaged: {error:?}"));
            })
            .unwrap();
    }

    async fn set_fault_rate(&mut self, is_calm: bool) {
        let rate = if is_calm { 0.0 } else { self.rng.choice([0.2, 0.6, 0.9, 0.98]).unwrap() };
        self.model.lock().fault_rate = rate;
        self.model.lock().log(format_args!("faults at a rate of {rate}"));
        if is_calm {
            sleep(if self.rng.u8(..4) == 0 { MORE_THAN_A_DAY } else { SETTLING }).await;
        }
    }

    fn change_sources(&mut self) {
        for _ in 0..self.rng.choice([0, 0, 1, 3]).unwrap() {
            self.model.lock().change_a_source();
        }
    }

    fn start_job(&mut self, cache: &Cache) -> SimulatedJob {
        let mut options = JobOptions { has_mount: true, ..JobOptions::default() };
        options.profile = self
            .profile
            .as_ref()
            .filter(|_| self.rng.u8(..3) == 0)
            .map(|it| Profile::read(it).unwrap());
        options.bundle = self.bundle.clone().filter(|_| self.rng.bool()).map(BundleLocation::File);
        let (has_profile, has_bundle) = (options.profile.is_some(), options.bundle.is_some());
        let mut model = self.model.lock();
        model.jobs_started += 1;
        let number = model.jobs_started;
        model.may_guess |= has_profile || has_bundle || cache.options().prefetch == Prefetch::Auto;
        model.log(format_args!("job {number} starts: profile {has_profile}, bundle {has_bundle}"));
        let job = Job::new(cache, options);
        if self.rng.u8(..3) == 0 {
            let file = self.dir.path().join(format!("profile-{number}"));
            Recorder::create_file(&file).unwrap();
            job.record_to(Recorder::resume(&file).unwrap());
            self.profile = Some(file);
        }
        SimulatedJob {
            number,
            mount: Mount::new(job, tempfile::tempfile_in(&self.dir).unwrap()),
            has_bundle: self.bundle.is_some(),
            catalog: self.catalog.clone(),
            model: self.model.clone(),
            seen: Mutex::default(),
        }
    }

    /// Unless it is calm, the sources change meanwhile, and a small folder may be emptied.
    async fn run_programs(&mut self, cache: &Cache, jobs: &[SimulatedJob], conditions: Conditions) {
        let mut programs = Vec::new();
        for job in jobs {
            let count = self.rng.usize(1..4);
            programs.extend((0..count).map(|_| job.run_program(self.rng.fork(), conditions)));
        }
        let changes = async {
            if !conditions.is_calm {
                sleep(Duration::from_millis(self.rng.u64(..3000))).await;
                self.change_sources();
                if self.is_folder_small && self.rng.bool() {
                    self.model.lock().log("the folder is emptied");
                    cache.shrink_to(0).unwrap();
                }
            }
        };
        tokio::join!(biased; join_all(programs), changes);
    }

    /// A guess logs no error, and a fault of one path does not count against its source.
    fn check_figures(&self, cache: &Cache, jobs: &[SimulatedJob]) {
        let mut model = self.model.lock();
        for job in jobs {
            let (logged, met) =
                (job.mount.job().cache().activity().failed_fetches, job.seen.lock().failures);
            model.require(logged <= met, || {
                format!("job {} has logged {logged} errors, but met {met}", job.number)
            });
        }
        for (source, was_down) in cache.activity().sources.iter().zip(model.was_down.clone()) {
            model.require(source.healthy || was_down, || format!("{} counts as down", source.name));
        }
    }

    /// Decides what happens to a job between its programs.
    fn goes_on(&mut self, job: &mut SimulatedJob) -> bool {
        job.seen.get_mut().is_old = true;
        let event =
            self.rng.choice(["ends", "ends", "ends", "forgets", "changes worker", "goes on"]);
        self.model.lock().log(format_args!("job {} {}", job.number, event.unwrap()));
        match event {
            Some("ends") => {
                job.mount.forget_all();
                return false;
            }
            Some("forgets") => {
                job.mount.forget_all();
                job.seen.get_mut().ruled_out.clear();
            }
            Some("changes worker") => job.mount.replace_worker(),
            _ => {}
        }
        true
    }

    /// The bundle may be damaged afterwards.
    async fn write_bundle(&mut self, cache: &Cache) {
        let Some(profile) = self.profile.as_ref().filter(|_| self.rng.bool()) else { return };
        let (profile, mut bytes) = (Profile::read(profile).unwrap(), Vec::new());
        for (package, history) in self.catalog.packages.iter().zip(&mut self.model.lock().packages)
        {
            history.was_demanded |=
                profile.paths().chain(profile.probed()).any(|it| *it == package.path);
        }
        if cache.write_bundle(&profile, &mut bytes).await.is_err() {
            return;
        } else if self.rng.u8(..3) == 0 {
            let place = self.rng.usize(..bytes.len());
            bytes[place] ^= 1;
            self.model.lock().count_fault("DamagedBundle");
        }
        let file = self.dir.path().join(format!("bundle-{}", self.rng.u64(..)));
        fs::write(&file, bytes).unwrap();
        self.bundle = Some(file);
    }
}
