//! A job's random system calls, and the check of each answer against the model.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use narfs_cache::FetchError;
use narfs_fs::internal::{Errno, FileAttr, FileType};
use narfs_prefetch::Event;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::catalog::{Catalog, Node, PLACES, Tree, names_in};
use crate::kernel::Mount;
use crate::model::Model;

/// No call may take this long, whatever the sources do.
const HANG: Duration = Duration::from_secs(3600);

/// What holds while a job runs.
#[derive(Clone, Copy)]
pub struct Conditions {
    /// No fault is injected, and the earlier ones have had time to end.
    pub is_calm: bool,
    pub is_offline: bool,
    /// The folder is large enough for all packages.
    pub keeps_all: bool,
}

pub struct SimulatedJob {
    pub number: usize,
    pub mount: Mount,
    /// Whether a bundle may serve it: its own, or that of a job beside it.
    pub has_bundle: bool,
    pub catalog: Arc<Catalog>,
    pub model: Arc<Mutex<Model>>,
    pub seen: Mutex<Seen>,
}

/// What a job has been told.
#[derive(Default)]
pub struct Seen {
    /// Whether each build of a package is ruled out by the bytes that were read.
    pub ruled_out: HashMap<usize, [bool; 2]>,
    /// Whether the job has run programs before, and so may have outlived a build.
    pub is_old: bool,
    meanings: HashMap<u64, (usize, &'static str)>,
    pub failures: u64,
}

struct Call {
    package: usize,
    place: &'static str,
    start: Instant,
    conditions: Conditions,
}

impl SimulatedJob {
    /// Makes the calls of one program.
    pub async fn run_program(&self, mut rng: Rng, conditions: Conditions) {
        let packages = &self.catalog.packages;
        if rng.bool() {
            let searched = packages.iter().filter(|_| rng.bool()).map(|it| it.path.clone());
            self.mount.job().report(Event::Command("tool".into()));
            self.mount.job().report(Event::Search(searched.collect()));
        }
        for _ in 0..rng.usize(1..if conditions.is_calm { 12 } else { 30 }) {
            sleep(Duration::from_millis(rng.choice([0, 0, 5, 300, 4000]).unwrap())).await;
            let (package, place) = (rng.usize(..packages.len()), rng.choice(PLACES).unwrap());
            let call = Call { package, place, start: Instant::now(), conditions };
            self.model.lock().packages[package].was_demanded = true;
            // A program that is killed gives up its call.
            let is_killed = !conditions.is_calm && rng.u8(..10) == 0;
            let patience = if is_killed { Duration::from_millis(rng.u64(..500)) } else { HANG };
            let outcome = match timeout(patience, self.make(&call, &mut rng)).await {
                Ok(Ok(kind)) => kind,
                Ok(Err(errno)) => self.check_error(&call, errno),
                Err(_) => {
                    self.require(&call, is_killed, "hangs");
                    self.seen.lock().failures += 1;
                    "given up"
                }
            };
            let mut model = self.model.lock();
            model.log(format_args!("job {}, {package}/{place}: {outcome}", self.number));
            *model.tally.answers.entry(outcome.into()).or_default() += 1;
        }
    }

    async fn make(&self, call: &Call, rng: &mut Rng) -> Result<&'static str, Errno> {
        let package = &self.catalog.packages[call.package];
        if call.place.is_empty() && rng.bool() {
            let info = self.mount.job().cache().info(&package.path).await;
            let info = info.map_err(|error| match error {
                FetchError::NotFound(_) => Errno::ENOENT,
                FetchError::Failed { .. } => Errno::EIO,
            })?;
            let is_true = package.builds.iter().any(|it| it.info.nar_hash == info.nar_hash);
            self.require(call, is_true && info.path == package.path, "has a false info");
            return Ok("info");
        }
        let found = self.mount.stat(&package.path, call.place).await?;
        self.check_attributes(call, &found);
        match found.kind {
            _ if rng.u8(..4) == 0 => Ok("attributes"),
            FileType::Directory => {
                let names = self.mount.read_dir(found.ino.0).await?;
                let is_true = self.in_some_build(call, |tree| {
                    [".", ".."].into_iter().chain(names_in(tree, call.place)).eq(&names)
                });
                self.require(call, is_true || self.was_lied_about(call), "has false entries");
                Ok("entries")
            }
            FileType::Symlink => {
                let target = String::from_utf8(self.mount.read_link(found.ino.0).await?).unwrap();
                let is_true =
                    self.in_some_build(call, |it| it[call.place] == Node::Link(target.clone()));
                self.require(call, is_true, "has a false target");
                Ok("target")
            }
            _ => {
                for _ in 0..rng.usize(1..4) {
                    let start = if rng.bool() { 0 } else { rng.u64(..=found.size) };
                    let bytes = start..start + rng.choice([1, 4096, 128 << 10]).unwrap();
                    let read = self.mount.read(found.ino.0, bytes.clone(), rng.bool()).await?;
                    self.check_bytes(call, &found, bytes, &read);
                }
                Ok("bytes")
            }
        }
    }

