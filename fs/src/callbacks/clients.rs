//! On whose behalf a request is answered.

use std::sync::Arc;

use narfs_prefetch::Job;
use tokio::runtime::Handle;
use tracing::Dispatch;
use tracing::instrument::WithSubscriber;

use super::interrupts::Caller;
use crate::tree::InodeTree;
use crate::{RequestHandler, WaitObserver};

/// One of the jobs that use a mount. [`SessionOptions`](crate::SessionOptions) describes the fields.
#[allow(missing_docs, reason = "each field is that of the session's options")]
pub struct Client {
    pub job: Job,
    pub requests: Option<RequestHandler>,
    pub wait_observer: Option<Arc<dyn WaitObserver>>,
    /// Where its errors are logged.
    pub log: Dispatch,
}

/// Gives the client that the thread with this id belongs to. It must not wait for the mount.
pub type ClientFinder = Box<dyn Fn(u32) -> Option<Arc<Client>> + Send + Sync>;

pub struct Clients {
    pub tree: Arc<InodeTree>,
    /// It gets the requests that no other does.
    pub default: Arc<Client>,
    pub finder: Option<ClientFinder>,
    pub runtime: Handle,
    /// If not, each caller counts as one outside our pid namespace.
    pub knows_callers: bool,
}

/// One request: who made it, and the tree as that client's job sees it.
#[derive(Clone)]
pub struct Call {
    pub caller: Caller,
    pub client: Arc<Client>,
    pub tree: Arc<InodeTree>,
    runtime: Handle,
}

impl Clients {
    pub fn call(&self, request: &fuser::Request) -> Call {
        let thread = if self.knows_callers { request.pid() } else { 0 };
        let (client, tree) = match self.finder.as_ref().and_then(|find| find(thread)) {
            Some(client) => (client.clone(), self.tree.for_job(client.job.clone()).into()),
            None => (self.default.clone(), self.tree.clone()),
        };
        Call { caller: Caller(thread), client, tree, runtime: self.runtime.clone() }
    }
}

impl Call {
    /// Goes on in a task that logs to the client's log.
    pub fn spawn<Work>(self, work: impl FnOnce(Self) -> Work)
    where
        Work: Future<Output = ()> + Send + 'static,
    {
        let (runtime, log) = (self.runtime.clone(), self.client.log.clone());
        runtime.spawn(work(self).with_subscriber(log));
    }

    /// The same, on a thread that may block.
    pub fn spawn_blocking(self, work: impl FnOnce(Self) + Send + 'static) {
        let (runtime, log) = (self.runtime.clone(), self.client.log.clone());
        runtime.spawn_blocking(move || tracing::dispatcher::with_default(&log, || work(self)));
    }
}
