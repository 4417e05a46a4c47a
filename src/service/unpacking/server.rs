//! The process that answers a job's stopped calls and its requests.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use narfs_cache::{Cache, Recorder};
use narfs_config::Settings;
use narfs_fs::{Channel, WaitObserver};
use narfs_prefetch::Job;
use narfs_unpack::{Server, ServerOptions};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitOptions};
use tokio::runtime::Handle;

use crate::open::{self, PrivateDir};
use crate::process::block_on;
use crate::service::{Request, Services, job, let_go_of_streams, requests, wait_display};

/// `__WNOTHREAD`, which leaves out the programs that the runtime's threads start, such as ssh.
const OF_THIS_THREAD: WaitOptions = WaitOptions::from_bits_retain(0x2000_0000);

pub struct Links {
    pub job: Pid,
    pub to_front: Channel,
    pub to_job: Channel,
    /// The run's log, and its terminal if it has one.
    pub streams: (OwnedFd, Option<OwnedFd>),
}

pub fn serve(nix: &Path, settings: &Settings, services: &Services, links: Links) -> ! {
    let Links { job, to_front, to_job, streams: (log, terminal) } = links;
    let private_dir = PrivateDir::for_cache_of(settings);
    let served = block_on(async {
        // A new session keeps the terminal's signals from reaching this process.
        rustix::process::setsid()?;
        let_go_of_streams();
        rustix::stdio::dup2_stderr(log)?;
        File::open("/dev/null").into_iter().try_for_each(rustix::stdio::dup2_stdin)?;
        to_front.send(&job.as_raw_pid().to_ne_bytes(), &[])?;
        let started = open::cache(settings, private_dir.path()).and_then(|cache| {
            start(nix, settings, services, &cache, &to_job, terminal)
                .map(|requests| (cache, requests))
        });
        // If the job has given up meanwhile, it has said why.
        let _ = to_job.report(started.as_ref().map(drop).map_err(|error| format!("{error:#}")));
        let cache = started.ok().map(|(cache, requests)| {
            requests.answer_on(to_job);
            cache
        });
        wait_for_descendants(job, to_front.into())?;
        if let Some(cache) = cache {
            cache.close().await;
        }
        Ok(())
    });
    drop(private_dir);
    std::process::exit(served.map_or_else(
        |error| {
            tracing::error!("{error:#}");
            1
        },
        |()| 0,
    ))
}

fn start(
    nix: &Path,
    settings: &Settings,
    services: &Services,
    cache: &Cache,
    to_job: &Channel,
    terminal: Option<OwnedFd>,
) -> Result<Requests> {
    let listener = to_job.receive()?.1.pop().context("the job has sent no listener")?;
    let store = super::open_store(nix, settings)?;
    let context = requests::Context::new(cache, Some(store.dir()), None);
    let job = job::start(
        cache,
        job::read_profile(&services.profiles)?,
        services.names_roots,
        None,
        &context,
    );
    if let Some(file) = &services.profiles.record {
        let recorder = Recorder::create_file(file).and_then(|()| Recorder::resume(file));
        job.record_to(recorder.with_context(|| format!("cannot record to {}", file.display()))?);
    }
    let ((waits, showing), (new_link, mut links)) =
        (wait_display::new(terminal, cache.clone()), tokio::sync::mpsc::unbounded_channel());
    let observer = waits.clone();
    // A folder that the user has chosen may be the one that is kept between jobs. In the user's own
    // folder, what was there before may be needed offline by a mount.
    let is_chosen = !settings.has_default_cache_dir();
    let cached = if is_chosen || nix == Path::new(super::NIX) {
        Vec::new()
    } else {
        cache.entry_versions()?
    };
    let cached = HashSet::<_>::from_iter(cached.into_iter().map(|(hash, _)| hash));
    let options = ServerOptions {
        store: store.into(),
        job: job.clone(),
        search_paths: context.search_paths.clone(),
        keeps_entry: Arc::new(move |path| is_chosen || cached.contains(&path.hash())),
        control: Box::new(move || {
            let (ours, theirs) = Channel::pair()?;
            new_link.send(ours).map(|()| theirs.into()).map_err(std::io::Error::other)
        }),
        on_wait: Box::new(move |path, begins| {
            if begins { observer.begin(Some(path)) } else { observer.end(Some(path)) }
        }),
    };
    let requests = Requests { server: Server::start(listener, options)?, job, context, waits };
    let own = requests.clone();
    tokio::spawn(async move {
        while let Some(link) = links.recv().await {
            own.clone().answer_on(link);
        }
    });
    tokio::spawn(showing);
    tokio::spawn(cache.clone().look_after_folder());
    Ok(requests)
}

#[derive(Clone)]
struct Requests {
    server: Arc<Server>,
    job: Job,
    context: requests::Context,
    waits: Arc<dyn WaitObserver>,
}

impl Requests {
    fn answer_on(self, link: Channel) {
        let runtime = Handle::current();
        std::thread::spawn(move || {
            while let Ok((request, _)) = link.receive() {
                self.waits.begin(None);
                let answer = runtime.block_on(self.answer(&request));
                self.waits.end(None);
                // Closing the link fails the request.
                if answer
                    .inspect_err(|it| tracing::error!("{it:#}"))
                    .ok()
                    .is_none_or(|it| link.send(&it, &[]).is_err())
                {
                    return;
                }
            }
        });
    }

    async fn answer(&self, request: &[u8]) -> Result<Vec<u8>> {
        let request = serde_json::from_slice(request)?;
        match &request {
            Request::Check(packages) => self.server.add_packages(packages),
            Request::Guard(part) => {
                self.server.add_guard(part.id()).context("cannot make the job's guard")?
            }
            _ => {}
        }
        Ok(requests::answer(request, &self.job, self.context.clone()).await?)
    }
}

/// Tells the front when the job has stopped or ended, and kills the job if the front is killed first.
fn wait_for_descendants(job: Pid, front: Arc<Channel>) -> Result<()> {
    let has_ended = Arc::new(AtomicBool::new(false));
    let (watched, is_too_late) = (front.clone(), has_ended.clone());
    std::thread::spawn(move || {
        if watched.receive().is_err() && !is_too_late.load(Ordering::SeqCst) {
            let _ = rustix::process::kill_process(job, Signal::KILL);
        }
    });
    let mut options = OF_THIS_THREAD | WaitOptions::UNTRACED;
    loop {
        match rustix::process::wait(options) {
            Ok(Some((child, status))) if child == job => {
                if !status.stopped() {
                    has_ended.store(true, Ordering::SeqCst);
                    options = OF_THIS_THREAD | WaitOptions::NOHANG;
                }
                // The front may have been killed.
                let _ = front.send(&status.as_raw().to_ne_bytes(), &[]);
            }
            // The job has left programs behind, for which its caller must not have to wait.
            Ok(None) => {
                let_go_of_streams();
                options = OF_THIS_THREAD;
            }
            Ok(Some(_)) | Err(Errno::INTR) => {}
            Err(Errno::CHILD) => return Ok(()),
            Err(errno) => return Err(errno.into()),
        }
    }
}
