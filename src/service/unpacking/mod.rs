//! The processes of a run on the `unpack` backend.
//!
//! ```text
//! front ──► server ──► job
//! ```
//!
//! The server reads the memory of the job's processes, which most distributions allow only to an
//! ancestor, and it stays until the last of them has ended. The front is the process that the caller
//! started. It passes signals on to the job, and ends when and as the job does.

mod front;
mod server;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, Result};
use narfs_config::Settings;
use narfs_fs::Channel;
use narfs_sys::signals::Held;
use narfs_unpack::{Occupant, PlainStore};

use super::{Services, StoreLink};

pub const NIX: &str = "/nix";

/// Opens the store in a `nix` folder, which is /nix or lies in the cache folder.
pub fn open_store(nix: &Path, settings: &Settings) -> Result<PlainStore> {
    let store = PlainStore::open(nix, settings.cache_options().policy.require_sigs)
        .with_context(|| format!("cannot unpack into {}", nix.display()))?;
    // `rm -r` must work on a cache folder, and the job sees that store through a read-only mount.
    Ok(if nix == Path::new(NIX) { store } else { store.with_writable_folders() })
}

/// A run with FUSE shows the machine's store too, which may be one that narfs has unpacked.
pub fn check_host_store(settings: &Settings) -> Result<()> {
    let nix = Path::new(NIX);
    if Occupant::of(nix) != Occupant::Narfs {
        return Ok(());
    }
    PlainStore::check_for_reading(nix, settings.cache_options().policy.require_sigs)
        .with_context(|| format!("cannot use the store in {NIX}"))
}

/// Starts the processes for the store in a `nix` folder, which this one sees as /nix/store. It
/// returns only in the job, which is under the filter by then.
///
/// # Safety
///
/// This process must have one thread, and neither `settings` nor `services` may hold a descriptor.
#[allow(unsafe_code, reason = "the job has to be a copy of the process that has prepared it")]
pub unsafe fn start(
    nix: &Path,
    settings: &Settings,
    services: &Services,
    streams: (OwnedFd, Option<OwnedFd>),
) -> Result<StoreLink> {
    narfs_unpack::check_machine()?;
    let (held, (to_server, to_front)) = (Held::all()?, Channel::pair()?);
    // SAFETY: the caller guarantees that there is one thread.
    if unsafe { narfs_sys::fork() }?.is_some() {
        drop((to_front, streams));
        // SAFETY: narfs uses no inherited descriptor once it has read its files.
        unsafe { narfs_sys::close_inheritable_descriptors() };
        front::stand_for_job(&held, &to_server)
    }
    drop(to_server);
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
    let (to_server, to_job) = Channel::pair()?;
    // SAFETY: a copy has one thread.
    if let Some(job) = unsafe { narfs_sys::fork() }? {
        // Its signals stay held, so that SIGTERM to a whole container leaves the job time to end.
        drop(to_server);
        // SAFETY: as for the front, and the server has no thread yet.
        unsafe {
            narfs_sys::close_inheritable_descriptors();
            crate::process::path_for_sources(|_| false)
                .into_iter()
                .for_each(|it| narfs_sys::set_variable("PATH", it));
        }
        server::serve(nix, settings, services, server::Links { job, to_front, to_job, streams })
    }
    drop((to_front, to_job));
    held.release();
    let listener = narfs_unpack::filter().context(
        "cannot have the job's system calls stopped; that needs Linux 5.5, and no other such filter above this process",
    )?;
    // If sending fails, the server has failed already, and its report gives the cause.
    let _ = to_server.send(b"listener", &[listener.as_fd()]);
    drop(listener);
    to_server.outcome()?;
    Ok(StoreLink::Unpacked(to_server))
}
