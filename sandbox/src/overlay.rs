use std::fs::{self, File, TryLockError};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use narfs_types::STORE_DIR;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use crate::error::StepContext;
use crate::{SOCKET, SandboxError};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_');

/// A folder that keeps what is written to the store: `upper/` has the files, `state/` Nix's database.
#[derive(Debug)]
pub struct Overlay {
    dir: PathBuf,
    lock: File,
}

impl Overlay {
    /// Sets the folder up if it is new, and locks it.
    pub fn open(dir: &Path) -> Result<Self, SandboxError> {
        let step = format!("set up the overlay {}", dir.display());
        ["upper", "work", "state", "log"]
            .iter()
            .try_for_each(|name| fs::create_dir_all(dir.join(name)))
            .in_step(&step)?;
        let (dir, lock) = (dir.canonicalize().in_step(&step)?, File::open(dir).in_step(&step)?);
        // The previous run releases the lock a moment after its command has ended.
        for _ in 0..200 {
            match lock.try_lock() {
                Ok(()) => return Ok(Self { dir, lock }),
                Err(TryLockError::WouldBlock) => {
                    std::thread::sleep(std::time::Duration::from_millis(10))
                }
                Err(TryLockError::Error(error)) => return Err(error).in_step(step),
            }
        }
        Err(SandboxError::OverlayInUse(dir))
    }

    /// The lock's descriptor. The folder stays locked while any process has a copy of it.
    pub fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }

    /// The variables that make Nix use a `local-overlay` store in this folder. Settings in an
    /// inherited `NIX_CONFIG` override ours.
    pub fn nix_environment(&self) -> [(&'static str, String); 3] {
        let escaped = |text: &[u8]| percent_encode(text, ESCAPED).to_string();
        let [upper, state, log] = ["upper", "state", "log"]
            .map(|name| escaped(self.dir.join(name).as_os_str().as_encoded_bytes()));
        let lower = escaped(format!("unix://{SOCKET}?real={STORE_DIR}").as_bytes());
        // Nix's mount check expects one lower layer, and the machine's store adds a second. Nix's
        // sandbox looks into every input, which fetches it from a source that has no listings.
        let config = format!(
            "extra-experimental-features = local-overlay-store\n\
             store = local-overlay://?real={STORE_DIR}&state={state}&log={log}&upper-layer={upper}&lower-store={lower}&check-mount=false\n\
             build-users-group =\nsandbox = false\nsandbox-paths =\nsubstituters =\n{}",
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
