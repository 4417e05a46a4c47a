//! What is true in a world, and what its jobs may therefore be told.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::Instant;

use crate::source::Fault;

/// The cache remembers for this long that a source lacks a path.
const ABSENCE_TTL: Duration = Duration::from_secs(2);

/// How often each kind of fault and of answer has come about.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Tally {
    /// The faults that were injected.
    pub faults: BTreeMap<String, u64>,
    /// The answers that jobs got, all of which the model has checked.
    pub answers: BTreeMap<String, u64>,
}

impl Tally {
    /// Adds another's counts.
    pub fn add(&mut self, other: Self) {
        for (own, others) in [(&mut self.faults, other.faults), (&mut self.answers, other.answers)]
        {
            others.into_iter().for_each(|(kind, count)| *own.entry(kind).or_default() += count);
        }
    }
}

/// What the model knows of one package.
#[derive(Default, Clone)]
pub struct History {
    /// The build that each source holds, and when it last held none.
    holdings: Vec<(Option<usize>, Option<Instant>)>,
    /// Whether a source has sent a false listing of it.
    pub was_lied_about: bool,
    /// Whether a source has dropped or replaced a build of it, ever and since the process began.
    pub has_changed: bool,
    pub has_changed_in_process: bool,
    /// The last job to have started when a partial entry was found to be of a build that is gone.
    pub last_job_on_a_lost_build: Option<usize>,
    /// Whether a job has found it in a source.
    pub was_found: bool,
    /// Whether a program has asked for it since the process began.
    pub was_demanded: bool,
}

pub struct Model {
    pub rng: Rng,
    pub packages: Vec<History>,
    /// The share of requests that meet a fault.
    pub fault_rate: f64,
    pub has_false_listings: bool,
    /// Whether each source has failed as a whole since the process began. Some never do.
    pub was_down: Vec<bool>,
    pub has_outages: bool,
    /// Whether any guess is allowed.
    pub may_guess: bool,
    pub has_published_source: bool,
    pub jobs_started: usize,
    pub tally: Tally,
    /// Every request and answer, in order.
    pub trace: Vec<String>,
    pub violation: Option<String>,
    started_at: Option<Instant>,
}

impl Model {
    pub fn new(mut rng: Rng, packages: usize, sources: usize) -> Self {
        let mut holding =
            || (rng.choice([None, Some(0), Some(0), Some(0), Some(1)]).unwrap(), None);
        let mut history = || History {
            holdings: Vec::from_iter((0..sources).map(|_| holding())),
            ..History::default()
        };
        Self {
            packages: (0..packages).map(|_| history()).collect(),
            fault_rate: 0.0,
            has_false_listings: rng.u8(..4) == 0,
            was_down: vec![false; sources],
            has_outages: rng.u8(..4) != 0,
            may_guess: false,
            has_published_source: false,
            jobs_started: 0,
            tally: Tally::default(),
            trace: Vec::new(),
            violation: None,
            started_at: None,
            rng,
        }
    }

    pub fn begin_process(&mut self) {
        self.started_at = Some(Instant::now());
        self.was_down.fill(false);
        self.may_guess = false;
        for history in &mut self.packages {
            (history.has_changed_in_process, history.was_demanded) = (false, false);
            history.holdings.iter_mut().for_each(|(_, lacked_at)| *lacked_at = None);
        }
    }

    pub fn log(&mut self, event: impl Display) {
        let time = self.started_at.map(|start| Instant::now() - start).unwrap_or_default();
        let line = format!("{:11.3} {event}", time.as_secs_f64());
        tracing::info!("{line}");
        self.trace.push(line);
    }

    /// Notes the first breach of a rule.
    pub fn require(&mut self, holds: bool, breach: impl FnOnce() -> String) {
        if !holds && self.violation.is_none() {
            let breach = breach();
            self.log(format_args!("VIOLATION: {breach}"));
            self.violation = Some(breach);
        }
    }

    pub fn count_fault(&mut self, kind: impl ToString) {
        *self.tally.faults.entry(kind.to_string()).or_default() += 1;
    }

    /// Returns the fault to inject, if any, and a fraction by which to vary the timing.
    pub fn note_request(
        &mut self,
        source: usize,
        package: usize,
        kind: &str,
        faults: &[Fault],
    ) -> (Option<Fault>, f64) {
        let faults = faults.iter().filter(|it| self.has_outages || !it.shows_the_source_down());
        let fault = self.rng.choice(Vec::from_iter(faults.copied()));
        let fault = fault.filter(|_| self.rng.f64() < self.fault_rate);
        self.log(format_args!("source {source} is asked for the {kind} of {package}: {fault:?}"));
        if let Some(fault) = fault {
            self.count_fault(format_args!("{fault:?}"));
            self.was_down[source] |= fault.shows_the_source_down();
        }
        let is_content = matches!(kind, "NAR" | "frames");
        let is_wanted = self.may_guess || self.packages[package].was_demanded;
        self.require(is_wanted || !is_content, || {
            format!("the {kind} of {package} is fetched, though no job may guess")
        });
        (fault, self.rng.f64())
    }

    pub fn allows_a_false_listing(&mut self, package: usize) -> bool {
        self.packages[package].was_lied_about |= self.has_false_listings;
        self.has_false_listings
    }

    pub fn held(&self, source: usize, package: usize) -> Option<usize> {
        self.packages[package].holdings[source].0
    }

    /// Lets one source drop, gain or replace one package.
    pub fn change_a_source(&mut self) {
        let package = self.rng.usize(..self.packages.len());
        let (history, source) =
            (&mut self.packages[package], self.rng.usize(..self.was_down.len()));
        let (held, lacked_at) = &mut history.holdings[source];
        let others = [None, Some(0), Some(1)].into_iter().filter(|it| it != held);
        let new = self.rng.choice(Vec::from_iter(others)).unwrap();
        match std::mem::replace(held, new) {
            None => *lacked_at = Some(Instant::now()),
            Some(_) => (history.has_changed, history.has_changed_in_process) = (true, true),
        }
        history.last_job_on_a_lost_build = None;
        self.count_fault("Change");
        self.log(format_args!("source {source} now has build {new:?} of {package}"));
    }

    /// The holes of a partial entry cannot be filled once its build has left the sources. That may
    /// fail the jobs that are running when it comes to light, but no later one.
    pub fn may_have_a_lost_partial_entry(&mut self, package: usize, job: usize) -> bool {
        let history = &mut self.packages[package];
        self.has_published_source
            && history.has_changed
            && job <= *history.last_job_on_a_lost_build.get_or_insert(self.jobs_started)
    }

    /// An answer of one source may then contradict what is stored from the other.
    pub fn sources_disagree(&self, package: usize) -> bool {
        let has = |build| self.packages[package].holdings.iter().any(|it| it.0 == Some(build));
        has(0) && has(1)
    }

    /// Whether each source has lacked a package at some time during a call that began at `start`.
    pub fn may_seem_absent(&self, package: usize, start: Instant) -> bool {
        self.packages[package].holdings.iter().all(|(held, lacked_at)| {
            held.is_none() || lacked_at.is_some_and(|at| at + ABSENCE_TTL >= start)
        })
    }
}
