use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use narfs_protocol::Error;
use narfs_protocol::streams::{Watchdog, Watched};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::address::{DaemonAddress, Input, Output, Process};
use crate::StoreError;

pub type Client = narfs_protocol::Client<Watched<Input>, Watched<Output>>;

/// sshd starts to drop connections when ten are logging in at once.
const MAX_CONNECTING: usize = 8;
const FIRST_VERSION_WITH_NARS: u8 = 18;
/// Idle local daemons are closed after this time. One that root starts copies the mount table, and
/// that copy keeps our mount alive.
const CHILD_IDLE_LIMIT: Duration = Duration::from_secs(1);

/// The connections to one daemon. Each runs one exchange at a time, and is never reused after an
/// unfinished one.
pub struct Pool {
    pub address: DaemonAddress,
    timeout: Duration,
    permits: Arc<Semaphore>,
    connecting: Semaphore,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// The idle connections and the time at which each became idle, oldest first.
    connections: Vec<(Client, Option<Process>, Instant)>,
    has_cleanup_task: bool,
}

/// The right to use one of the pool's connections.
pub struct Lease {
    pool: Arc<Pool>,
    process: Option<Process>,
    is_reused: bool,
    _permit: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(address: DaemonAddress, max_connections: usize, timeout: Duration) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(max_connections.clamp(1, 1024)));
        let connecting = Semaphore::new(MAX_CONNECTING);
        Arc::new(Self { address, timeout, permits, connecting, idle: Mutex::default() })
    }

    /// Runs an exchange that is safe to repeat.
    pub async fn run<T>(
        self: &Arc<Self>,
        exchange: impl Fn(&mut Client) -> BoxFuture<'_, Result<T, Error>>,
    ) -> Result<T, StoreError> {
        loop {
            let (mut client, lease) = self.take().await?;
            let result = exchange(&mut client).await;
            // An idle connection dies unnoticed when the daemon restarts.
            let was_stale = lease.is_reused && result.as_ref().is_err_and(is_hangup);
            let result = result.map_err(|error| lease.explain(error));
            lease.release(client);
            if !was_stale {
                return result;
            }
        }
    }

    pub async fn take(self: &Arc<Self>) -> Result<(Client, Lease), StoreError> {
        let permit = self.permits.clone().acquire_owned().await.map_err(StoreError::permanent)?;
        let mut lease =
            Lease { pool: self.clone(), process: None, is_reused: false, _permit: permit };
        if let Some((client, process, _)) = self.idle.lock().connections.pop() {
            return Ok((client, Lease { process, is_reused: true, ..lease }));
        }
        let connected = async {
            let _permit = self.connecting.acquire().await;
            let (input, output, process) = self.address.open().await?;
            lease.process = process;
            let watchdog = Watchdog::new(self.timeout);
            let (input, output) = (watchdog.watch(input), watchdog.watch(output));
            Ok::<_, StoreError>(
                Client::connect(input, output, narfs_protocol::Version::NEWEST).await,
            )
        };
        let Ok(connected) = tokio::time::timeout(self.timeout, connected).await else {
            return Err(
                lease.with_stderr(format_args!("timed out: no greeting in {:?}", self.timeout))
            );
        };
        match connected? {
            Ok(client) if client.version().minor() >= FIRST_VERSION_WITH_NARS => {
                Ok((client, lease))
            }
            Ok(client) => Err(StoreError::permanent(format_args!(
                "the daemon speaks protocol {}, and cannot send NARs before 1.18; upgrade it to Nix 2.0 or later",
                client.version()
            ))),
            // Nix says nothing to a user whom it turns away.
            Err(error) if is_hangup(&error) && lease.process.is_none() => {
                Err(StoreError::transient(format_args!(
                    "{error} before the greeting; is this user among the daemon's allowed-users?"
                )))
            }
            Err(error) => {
                if let Some(process) = &mut lease.process {
                    process.wait_for_stderr().await;
                }
                Err(lease.explain(error))
            }
        }
    }
}

impl Lease {
    pub fn release(self, client: Client) {
        if client.is_spoiled() {
            return;
        }
        let is_local_child = self.process.is_some() && self.pool.address.is_local();
        let mut idle = self.pool.idle.lock();
        idle.connections.push((client, self.process, Instant::now()));
        if is_local_child && !std::mem::replace(&mut idle.has_cleanup_task, true) {
            tokio::spawn(close_idle_connections(Arc::downgrade(&self.pool)));
        }
    }

    pub fn explain(&self, error: Error) -> StoreError {
        if is_hangup(&error) {
            // Whatever ended this connection has most likely ended the idle ones too.
            self.pool.idle.lock().connections.clear();
        }
        match error {
            Error::Remote(_) | Error::Unsupported { .. } => error.into(),
            _ => self.with_stderr(error),
        }
    }

    fn with_stderr(&self, error: impl std::fmt::Display) -> StoreError {
        match self.process.as_ref().map(Process::stderr_tail).filter(|stderr| !stderr.is_empty()) {
            Some(stderr) => StoreError::transient(format_args!("{error}: \"{stderr}\"")),
            None => StoreError::transient(error),
        }
    }
}

/// Closes the connections that have been idle too long, until none is left.
async fn close_idle_connections(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(CHILD_IDLE_LIMIT).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = pool.idle.lock();
        idle.connections.retain(|(_, _, since)| since.elapsed() < CHILD_IDLE_LIMIT);
        if idle.connections.is_empty() {
            idle.has_cleanup_task = false;
            return;
        }
    }
}

fn is_hangup(error: &Error) -> bool {
    use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
    match error {
        Error::Io(error) => matches!(error.kind(), BrokenPipe | ConnectionReset),
        _ => matches!(error, Error::Closed),
    }
}
