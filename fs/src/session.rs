use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use narfs_cache::{Cache, Recorder};
use narfs_guard::SearchPaths;
use narfs_prefetch::{Job, JobOptions};
use narfs_types::StorePath;
use tokio::sync::oneshot;

use crate::Connection;
use crate::callbacks::{Callbacks, Client, ClientFinder, Clients};
use crate::tree::{InodeTree, TreeOptions};

const THREAD_NAME: &str = "narfs-session";

/// Turns a request into its answer, of which the first 8,191 bytes are sent.
pub type RequestHandler =
    Box<dyn Fn(&[u8]) -> Pin<Box<dyn Future<Output = Vec<u8>> + Send>> + Send + Sync>;

/// Is told when programs wait. Neither call may block.
pub trait WaitObserver: Send + Sync {
    /// A program has begun to wait for a path, or for the answer to a request.
    fn begin(&self, path: Option<&StorePath>);
    /// That wait is over, and the program is about to go on.
    fn end(&self, path: Option<&StorePath>);
}

/// How a [`Session`] behaves.
#[non_exhaustive]
pub struct SessionOptions {
    /// The user and group that own every file. Root, unless a user namespace has no root.
    pub owner: (u32, u32),
    /// A store that overlays this one. Its paths count as absent here, and are never fetched.
    pub overlaid_by: Option<PathBuf>,
    /// The folder in which a Nix that builds on top of this store keeps its outputs.
    pub build_outputs: Option<PathBuf>,
    /// Makes what [`read_status`](crate::read_status) gets. May block.
    pub status: Box<dyn Fn() -> Vec<u8> + Send + Sync>,
    /// Whether to ask the kernel for the requests that an earlier session left unanswered.
    pub use_resend: bool,
    /// Is told of each path that is used, and of each read.
    pub recorder: Option<Recorder>,
    /// Answers what [`send_request`](crate::send_request) sends. Anyone who can enter the mount may.
    pub requests: Option<RequestHandler>,
    /// Is told of each wait.
    pub wait_observer: Option<Arc<dyn WaitObserver>>,
    /// The job whose programs use the mount, on the same cache. By default it is a new one.
    #[doc(hidden)]
    pub job: Option<Job>,
    /// Finds the other jobs, where several share the mount.
    #[doc(hidden)]
    pub clients: Option<ClientFinder>,
    /// What jobs have told of their packages.
    #[doc(hidden)]
    pub search_paths: Option<Arc<SearchPaths>>,
    /// Whether the root lists the cached paths, which tells each user what the others run.
    pub lists_paths: bool,
}

impl Default for SessionOptions {
    fn default() -> Self {
        Self {
            owner: (0, 0),
            overlaid_by: None,
            build_outputs: None,
            status: Box::new(Vec::new),
            use_resend: true,
            recorder: None,
            requests: None,
            wait_observer: None,
            job: None,
            clients: None,
            search_paths: None,
            lists_paths: true,
        }
    }
}

/// The thread that answers the kernel. It runs until the mount is gone.
#[derive(Debug)]
pub struct Session {
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Session {
    /// Starts to answer. Must be called on a multi-threaded tokio runtime, which does the fetching.
    pub fn start(
        connection: Connection,
        cache: Cache,
        options: SessionOptions,
    ) -> io::Result<Self> {
        let SessionOptions {
            owner,
            overlaid_by,
            build_outputs,
            status,
            requests,
            wait_observer,
            search_paths,
            ..
        } = options;
        let new_job = || {
            let overlaid_by = overlaid_by.clone();
            Job::new(&cache, JobOptions { has_mount: true, overlaid_by, ..JobOptions::default() })
        };
        let job = options.job.unwrap_or_else(new_job);
        if let Some(recorder) = options.recorder {
            job.record_to(recorder);
        }
        let around = TreeOptions { owner, overlaid_by, build_outputs, search_paths };
        let tree = Arc::new(InodeTree::new(job.clone(), connection.slots.try_clone()?, around)?);
        let log = tracing::dispatcher::get_default(Clone::clone);
        let clients = Clients {
            tree: tree.clone(),
            default: Client { job, requests, wait_observer, log }.into(),
            finder: options.clients,
            knows_callers: connection.names_our_processes(),
            runtime: tokio::runtime::Handle::current(),
        };
        let device = connection.device().try_clone_to_owned()?;
        let callbacks = Callbacks::new(clients, status, device, options.lists_paths);
        let session = connection.attach(callbacks, options.use_resend)?;
        tree.connect(session.notifier());
        let housekeeping = tokio::spawn(cache.look_after_folder());
        let (done, ended) = oneshot::channel();
        std::thread::Builder::new().name(THREAD_NAME.into()).spawn(move || {
            let result = session.run();
            housekeeping.abort();
            // Nobody need be listening.
            let _ = done.send(result);
        })?;
        Ok(Self { ended })
    }

    /// Whether the process with this id has a session that has not ended.
    pub fn is_running_in(pid: i32) -> bool {
        let threads =
            std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        let mut names = threads.flat_map(|it| std::fs::read_to_string(it.path().join("comm")));
        names.any(|name| name.trim() == THREAD_NAME)
    }

    /// Waits until the mount is gone.
    pub async fn ended(self) -> io::Result<()> {
        self.ended.await.map_err(io::Error::other)?
    }
}
