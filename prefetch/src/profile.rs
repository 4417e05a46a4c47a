//! Fetching what a profile lists, or after an update, what has taken its place.

use std::collections::{HashSet, VecDeque};

use narfs_cache::Profile;
use narfs_cache::internal::{Evidence, Link, Need, Priority};
use narfs_types::StorePath;

use crate::Event;
use crate::predictor::{News, Predictor, Step, guess};
use crate::updates::{EarlierPaths, Match};

/// Infos and indexes are asked for this far ahead of the downloads.
const MAX_QUERIES: usize = 256;
/// An update shows among the first paths that a job reaches, or not at all.
const MAX_WATCHED: usize = 1024;
const MAX_FOLLOWED: usize = 4096;

/// When the paths of the profile itself are fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    AtOnce,
    /// Once the job has named its packages, unless those show an update.
    AfterRoots,
    /// The profile is that of a bundle, which has them.
    Never,
}

pub struct Replay {
    profile: Profile,
    earlier: EarlierPaths,
    start: Start,
    /// The paths that the job has reached, while they may yet show an update.
    reached: Option<Vec<StorePath>>,
    /// Set once they have.
    successors: Option<Successors>,
    /// How many downloads and queries may still start, and those that wait for that.
    downloads: (usize, VecDeque<(StorePath, Need)>),
    queries: (usize, VecDeque<(StorePath, Need)>),
    parallelism: usize,
    has_asked_for_infos: bool,
}

#[derive(Default)]
struct Successors {
    /// The paths whose references are followed.
    seen: HashSet<StorePath>,
    /// The numbers of the earlier paths that have a successor.
    matched: HashSet<usize>,
}

impl Replay {
    pub fn new(profile: Profile, start: Start, parallelism: usize) -> Self {
        let mut this = Self {
            earlier: EarlierPaths::new(profile.paths().chain(profile.probed())),
            profile,
            start,
            reached: Some(Vec::new()),
            successors: None,
            downloads: (parallelism, VecDeque::new()),
            queries: (MAX_QUERIES, VecDeque::new()),
            parallelism,
            has_asked_for_infos: false,
        };
        if start == Start::AtOnce {
            this.queue_profile();
        }
        this
    }

    fn queue_profile(&mut self) {
        for (number, path) in self.profile.paths().enumerate() {
            let ranges = self.profile.reads_of(number).1;
            self.downloads.1.push_back((path.clone(), Need::Bytes(ranges)));
            self.queries.1.extend((number >= self.parallelism).then(|| (path.clone(), Need::Info)));
        }
        self.queries.1.extend(self.profile.probed().map(|path| (path.clone(), Need::Tree)));
    }

    /// Says whether the paths show an update for the first time.
    fn note_reached(&mut self, paths: &[StorePath]) -> bool {
        let Some(mut reached) = self.reached.take() else {
            paths.iter().for_each(|path| self.follow(path, true));
            return false;
        };
        reached.extend_from_slice(paths);
        let is_updated = self.earlier.are_outdated_by(&reached);
        if is_updated {
            self.successors = Some(Successors::default());
            self.downloads = (self.parallelism, VecDeque::new());
            self.queries = (MAX_QUERIES, VecDeque::new());
            reached.iter().for_each(|path| self.follow(path, true));
        } else {
            self.reached = Some(reached).filter(|reached| reached.len() <= MAX_WATCHED);
            if self.start == Start::AfterRoots {
                self.start = Start::AtOnce;
                self.queue_profile();
            }
        }
        is_updated
    }

    /// Goes from a path that the job can reach through the references of those that match.
    fn follow(&mut self, path: &StorePath, is_root: bool) {
        let Some(Successors { seen, matched }) = &mut self.successors else { return };
        // A closure may have several versions of a package, of which the job used one.
        let found = self.earlier.find(path);
        let found =
            found.filter(|it| matched.insert(it.number()) || !matches!(it, Match::Upgraded(_)));
        let read = found.filter(|found| found.number() < self.profile.paths().count());
        if !(read.is_some() || is_root) || seen.len() == MAX_FOLLOWED || !seen.insert(path.clone())
        {
            return;
        }
        self.queries.1.push_back((path.clone(), Need::Info));
        if let Some(found) = read {
            let ranges = self.profile.reads_of(found.number()).1;
            self.downloads.1.push_back((path.clone(), Need::Bytes(ranges)));
        }
    }
}

impl Predictor for Replay {
    fn on(&mut self, news: &News, _: Link) -> Vec<Step> {
        let mut steps = Vec::new();
        match news {
            News::Event(Event::Reached(paths)) => {
                steps.extend(self.note_reached(paths).then_some(Step::Withdraw))
            }
            News::Info(info)
                if self.successors.as_ref().is_some_and(|it| it.seen.contains(&info.path)) =>
            {
                info.other_references().for_each(|path| self.follow(path, false));
            }
            // Each path of the bundle would otherwise cost a round trip of its own for the same reason.
            News::Event(Event::Waiting { view, .. })
                if view.evidence() == Evidence::Bundle
                    && !std::mem::replace(&mut self.has_asked_for_infos, true) =>
            {
                self.queries.1.extend(self.profile.paths().map(|path| (path.clone(), Need::Info)));
            }
            News::Ended(_, Need::Bytes(_)) => self.downloads.0 += 1,
            News::Ended(..) => self.queries.0 += 1,
            _ => {}
        }
        for (free, waiting) in [&mut self.downloads, &mut self.queries] {
            let due = waiting.drain(..waiting.len().min(*free));
            *free -= due.len();
            steps.extend(due.map(|(path, need)| guess(&path, need, Priority::Likely, u64::MAX)));
        }
        steps
    }

    fn is_exempt_from_budget(&self) -> bool {
        true
    }
}
