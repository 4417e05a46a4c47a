use std::ffi::CString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use narfs_types::STORE_DIR;
use rustix::mount::MountFlags;

use crate::error::StepContext;
use crate::root::{self, descriptor_path};
use crate::{Overlay, SandboxError};

/// Where the daemon socket of the lazy store belongs, in a sandbox with an [`Overlay`].
pub const SOCKET: &str = "/nix/.narfs/socket";
const NIX: &str = "/nix";
const OWN_DIR: &str = "/nix/.narfs";
const LOWER_STORE: &str = "/nix/.narfs/store";

/// The store that the machine has already, unless there is none or it is empty.
pub fn host_store() -> Option<PathBuf> {
    let is_in_use = fs::read_dir(STORE_DIR).is_ok_and(|mut entries| entries.next().is_some());
    is_in_use.then(|| STORE_DIR.into())
}

/// This process's own mount namespace, while it is being set up.
#[derive(Debug)]
pub struct Sandbox {
    host_store: Option<File>,
    overlay: Option<Overlay>,
    tmpfs: &'static Path,
}

impl Sandbox {
    /// Enters the namespace, and makes `/nix` our own. The process must have one thread.
    pub fn enter(overlay: Option<Overlay>) -> Result<Self, SandboxError> {
        if let (Ok(target), false) = (fs::read_link(NIX), Path::new(NIX).exists()) {
            return Err(SandboxError::DanglingLink(target));
        }
        let is_root = rustix::process::geteuid().is_root();
        let ssh_files = if is_root { Vec::new() } else { crate::ssh::files_of_root() };
        crate::enter_namespaces()?;
        let host_store =
            host_store().map(File::open).transpose().in_step("open the machine's store")?;
        let has_nix = Path::new(NIX).is_dir();
        if has_nix { root::cover_with_tmpfs(Path::new(NIX)) } else { root::replace_root() }
            .in_step("make room for /nix/store")?;
        let sandbox =
            Self { host_store, overlay, tmpfs: Path::new(if has_nix { NIX } else { "/" }) };
        // Inside another sandbox, this folder holds the outer sandbox's store and socket.
        if Path::new(OWN_DIR).exists() {
            rustix::mount::unmount(OWN_DIR, rustix::mount::UnmountFlags::DETACH)
                .in_step("hide the outer narfs")?;
        }
        [Path::new(STORE_DIR), sandbox.lazy_store()]
            .iter()
            .try_for_each(fs::create_dir_all)
            .in_step("create /nix/store")?;
        for (number, file) in ssh_files.iter().enumerate() {
            // Most commands never run ssh, so a failure is left for ssh to report.
            let _ =
                crate::ssh::cover_with_copy(file, Path::new(&format!("{OWN_DIR}/ssh/{number}")));
        }
        Ok(sandbox)
    }

    /// Where the lazy store is, for a process that has joined a run with an [`Overlay`].
    pub fn lazy_store_under_overlay() -> &'static Path {
        Path::new(LOWER_STORE)
    }

    /// Where to mount the lazy store: /nix/store itself, unless other layers go on top.
    pub fn lazy_store(&self) -> &'static Path {
        Path::new(if self.has_layers() { LOWER_STORE } else { STORE_DIR })
    }

    /// Stacks the machine's store and the overlay on the lazy store, which must be answering.
    pub fn finish(self) -> Result<(), SandboxError> {
        if self.has_layers() {
            let host = self
                .host_store
                .iter()
                .map(|store| format!("{}:", descriptor_path(store).display()));
            let mut options =
                format!("userxattr,lowerdir={}{LOWER_STORE}", String::from_iter(host));
            let writable = self.overlay.as_ref().map(Overlay::open_layer).transpose()?;
            if let Some([upper, work]) = &writable {
                options += &format!(
                    ",upperdir={},workdir={}",
                    descriptor_path(upper).display(),
                    descriptor_path(work).display()
                );
            }
            let (options, flags) = (
                CString::new(options).expect("the options hold no NUL"),
                MountFlags::NOSUID | MountFlags::NODEV,
            );
            rustix::mount::mount("overlay", STORE_DIR, "overlay", flags, options.as_c_str())
                .in_step("mount overlayfs on /nix/store (it needs Linux 5.11, and --overlay on a local disk that is no overlay itself)")?;
        }
        root::make_read_only(self.tmpfs).in_step("make the new /nix read-only")?;
        self.overlay.iter().try_for_each(Overlay::invite_others)
    }

    fn has_layers(&self) -> bool {
        self.host_store.is_some() || self.overlay.is_some()
    }
}
