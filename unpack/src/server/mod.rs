//! Answering a job's stopped calls. One thread looks at each, and lets most go on at once. A call
//! that needs a fetch goes to a task of its own, and so holds up nobody else.

mod guards;
mod paths;
mod searches;
mod threads;

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_cache::internal::blocking;
use narfs_guard::{SearchPathId, SearchPaths};
use narfs_prefetch::Job;
use narfs_sys::seccomp::{Listener, StoppedCall};
use narfs_sys::signals::ThreadStatus;
use narfs_types::StorePath;
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::Signal;
use tokio::runtime::Handle;

use crate::PlainStore;
use crate::calls::{self, Lookup, Opaque, Reached, Walker};
use guards::Guards;
use paths::Paths;
use searches::Searches;
use threads::Threads;

/// Opening this under a server gives what [`ServerOptions::control`] makes. No such file exists.
pub const CONTROL_FILE: &str = "/nix/store/.narfs-control";
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The keyboard's signals end a wait even if they have handlers, as with a mount.
const INTERRUPTING: [Signal; 3] = [Signal::KILL, Signal::INT, Signal::QUIT];

type KeepsEntry = Arc<dyn Fn(&StorePath) -> bool + Send + Sync>;
type WaitObserver = Box<dyn Fn(&StorePath, bool) + Send + Sync>;

/// What a [`Server`] works with.
pub struct ServerOptions {
    /// The store that the job sees as /nix/store.
    pub store: Arc<PlainStore>,
    /// The job.
    pub job: Job,
    /// The lists of packages that the job's guards stand for.
    pub search_paths: Arc<SearchPaths>,
    /// Says whether the cache folder is to keep a path that has been unpacked.
    pub keeps_entry: KeepsEntry,
    /// Makes a descriptor by which a process of the job can talk to the server's owner.
    pub control: Box<dyn Fn() -> io::Result<OwnedFd> + Send + Sync>,
    /// Is told when a program begins to wait for a path, with `true`, and when it is about to go on.
    pub on_wait: WaitObserver,
}

/// It must be an ancestor of the job's processes, or some kernels will not let it read their memory.
pub struct Server {
    listener: Listener,
    walker: Walker,
    paths: Arc<Paths>,
    guards: Guards,
    searches: Mutex<Searches>,
    threads: Threads,
    options: ServerOptions,
}

