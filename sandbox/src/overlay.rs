use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use narfs_types::STORE_DIR;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use crate::error::StepContext;
use crate::namespace::{self, mount_namespace_of};
use crate::{SOCKET, SandboxError};

/// Holds the number of the mount namespace in which the folder is mounted.
const NAMESPACE_FILE: &str = "namespace";
/// Inside a run's namespace, this file says which folder is mounted there.
const IDENTITY_FILE: &str = "/nix/.narfs/overlay";
/// The previous run releases the lock a moment after its command has ended.
const WAIT_FOR_END: Duration = Duration::from_secs(5);
/// A run that has the lock may have to download the package index before it mounts.
const WAIT_FOR_START: Duration = Duration::from_secs(600);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_');

/// A folder that keeps what is written to the store: `upper/` has the files, `state/` Nix's database.
#[derive(Debug)]
pub struct Overlay {
    dir: PathBuf,
    lock: File,
}

/// How this process has come to use an overlay folder.
#[derive(Debug)]
pub enum OverlayUse {
    /// It has locked the folder, and is to mount it.
    First(Overlay),
    /// It has joined the namespaces of a run that has mounted it.
    Joined(Overlay),
}

impl Overlay {
    /// Sets the folder up if it is new, and locks it.
    pub fn open(dir: &Path) -> Result<Self, SandboxError> {
        let (OverlayUse::First(overlay) | OverlayUse::Joined(overlay)) = Self::take(dir, false)?;
        Ok(overlay)
    }

    /// The same, but if another run is using the folder, this single-threaded process joins it.
    pub fn open_or_join(dir: &Path) -> Result<OverlayUse, SandboxError> {
        Self::take(dir, true)
    }

    fn take(dir: &Path, may_join: bool) -> Result<OverlayUse, SandboxError> {
        let step = format!("set up the overlay {}", dir.display());
        ["upper", "work", "state", "log"]
            .iter()
            .try_for_each(|name| fs::create_dir_all(dir.join(name)))
            .in_step(&step)?;
        let (dir, lock) = (dir.canonicalize().in_step(&step)?, File::open(dir).in_step(&step)?);
        let overlay = Self { dir, lock };
        let start = Instant::now();
        let is_starting =
            || fs::read(overlay.dir.join(NAMESPACE_FILE)).is_ok_and(|it| it.is_empty());
        let mut deadline = start + WAIT_FOR_END;
        while Instant::now() < deadline {
            if may_join && start.elapsed() < WAIT_FOR_START && is_starting() {
                deadline = Instant::now() + WAIT_FOR_END;
            }
            match overlay.lock.try_lock() {
                Ok(()) => {
                    fs::write(overlay.dir.join(NAMESPACE_FILE), "").in_step(step)?;
                    return Ok(OverlayUse::First(overlay));
                }
                Err(TryLockError::WouldBlock) if may_join && overlay.join() => {
                    return Ok(OverlayUse::Joined(overlay));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
                Err(TryLockError::Error(error)) => return Err(error).in_step(step),
            }
        }
        Err(SandboxError::OverlayInUse(overlay.dir))
    }

    /// Says whether a process of the run that holds the lock was found, and joined.
    fn join(&self) -> bool {
        let noted = fs::read_to_string(self.dir.join(NAMESPACE_FILE)).unwrap_or_default();
        let (Ok(wanted), Ok(identity)) = (noted.parse::<u64>(), self.identity()) else {
            return false;
        };
        let is_inside = |process: &Path| {
            mount_namespace_of(process).is_ok_and(|it| it == wanted)
                // If that run has just ended, its number may have gone to a run of another overlay.
                && fs::read_to_string(process.join("root").join(&IDENTITY_FILE[1..]))
                    .is_ok_and(|it| it == identity)
        };
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|it| it.path());
        is_inside(Path::new("/proc/self"))
            || processes.filter(|it| is_inside(it)).any(|it| namespace::join(&it).is_ok())
    }

    /// The folder's name may differ between namespaces, but its device and inode do not.
    fn identity(&self) -> io::Result<String> {
        self.lock.metadata().map(|it| format!("{}:{}", it.dev(), it.ino()))
    }

    /// Notes in this process's namespace that this is the folder which is mounted there.
    pub(crate) fn mark_namespace(&self) -> Result<(), SandboxError> {
        self.identity().and_then(|it| fs::write(IDENTITY_FILE, it)).in_step("set up the new /nix")
    }

    /// Lets other runs find this process's namespaces, in which the folder is mounted.
    pub(crate) fn invite_others(&self) -> Result<(), SandboxError> {
        mount_namespace_of(Path::new("/proc/self"))
            .and_then(|number| fs::write(self.dir.join(NAMESPACE_FILE), number.to_string()))
            .in_step("write to the overlay")
    }

    /// The folder that holds the paths which were built or added.
    pub fn upper_layer(&self) -> PathBuf {
        Self::upper_layer_of(&self.dir)
    }

    /// The same, for the overlay in `dir`.
    pub fn upper_layer_of(dir: &Path) -> PathBuf {
        dir.join("upper")
    }

    /// The lock's descriptor. The folder stays locked while any process has a copy of it.
    pub fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }

    /// The variables that make Nix use a `local-overlay` store in this folder. Settings in an
    /// inherited `NIX_CONFIG` override ours, except for those that choose the store.
    pub fn nix_environment(&self) -> [(&'static str, String); 3] {
        let escaped = |text: &[u8]| percent_encode(text, ESCAPED).to_string();
        let [upper, state, log] = ["upper", "state", "log"]
            .map(|name| escaped(self.dir.join(name).as_os_str().as_encoded_bytes()));
        let lower = escaped(format!("unix://{SOCKET}?real={STORE_DIR}").as_bytes());
        // Nix's mount check expects one lower layer, and the machine's store adds a second. Nix's
        // sandbox looks into every input, which fetches it from a source that has no listings.
        let config = format!(
            "build-users-group =\nsandbox = false\nsandbox-paths =\nsubstituters =\n{}\n\
             extra-experimental-features = local-overlay-store\n\
             store = local-overlay://?real={STORE_DIR}&state={state}&log={log}&upper-layer={upper}&lower-store={lower}&check-mount=false",
            std::env::var("NIX_CONFIG").unwrap_or_default()
        );
        let inside = |name| self.dir.join(name).display().to_string();
        [("NIX_CONFIG", config), ("NIX_STATE_DIR", inside("state")), ("NIX_LOG_DIR", inside("log"))]
    }

    pub(crate) fn open_layer(&self) -> Result<[File; 2], SandboxError> {
        let open = |name| File::open(self.dir.join(name)).in_step("open the overlay");
        Ok([open("upper")?, open("work")?])
    }
}
