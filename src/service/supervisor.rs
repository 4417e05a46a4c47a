use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result};
use narfs_cache::Recorder;
use narfs_config::Settings;
use narfs_fs::internal::{End, Predecessor};
use narfs_fs::{Channel, Connection, Mounted, Supervisor};

use super::{
    MOUNT_POINT_VARIABLE, PRIVATE_DIR_VARIABLE, REPLACEMENT_VARIABLE, Services, WaitDisplay,
};
use crate::exit::{AlreadyLogged, Usage};
use crate::open::PrivateDir;
use crate::process::{Role, copy_of_self, path_for_sources};

/// The parts of a mount that outlive each worker.
pub struct Mount {
    /// The mount to remove at the end, or `None` if it is in another namespace.
    pub mounted: Option<Mounted>,
    pub connection: Connection,
    /// The listeners of the [`Services`], then anything else that must stay open.
    pub descriptors: Vec<OwnedFd>,
    /// The narfs that serves the mount so far.
    pub predecessor: Option<Predecessor>,
}

impl Mount {
    /// A mount that is in another namespace.
    pub fn elsewhere(connection: Connection, descriptors: Vec<OwnedFd>) -> Self {
        Self { mounted: None, connection, descriptors, predecessor: None }
    }
}

/// Fails if a later worker could not open one of the files of these settings again.
pub fn check_settings(settings: Settings, services: &Services) -> Result<Settings> {
    let cannot_be_reopened = |file: &&Path| {
        ["/dev/fd", "/dev/stdin", "/dev/stdout", "/proc/self"].iter().any(|it| file.starts_with(it))
            || file.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo())
    };
    let profiles = services.profiles.files();
    if let Some(file) = settings.files().chain(profiles).find(cannot_be_reopened) {
        let reason = "is a pipe or a descriptor, and a mount opens its files again whenever its process is replaced; give an ordinary file";
        return Err(Usage(format!("{} {reason}", file.display())).into());
    }
    Ok(settings)
}

/// Starts a worker, mounts once it is prepared, and keeps the mount served until it is gone.
pub fn supervise(
    settings: &Settings,
    services: &Services,
    mount: impl AsyncFnOnce() -> Result<Mount>,
    on_ready: impl FnOnce(),
) -> Result<End> {
    let private_dir = PrivateDir::for_cache_of(settings);
    let private_path = private_dir.path();
    let (started, log_file) = (Cell::new(0), services.log_file.clone());
    let has_terminal = services.display == Some(WaitDisplay::Terminal);
    let search_path = services.search_path.clone().or_else(|| path_for_sources(|_| false));
    let mount_point = services.mount_point.clone().unwrap_or_default();
    let worker = move || {
        let mut command = copy_of_self(Role::Worker);
        command.envs(search_path.iter().map(|path| ("PATH", path)));
        command.env(PRIVATE_DIR_VARIABLE, private_path.clone().unwrap_or_default());
        command.env(MOUNT_POINT_VARIABLE, &mount_point);
        if has_terminal {
            command.stdout(std::io::stdout());
        }
        if let earlier @ 1.. = started.replace(started.get() + 1u64) {
            command.env(REPLACEMENT_VARIABLE, earlier.to_string());
            log_file.as_deref().into_iter().for_each(super::log::reopen_log);
        }
        command
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let supervisor = Supervisor::new(worker)?;
        let Mount { mounted, connection, descriptors, predecessor } = mount().await?;
        // The recording is created only after the worker has read the profile, which may be the
        // same file.
        let is_under_way = |file: &Path| predecessor.is_some() && file.exists();
        if let Some(file) = services.profiles.record.as_deref().filter(|it| !is_under_way(it)) {
            let created = Recorder::create_file(file)
                .with_context(|| format!("cannot record to {}", file.display()));
            let own = mounted.as_ref().filter(|_| predecessor.is_none());
            created.inspect_err(|_| drop(own.map(Mounted::detach)))?;
        }
        Ok(supervisor.run_after(predecessor, mounted, connection, &descriptors, on_ready).await?)
    })
}

/// Runs a supervisor whose parent waits on stdin to hear that the mount works, or why it does not.
pub fn report_to_parent(supervise: impl FnOnce(&Channel, &dyn Fn()) -> Result<()>) -> Result<()> {
    let parent = Channel::from_stdin()?;
    // A new session keeps the terminal's signals from reaching this process.
    rustix::process::setsid()?;
    supervise(&parent, &|| drop(parent.report(Ok(())))).map_err(|error| {
        let is_passed_on = parent.report(Err(format!("{error:#}"))).is_ok();
        let parent_gave_up = error
            .downcast_ref()
            .is_some_and(|it: &std::io::Error| it.kind() == std::io::ErrorKind::UnexpectedEof);
        if is_passed_on || parent_gave_up { AlreadyLogged.into() } else { error }
    })
}
