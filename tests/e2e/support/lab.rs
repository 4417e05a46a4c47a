use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use narfs_test_data::leave_out;
use rustix::mount::{MountPropagationFlags, UnmountFlags};
use rustix::thread::UnshareFlags;

use super::{Outcome, Process, StorePath};

pub const NARFS: &str = env!("CARGO_BIN_EXE_narfs");

/// A lab is one test's scratch folder, and an environment without the machine's settings.
///
/// Commands run in that folder. Command lines are split at white space.
#[derive(Clone)]
pub struct Lab(Arc<Scratch>);

struct Scratch {
    dir: tempfile::TempDir,
    has_own_mounts: bool,
    names_given: AtomicUsize,
    backend: OnceLock<&'static str>,
}

impl Lab {
    pub fn new() -> Self {
        let dir = tempfile::Builder::new().prefix("narfs-").tempdir().unwrap();
        fs::set_permissions(dir.path(), Permissions::from_mode(0o755)).unwrap();
        let has_own_mounts = enter_private_mount_namespace();
        let lab = Self(Arc::new(Scratch {
            dir,
            has_own_mounts,
            names_given: 0.into(),
            backend: OnceLock::new(),
        }));
        lab.mkdir("home");
        lab.mkdir("nix-conf");
        lab
    }

    /// Makes a lab for a test that mounts other filesystems or acts as another user.
    pub fn as_root() -> Option<Self> {
        let lab = Some(Self::new()).filter(|lab| lab.0.has_own_mounts);
        if lab.is_none() {
            leave_out("it needs root");
        }
        lab
    }

    /// Has all runs take this backend.
    pub fn on_backend(self, backend: &'static str) -> Self {
        self.0.backend.set(backend).unwrap();
        self
    }

    pub fn unpacks(&self) -> bool {
        self.0.backend.get() == Some(&"unpack")
    }

    pub fn path(&self, name: &str) -> String {
        self.0.dir.path().join(name).into_os_string().into_string().unwrap()
    }

    /// Returns a path that starts with `stem` and was not given out before.
    pub fn fresh(&self, stem: &str) -> String {
        self.path(&format!("{stem}{}", self.0.names_given.fetch_add(1, Ordering::Relaxed)))
    }

    pub fn mkdir(&self, name: &str) -> String {
        fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn exists(&self, name: &str) -> bool {
        fs::symlink_metadata(self.path(name)).is_ok()
    }

    /// Returns the sorted names in a folder, or none if it is missing.
    pub fn list(&self, name: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(name)).into_iter().flatten();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        let narfs_dir = Path::new(NARFS).parent().unwrap().display();
        command.args(words).current_dir(self.0.dir.path()).stdin(Stdio::null()).env_clear();
        command.env("PATH", format!("{narfs_dir}:/usr/sbin:/usr/bin:/sbin:/bin"));
        command.env("HOME", self.path("home")).env("XDG_CACHE_HOME", self.path("xdg"));
        command.env("NARFS_CONFIG", "/dev/null").env("NIX_CONF_DIR", self.path("nix-conf"));
        command.envs(self.0.backend.get().map(|backend| ("NARFS_BACKEND", backend)));
        command.env("NIX_USER_CONF_FILES", "/dev/null");
        command.env("NIX_DAEMON_SOCKET_PATH", self.path("default.socket"));
        // Even a test that forgets to name a source must not reach the public cache.
        command.env("NIX_CONFIG", "substituters =");
        command
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("bash -euo pipefail -c");
        command.arg(script);
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        Process::spawn(command, &self.fresh("output"))
    }

    #[track_caller]
    pub fn finish(&self, command: &mut Command) -> Outcome {
        self.spawn(command).wait()
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Outcome {
        self.finish(&mut self.command(line))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        self.finish(&mut self.shell(script))
    }

    #[track_caller]
    pub fn python(&self, script: &str) -> Outcome {
        self.finish(self.command("python3 -c").arg(script))
    }

    /// Returns the folder in which narfs keeps its cache unless told otherwise.
    pub fn cache_dir(&self) -> String {
        self.path("xdg/narfs")
    }

    pub fn cache_entry(&self, path: &StorePath) -> String {
        format!("{}/paths/{}", self.cache_dir(), path.hash())
    }

    pub fn is_cached(&self, path: &StorePath) -> bool {
        self.exists(&self.cache_entry(path))
    }

    /// Whether a run has fetched a path, on whichever backend.
    pub fn is_fetched(&self, path: &StorePath) -> bool {
        let stores = format!("{}/unpacked", self.cache_dir());
        match self.unpacks() {
            true => self
                .list(&stores)
                .iter()
                .any(|it| self.exists(&format!("{stores}/{it}/store/{}", path.base_name()))),
            false => self.is_cached(path),
        }
    }

    /// Returns the bytes that the cache's entries and downloads take on disk.
    pub fn cache_blocks(&self) -> usize {
        ["paths", "tmp"]
            .map(|name| self.blocks_in(&format!("{}/{name}", self.cache_dir())))
            .iter()
            .sum()
    }

    /// Returns the bytes that the files in a folder take on disk. A file that vanishes takes none.
    pub fn blocks_in(&self, name: &str) -> usize {
        let entries = fs::read_dir(self.path(name)).into_iter().flatten().flatten();
        entries.flat_map(|entry| entry.metadata()).map(|file| file.blocks() as usize * 512).sum()
    }

    #[track_caller]
    pub fn assert_no_download_is_left(&self) {
        let downloads = format!("{}/tmp", self.cache_dir());
        super::wait_until("no download is left", || self.list(&downloads).is_empty());
    }
}

/// This prefix runs a command as `nobody`.
pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// Keeps this thread's mounts from the machine, and from the namespaces that other tests make.
fn enter_private_mount_namespace() -> bool {
    #[allow(deprecated, reason = "only unsharing the descriptor table is unsound")]
    let entered = rustix::thread::unshare(UnshareFlags::NEWNS).is_ok();
    if entered {
        let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
        rustix::mount::mount_change("/", private).unwrap();
    }
    entered
}

/// Returns the mount points that this thread sees, oldest first, each with its line of `mounts`.
pub fn mount_table() -> Vec<(PathBuf, String)> {
    let table = fs::read_to_string("/proc/thread-self/mounts").unwrap();
    let point = |line: &str| line.split(' ').nth(1).unwrap().replace("\\040", " ").into();
    table.lines().map(|line| (point(line), line.to_owned())).collect()
}

pub fn is_mounted(dir: &str) -> bool {
    mount_table().iter().any(|(point, _)| point == Path::new(dir))
}

pub fn detach(point: &Path) {
    if rustix::mount::unmount(point, UnmountFlags::DETACH).is_err() {
        _ = Command::new("fusermount3").arg("-uzq").arg(point).status();
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let points = mount_table().into_iter().rev().map(|(point, _)| point);
        points.filter(|point| point.starts_with(self.dir.path())).for_each(|point| detach(&point));
        if !self.has_own_mounts {
            // Nix leaves folders read-only.
            _ = Command::new("chmod").args(["-Rf", "u+rwX"]).arg(self.dir.path()).status();
        }
    }
}