impl Server {
    /// Answers on a thread of its own from now on. Needs a multi-threaded tokio runtime.
    pub fn start(listener: OwnedFd, options: ServerOptions) -> io::Result<Arc<Self>> {
        let recorder = options.job.recorder().cloned();
        let visit = recorder.map(|it| Box::new(move |path: &StorePath| it.touch(path, 0..0)) as _);
        let server = Arc::new(Self {
            listener: listener.into(),
            walker: Walker::new(options.store.clone(), visit)?,
            paths: Paths::new(&options).into(),
            guards: Guards::new(&options),
            searches: Mutex::default(),
            threads: Threads::default(),
            options,
        });
        server.add_thread()?;
        let own = server.clone();
        tokio::spawn(async move {
            loop {
                own.threads.until_all_are_stuck().await;
                own.add_thread()
                    .unwrap_or_else(|error| tracing::error!("cannot start a thread: {error}"));
            }
        });
        Ok(server)
    }

    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let (own, runtime) = (self.clone(), Handle::current());
        std::thread::Builder::new()
            .name("narfs-calls".into())
            .spawn(move || own.listen(&runtime))?;
        self.threads.note_new();
        Ok(())
    }

    /// Adds to the packages that are unpacked whole for a program whose calls cannot be read.
    pub fn add_packages(&self, packages: &[StorePath]) {
        self.paths.add_packages(packages);
    }

    /// Makes the guard of a search path.
    pub fn add_guard(&self, id: SearchPathId) -> io::Result<()> {
        self.guards.create(id)
    }

    fn listen(self: Arc<Self>, runtime: &Handle) {
        let _runtime = runtime.enter();
        loop {
            match self.listener.receive() {
                Ok(Some(call)) => self.threads.count(|| self.look_at(call)),
                Ok(None) if self.has_no_caller_left() => return,
                Ok(None) => {}
                Err(error) => {
                    end_job(format_args!("cannot follow the job's system calls: {error}"))
                }
            }
        }
    }

    fn has_no_caller_left(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec};
        let mut watched = [PollFd::new(&self.listener, PollFlags::empty())];
        rustix::event::poll(&mut watched, Some(&Timespec::default())).is_ok()
            && watched[0].revents().contains(PollFlags::HUP)
    }

    fn look_at(self: &Arc<Self>, call: StoppedCall) {
        let lookups = calls::lookups(&call);
        if lookups.is_err() || calls::changes_mounts(call.number) {
            self.walker.expect_other_mounts();
        }
        let lookups = match lookups {
            Ok(lookups) => lookups,
            Err(_) if self.paths.has_all_packages() => Vec::new(),
            Err(reason) => return self.answer_later(call, self.clone().provide_for(call, reason)),
        };
        if lookups.iter().any(|lookup| lookup.path == CONTROL_FILE.as_bytes())
            && call.number == libc::SYS_openat
        {
            return match (self.options.control)() {
                Ok(descriptor) => self.listener.answer_with(&call, descriptor.as_fd()),
                Err(_) => self.listener.answer(&call, Err(Errno::IO)),
            };
        }
        if let [lookup] = &lookups[..]
            && self.searches.lock().is_suspect(call.thread, lookup.file(), call.losses)
        {
            let (own, file) = (self.clone(), lookup.file().to_owned());
            return self.answer_later(call, async move {
                own.guards.allow_on_host(call.thread, file).await?;
                own.clear_the_way(call, lookups).await
            });
        }
        let stops = lookups.iter().map(|lookup| self.walker.first_stop(lookup));
        let is_clear = |stop| match stop {
            Ok(Some(Reached::Missing(path, below, _))) => self.paths.is_absent_now(&path, &below),
            stop => stop == Ok(None),
        };
        match stops.into_iter().all(is_clear) {
            true => self.listener.answer(&call, Ok(())),
            false => self.answer_later(call, self.clone().clear_the_way(call, lookups)),
        }
    }

    fn answer_later(
        self: &Arc<Self>,
        call: StoppedCall,
        verdict: impl Future<Output = Result<(), Errno>> + Send + 'static,
    ) {
        let own = self.clone();
        tokio::spawn(async move { own.listener.answer(&call, verdict.await) });
    }

    async fn provide_for(self: Arc<Self>, call: StoppedCall, reason: Opaque) -> Result<(), Errno> {
        let why = format!("{} {reason}", ThreadStatus::of(call.thread).program());
        let paths = self.paths.clone();
        unless_interrupted(call.thread, async move { paths.unpack_all_packages(&why).await })
            .await?
    }

    async fn clear_the_way(
        self: Arc<Self>,
        call: StoppedCall,
        lookups: Vec<Lookup>,
    ) -> Result<(), Errno> {
        for lookup in lookups {
            // A path that is there and still not seen, as below a mount of the job's, is tried once.
            let mut tried = HashSet::new();
            loop {
                let (own, walked) = (self.clone(), lookup.clone());
                match blocking(move || own.walker.first_stop(&walked)).await? {
                    Some(Reached::Missing(path, below, is_run)) if tried.insert(path.clone()) => {
                        let outcome = self.wait_for(lookup.thread, path, below, is_run).await;
                        if outcome.is_err() {
                            self.searches.lock().begin(call.thread, lookup.file(), call.losses);
                        }
                        if !outcome? {
                            break;
                        }
                    }
                    Some(Reached::Guard(below)) => {
                        break self.guards.prepare(lookup.thread, &below).await;
                    }
                    _ => break,
                }
            }
        }
        Ok(())
    }

    /// Says whether the path is there now. If not, the kernel's own ENOENT is the truth.
    async fn wait_for(
        &self,
        thread: u32,
        path: StorePath,
        below: Vec<Vec<u8>>,
        is_run: bool,
    ) -> Result<bool, Errno> {
        let (start, file) = (Instant::now(), [&b"/"[..], &below.join(&b'/')].concat());
        let (paths, wanted) = (self.paths.clone(), path.clone());
        (self.options.on_wait)(&path, true);
        let outcome =
            unless_interrupted(thread, async move { paths.provide(&wanted, &below, is_run).await })
                .await;
        let cause = || {
            (
                ThreadStatus::of(thread).program(),
                String::from_utf8_lossy(&file).replace(char::is_control, " "),
            )
        };
        self.options.job.cache().note_wait(&path, start.elapsed(), cause);
        (self.options.on_wait)(&path, false);
        outcome?
    }
}

/// Ends this process. With the listener closed, the job can open and run nothing more.
fn end_job(cause: impl std::fmt::Display) -> ! {
    tracing::error!("{cause}");
    std::process::exit(1)
}

/// The work goes on even if its caller gives up, since that tends to come back.
async fn unless_interrupted<T: Send + 'static>(
    thread: u32,
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, Errno> {
    let mut work = tokio::spawn(work);
    loop {
        if let Ok(outcome) = tokio::time::timeout(SIGNAL_CHECK_INTERVAL, &mut work).await {
            return outcome.map_err(|_| Errno::IO);
        } else if blocking(move || ThreadStatus::of(thread).has_pending(&INTERRUPTING)).await {
            return Err(Errno::INTR);
        }
    }
}