    fn check_attributes(&self, call: &Call, found: &FileAttr) {
        let is_true = self.in_some_build(call, |tree| match (tree.get(call.place), found.kind) {
            (Some(Node::Directory), FileType::Directory) => true,
            (Some(Node::File(contents)), FileType::RegularFile) => {
                contents.len() as u64 == found.size
            }
            (Some(Node::Link(target)), FileType::Symlink) => target.len() as u64 == found.size,
            _ => false,
        });
        self.require(call, is_true, "has false attributes");
        let meaning = (call.package, call.place);
        let earlier = *self.seen.lock().meanings.entry(found.ino.0).or_insert(meaning);
        self.require(call, earlier == meaning, "has the inode of another node");
        self.model.lock().packages[call.package].was_found |= !self.has_bundle;
    }

    /// All that a job reads of a path is of one build, in which the file has the size that it was told.
    fn check_bytes(&self, call: &Call, found: &FileAttr, bytes: Range<u64>, read: &[u8]) {
        let mut seen = self.seen.lock();
        let ruled_out = seen.ruled_out.entry(call.package).or_default();
        for (build, is_out) in
            self.catalog.packages[call.package].builds.iter().zip(&mut *ruled_out)
        {
            let part = bytes.start as usize..bytes.end.min(found.size) as usize;
            *is_out |= !matches!(build.tree.get(call.place),
                Some(Node::File(it)) if it.len() as u64 == found.size && it[part] == *read);
        }
        self.require(call, ruled_out.contains(&false), "has wrong bytes");
    }

    fn check_error(&self, call: &Call, errno: Errno) -> &'static str {
        let Conditions { is_calm, is_offline, keeps_all } = call.conditions;
        let history = self.model.lock().packages[call.package].clone();
        if errno == Errno::ENOENT {
            let is_absent = match is_offline {
                true => {
                    !history.was_found
                        || history.has_changed
                        || history.was_lied_about
                        || !keeps_all
                        || self.model.lock().sources_disagree(call.package)
                }
                false => self.model.lock().may_seem_absent(call.package, call.start),
            };
            let is_hidden = history.was_lied_about && call.place == "bin/tool";
            let lacks_it = self.in_some_build(call, |tree| !tree.contains_key(call.place));
            self.require(call, is_absent || is_hidden || lacks_it, "is called absent, but exists");
            return "ENOENT";
        }
        self.seen.lock().failures += 1;
        self.require(call, [Errno::EIO, Errno::ESTALE].contains(&errno), "gives an odd error");
        let is_excused = !is_calm
            || is_offline
            || history.was_lied_about
            || (history.has_changed && self.may_have_lost_its_build(call, errno))
            || self.model.lock().may_have_a_lost_partial_entry(call.package, self.number);
        self.require(call, is_excused, &format!("fails with {errno:?}, though all is well"));
        if errno == Errno::EIO { "EIO" } else { "ESTALE" }
    }

    /// A job cannot be given another build of what it has seen, once the sources have changed.
    fn may_have_lost_its_build(&self, call: &Call, errno: Errno) -> bool {
        let (seen, model) = (self.seen.lock(), self.model.lock());
        let has_outlived_it = seen.is_old && model.packages[call.package].has_changed_in_process;
        let had_it_from_a_bundle = self.has_bundle
            && (seen.ruled_out.contains_key(&call.package)
                || model.may_seem_absent(call.package, call.start));
        let was_told_an_old_size = errno == Errno::ESTALE;
        let may_be_evicted = !call.conditions.keeps_all;
        has_outlived_it || had_it_from_a_bundle || was_told_an_old_size || may_be_evicted
    }

    fn in_some_build(&self, call: &Call, holds: impl Fn(&Tree) -> bool) -> bool {
        self.catalog.packages[call.package].builds.iter().any(|build| holds(&build.tree))
    }

    fn was_lied_about(&self, call: &Call) -> bool {
        self.model.lock().packages[call.package].was_lied_about
    }

    fn require(&self, call: &Call, holds: bool, breach: &str) {
        let Call { package, place, .. } = call;
        let breach = || format!("for job {}, {package}/{place} {breach}", self.number);
        self.model.lock().require(holds, breach);
    }
}
