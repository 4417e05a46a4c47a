//! narfs starts copies of itself, with the same arguments and a role.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{LazyLock, OnceLock};

use narfs_guard::StandIns;
use rustix::process::{Resource, Rlimit};

const ROLE_VARIABLE: &str = "NARFS_INTERNAL_ROLE";

/// The path of this program. It is read at the start, since the link in /proc goes stale once an
/// upgrade replaces the file.
static PROGRAM: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::current_exe().ok());
static CALLER_IGNORES_CHILDREN: OnceLock<bool> = OnceLock::new();
static ROLE: OnceLock<Role> = OnceLock::new();

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The process that the user started.
    Command,
    /// The process that keeps a mount alive in the background.
    Supervisor,
    /// The process that answers the kernel.
    Worker,
    /// A short-lived process that enters namespaces, which its parent must stay out of.
    Helper,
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
    let mut roles = [Role::Supervisor, Role::Worker, Role::Helper].into_iter();
    let role = roles.find(|role| given == *format!("{role:?}")).unwrap_or(Role::Command);
    ROLE.set(role).expect("`prepare` is called once");
    if role != Role::Command {
        // SAFETY: the caller guarantees that no descriptor has been opened.
        unsafe { narfs_sys::close_inherited_descriptors() };
    }
    LazyLock::force(&PROGRAM);
    CALLER_IGNORES_CHILDREN.get_or_init(narfs_sys::signals::heed_children);
    narfs_sys::tune_allocator(u64::MAX);
    narfs_sys::use_built_in_name_services();
}

/// The role that this process was started in.
pub fn role() -> Role {
    *ROLE.get().expect("`main` has called `prepare`")
}

/// Has the user's command start with the signal actions that this process was started with.
pub fn pass_on_signal_actions(command: &mut Command) {
    if CALLER_IGNORES_CHILDREN.get() == Some(&true) {
        narfs_sys::signals::ignore_children_in(command);
    }
}

/// The file that this program was started from.
pub fn program() -> Option<&'static Path> {
    PROGRAM.as_deref()
}

/// A command that runs this program in `role`, with the same arguments.
pub fn copy_of_self(role: Role) -> Command {
    let mut command = narfs(role);
    command.args(std::env::args_os().skip(1));
    command
}

/// The same, with no arguments yet.
pub fn narfs(role: Role) -> Command {
    let program = program().filter(|program| program.exists());
    let mut command = Command::new(program.unwrap_or(Path::new("/proc/self/exe")));
    command.arg0(std::env::args_os().next().unwrap_or_else(|| OsString::from("narfs")));
    command.env(ROLE_VARIABLE, format!("{role:?}")).stdout(Stdio::null());
    command
}

/// PATH for the programs that fetch, such as ssh. It has no folder that `needs_store`, and no
/// stand-ins, since those would wait for the very fetch that runs them.
pub fn path_for_sources(needs_store: impl Fn(&Path) -> bool) -> Option<OsString> {
    let path = std::env::var_os("PATH")?;
    let dirs =
        std::env::split_paths(&path).filter(|dir| !StandIns::is_bin(dir) && !needs_store(dir));
    std::env::join_paths(dirs).ok()
}

/// A failure is ignored, since the usual limit is enough for all but the heaviest load.
pub fn raise_descriptor_limit() {
    let limit = rustix::process::getrlimit(Resource::Nofile);
    let _ =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Raises the descriptor limit, and runs `work` on a runtime that is never shut down.
///
/// `work` itself runs on the calling thread, so it may block without stalling spawned tasks.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    raise_descriptor_limit();
    let threads = std::thread::available_parallelism().map_or(2, |count| count.get().min(8));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    std::mem::ManuallyDrop::new(runtime).block_on(work)
}
