//! narfs starts copies of itself, with the same arguments and a role.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{LazyLock, OnceLock};

use rustix::process::{Resource, Rlimit};

const ROLE_VARIABLE: &str = "NARFS_INTERNAL_ROLE";

/// The path of this program. It is read at the start, since the link in /proc goes stale once an
/// upgrade replaces the file.
static PROGRAM: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::current_exe().ok());
static ROLE: OnceLock<Role> = OnceLock::new();

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The process that the user started.
    Command,
    /// The process that keeps a mount alive in the background.
    Supervisor,
    /// The process that answers the kernel.
    Worker,
    /// The process in which `doctor` tries to enter namespaces.
    Probe,
}

/// Takes this process's role from the environment, and closes what a helper process inherited.
///
/// # Safety
///
/// This must be called once, at the start of `main`, before any thread is started or any
/// descriptor is opened.
#[allow(unsafe_code, reason = "only `main` can meet the contracts of these two calls")]
pub unsafe fn prepare() {
    // SAFETY: the caller guarantees that there is no other thread.
    let given = unsafe { narfs_sys::take_variable(ROLE_VARIABLE) }.unwrap_or_default();
    let mut roles = [Role::Supervisor, Role::Worker, Role::Probe].into_iter();
    let role = roles.find(|role| given == *format!("{role:?}")).unwrap_or(Role::Command);
    ROLE.set(role).expect("`prepare` is called once");
    if role != Role::Command {
        // SAFETY: the caller guarantees that no descriptor has been opened.
        unsafe { narfs_sys::close_inherited_descriptors() };
    }
    LazyLock::force(&PROGRAM);
    narfs_sys::tune_allocator(u64::MAX);
    narfs_sys::use_built_in_name_services();
}

/// The role that this process was started in.
pub fn role() -> Role {
    *ROLE.get().expect("`main` has called `prepare`")
}

/// A command that runs this program in `role`, with the same arguments.
pub fn copy_of_self(role: Role) -> Command {
    let mut args = std::env::args_os();
    let program = PROGRAM.clone().filter(|program| program.exists());
    let mut command = Command::new(program.unwrap_or_else(|| "/proc/self/exe".into()));
    command.arg0(args.next().unwrap_or_else(|| OsString::from("narfs"))).args(args);
    command.env(ROLE_VARIABLE, format!("{role:?}")).stdout(Stdio::null());
    command
}

/// Raises the descriptor limit, and runs `work` on a runtime that is never shut down.
///
/// `work` itself runs on the calling thread, so it may block without stalling spawned tasks.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let limit = rustix::process::getrlimit(Resource::Nofile);
    // A failure is ignored, since the usual limit is enough for all but the heaviest load.
    let _ =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let threads = std::thread::available_parallelism().map_or(2, |count| count.get().min(8));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    std::mem::ManuallyDrop::new(runtime).block_on(work)
}
