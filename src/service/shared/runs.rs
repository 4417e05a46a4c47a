//! The worker's side: a job, a log and a progress line for each run, and whose request is whose.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use narfs_cache::{Cache, Profile};
use narfs_fs::Channel;
use narfs_fs::internal::{Client, ClientFinder};
use narfs_sys::signals::ThreadStatus;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::unix::pipe::Receiver;
use tokio::runtime::Handle;
use tracing::instrument::WithSubscriber;

use super::Key;
use super::messages::{self, Run, Started, ToWorker};
use crate::logging;
use crate::service::log::{wait_for_end, write_if_ready};
use crate::service::{MountStatus, job, requests, wait_display};

const MAX_KNOWN_THREADS: usize = 1024;
const LONGEST_INTRODUCTION: Duration = Duration::from_millis(500);

pub struct Runs {
    supervisor: Channel,
    cache: Cache,
    context: requests::Context,
    runtime: Handle,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each run's process and client, oldest first.
    alive: BTreeMap<u64, (u32, Arc<Client>)>,
    /// The runs that threads were found to belong to, since the last run began.
    of_threads: HashMap<u32, Option<u64>>,
    knows_earlier_runs: bool,
}

impl Runs {
    /// Follows what the supervisor tells on this channel. Needs a tokio runtime.
    pub fn follow(
        supervisor: Channel,
        cache: &Cache,
        context: requests::Context,
    ) -> io::Result<Arc<Self>> {
        rustix::io::ioctl_fionbio(&supervisor, true)?;
        let news = Receiver::from_owned_fd_unchecked(supervisor.as_fd().try_clone_to_owned()?)?;
        let (cache, runtime) = (cache.clone(), Handle::current());
        let runs = Arc::new(Self { supervisor, cache, context, runtime, state: Mutex::default() });
        let own = runs.clone();
        tokio::spawn(async move {
            while news.ready(Interest::READABLE).await.is_ok_and(|it| !it.is_read_closed()) {
                let _ = news.try_io(|| {
                    own.read_news(&mut own.state.lock());
                    Err::<(), _>(io::ErrorKind::WouldBlock.into())
                });
            }
        });
        Ok(runs)
    }

    pub fn finder(self: Arc<Self>) -> ClientFinder {
        Box::new(move |thread| self.client_of(thread))
    }

    /// Lets runs join. The session must have started: it drops what the kernel knows of the root,
    /// and a first `open` at that moment would get EACCES.
    pub fn announce(&self, key: Key) -> io::Result<()> {
        messages::send(&self.supervisor, &Started(key.whole), &[])
    }

    fn client_of(self: &Arc<Self>, thread: u32) -> Option<Arc<Client>> {
        let mut state = self.state.lock();
        self.read_news(&mut state);
        // After a crash, the first calls come before the supervisor has told us whose they are.
        let start = Instant::now();
        while !state.knows_earlier_runs && start.elapsed() < LONGEST_INTRODUCTION {
            std::thread::sleep(Duration::from_millis(1));
            self.read_news(&mut state);
        }
        state.knows_earlier_runs = true;
        let State { alive, of_threads, .. } = &mut *state;
        if of_threads.len() >= MAX_KNOWN_THREADS {
            of_threads.clear();
        }
        let number = of_threads.entry(thread).or_insert_with(|| run_of(thread, alive));
        alive.get(&(*number)?).map(|(_, client)| client.clone())
    }

    fn read_news(self: &Arc<Self>, state: &mut State) {
        let _runtime = self.runtime.enter();
        while let Ok((message, descriptors)) = messages::receive(&self.supervisor) {
            let mut descriptors = descriptors.into_iter();
            match (message, descriptors.next(), descriptors.next()) {
                (ToWorker::Begin { number, pid, run }, Some(process), Some(log)) => {
                    state.of_threads.clear();
                    let start = || (pid, self.start(number, run, process, log, descriptors.next()));
                    state.alive.entry(number).or_insert_with(start);
                }
                (ToWorker::AllIntroduced, ..) => state.knows_earlier_runs = true,
                (ToWorker::Status, Some(pipe), _) => {
                    let cache = self.cache.clone();
                    let status =
                        move || serde_json::to_vec(&MountStatus::of(&cache)).unwrap_or_default();
                    tokio::task::spawn_blocking(move || File::from(pipe).write_all(&status()));
                }
                _ => {}
            }
        }
    }

    fn start(
        self: &Arc<Self>,
        number: u64,
        run: Run,
        process: OwnedFd,
        log: OwnedFd,
        terminal: Option<OwnedFd>,
    ) -> Arc<Client> {
        let stream = Arc::new(log);
        let writer = RunLog(Arc::downgrade(&stream));
        let log = logging::log_to(move || writer.clone(), &run.logging);
        // The run has read this file itself, and told of any fault in it.
        let profile = run.profile.and_then(|file| Profile::read(&file).ok());
        let job = job::start(&self.cache, profile, run.names_roots, None, &self.context);
        let (waits, showing) = wait_display::new(terminal, self.cache.clone());
        let runs = self.clone();
        let until_it_ends = async move {
            tokio::select! {
                () = wait_for_end(process) => {}
                () = showing => {}
            }
            drop(stream);
            runs.state.lock().alive.remove(&number);
        };
        tokio::spawn(until_it_ends.with_subscriber(log.clone()));
        let requests = Some(requests::handler(job.clone(), self.context.clone()));
        Client { job, requests, wait_observer: Some(waits), log }.into()
    }
}

/// The innermost run among a thread's ancestors. An orphan goes by its mount namespace.
fn run_of(thread: u32, alive: &BTreeMap<u64, (u32, Arc<Client>)>) -> Option<u64> {
    let pids = || alive.iter().map(|(number, (pid, _))| (*number, *pid));
    let among_ancestors =
        ThreadStatus::lineage(thread).find_map(|id| pids().rfind(|(_, pid)| *pid == id));
    let namespace = |id| std::fs::metadata(format!("/proc/{id}/ns/mnt")).map(|it| it.ino()).ok();
    let by_namespace =
        || namespace(thread).and_then(|own| pids().find(|(_, pid)| namespace(*pid) == Some(own)));
    among_ancestors.or_else(by_namespace).map(|(number, _)| number)
}

/// A run's stderr or log file, for as long as the run lives. Work that outlasts it logs to ours.
#[derive(Clone)]
struct RunLog(Weak<OwnedFd>);

impl Write for RunLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match self.0.upgrade().is_some_and(|stream| write_if_ready(stream, line)) {
            true => Ok(line.len()),
            false => io::stderr().write(line),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
