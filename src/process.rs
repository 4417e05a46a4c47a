//! narfs starts copies of itself, with the same arguments and a role.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit};

const ROLE_VARIABLE: &str = "NARFS_INTERNAL_ROLE";

/// Read at the start, since the link goes stale once an upgrade replaces the file.
static PROGRAM: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::current_exe().ok());

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// What the user started.
    Command,
    /// Keeps a mount alive in the background.
    Supervisor,
    /// Answers the kernel.
    Worker,
    /// Tries something for `doctor` that cannot be undone.
    Probe,
}

pub static ROLE: LazyLock<Role> = LazyLock::new(|| {
    let given = narfs_sys::take_variable(ROLE_VARIABLE).unwrap_or_default();
    let mut roles = [Role::Supervisor, Role::Worker, Role::Probe].into_iter();
    roles.find(|role| given == *format!("{role:?}")).unwrap_or(Role::Command)
});

/// To be called first thing in `main`.
pub fn prepare() {
    if *ROLE != Role::Command {
        narfs_sys::close_inherited_descriptors();
    }
    LazyLock::force(&PROGRAM);
    narfs_sys::tune_allocator();
}

/// This program again, with the same arguments.
pub fn copy_of_self(role: Role) -> Command {
    let mut args = std::env::args_os();
    let program = PROGRAM.clone().filter(|program| program.exists());
    let mut command = Command::new(program.unwrap_or_else(|| "/proc/self/exe".into()));
    command.arg0(args.next().unwrap_or_else(|| OsString::from("narfs"))).args(args);
    command.env(ROLE_VARIABLE, format!("{role:?}")).stdout(Stdio::null());
    command
}

/// Runs `work` on a runtime that is never shut down, with all the descriptors that we may have.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let limit = rustix::process::getrlimit(Resource::Nofile);
    // The usual limit is enough for all but the heaviest load.
    let _ =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let threads = std::thread::available_parallelism().map_or(2, |count| count.get().min(8));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    std::mem::ManuallyDrop::new(runtime).block_on(work)
}
