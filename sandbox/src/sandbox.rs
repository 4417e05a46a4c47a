use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use narfs_types::STORE_DIR;
use rustix::fs::CWD;
use rustix::mount::{MountFlags, MoveMountFlags};

use crate::error::StepContext;
use crate::root::{self, descriptor_path};
use crate::{Overlay, SandboxError, SharedMount};

/// Where the daemon socket of the lazy store belongs, in a sandbox with an [`Overlay`].
pub const SOCKET: &str = "/nix/.narfs/socket";
const FUSE_MAGIC: u32 = 0x6573_5546;
const OVERLAYFS_MAGIC: u32 = 0x794c_7630;
const NIX: &str = "/nix";
const OWN_DIR: &str = "/nix/.narfs";
/// The layers of a read-only overlay, numbered from the top, for a sandbox inside this one.
const LAYERS: &str = "/nix/.narfs/layers";
const LOWER_STORE: &str = "/nix/.narfs/store";
const NOTE: &str = "/nix/.narfs/note";
/// The places where a sandbox may have its lazy store. It has the first only below other layers.
pub const LAZY_STORES: [&str; 2] = [LOWER_STORE, STORE_DIR];

/// The [note](Sandbox::leave_note) of the sandbox that this process is in, if it is in one.
pub fn note_of_this_sandbox() -> Option<String> {
    fs::read_to_string(NOTE).ok()
}

/// Which of [`LAZY_STORES`] the sandbox that this process is in has.
pub fn lazy_store_of_this_sandbox() -> &'static Path {
    Path::new(if Path::new(LOWER_STORE).exists() { LOWER_STORE } else { STORE_DIR })
}

/// Where a sandbox gets its lazy store.
#[derive(Clone, Copy)]
enum Source<'a> {
    /// Its maker is going to mount one.
    New,
    Folder(&'a Path),
    Shared(&'a SharedMount),
    /// An ordinary folder, which hides the machine's store.
    Plain(&'a Path),
}

/// The store that the machine has already, unless there is none, or it is empty or dead.
pub fn host_store() -> Option<PathBuf> {
    // An outer narfs has paths that it does not list.
    let is_lazy = |kind: u32| [FUSE_MAGIC, OVERLAYFS_MAGIC].contains(&kind);
    let is_mount_point = || {
        let [store, parent] = [STORE_DIR, NIX].map(|it| fs::metadata(it).ok().map(|it| it.dev()));
        store != parent
    };
    let is_in_use = (is_mount_point()
        && rustix::fs::statfs(STORE_DIR).is_ok_and(|it| is_lazy(it.f_type as u32)))
        || fs::read_dir(STORE_DIR)
            .is_ok_and(|mut entries| entries.next().is_some_and(|it| it.is_ok()));
    is_in_use.then(|| STORE_DIR.into())
}

/// This process's own mount namespace, while it is being set up.
#[derive(Debug)]
pub struct Sandbox {
    /// What goes above the lazy store, from the top.
    host_layers: Vec<File>,
    overlay: Option<Overlay>,
    tmpfs: &'static Path,
}

impl Sandbox {
    /// Enters the namespace, and makes `/nix` our own. The process must have one thread.
    pub fn enter(overlay: Option<Overlay>) -> Result<Self, SandboxError> {
        Self::enter_with(overlay, Source::New)
    }

    /// The same, but the mount on `store` is the lazy store. Also returns where that is seen now.
    pub fn enter_with_store(store: &Path) -> Result<(Self, &'static Path), SandboxError> {
        let sandbox = Self::enter_with(None, Source::Folder(store))?;
        let place = sandbox.lazy_store();
        Ok((sandbox, place))
    }

    /// The same, with a copy of a shared mount.
    #[doc(hidden)]
    pub fn enter_with_shared(mount: &SharedMount) -> Result<Self, SandboxError> {
        Self::enter_with(None, Source::Shared(mount))
    }

    /// The same, with an ordinary folder as a read-only /nix/store.
    #[doc(hidden)]
    pub fn enter_with_plain(store: &Path) -> Result<Self, SandboxError> {
        let sandbox = Self::enter_with(None, Source::Plain(store))?;
        root::make_read_only(Path::new(STORE_DIR)).in_step("make /nix/store read-only")?;
        Ok(sandbox)
    }

    fn enter_with(overlay: Option<Overlay>, source: Source<'_>) -> Result<Self, SandboxError> {
        if let (Ok(target), false) = (fs::read_link(NIX), Path::new(NIX).exists()) {
            return Err(SandboxError::DanglingLink(target));
        }
        let is_root = rustix::process::geteuid().is_root();
        let ssh_files = if is_root { Vec::new() } else { crate::ssh::files_of_root() };
        let copies = ssh_files.into_iter().map(|file| (file, Vec::new()));
        let copies = Vec::from_iter(copies.chain(crate::account::missing_lines()));
        let shared = match source {
            Source::New => crate::enter_namespaces().map(|()| None)?,
            Source::Folder(store) | Source::Plain(store) => {
                crate::enter_namespaces()?;
                Some(
                    root::copy_mount(store)
                        .in_step(format_args!("take {} along", store.display()))?,
                )
            }
            Source::Shared(mount) => Some(mount.join().in_step("join the shared mount")?),
        };
        let host_layers = match source {
            Source::Folder(store) if store == Path::new(STORE_DIR) => Vec::new(),
            Source::Plain(_) => Vec::new(),
            _ => open_host_layers().in_step("open the machine's store")?,
        };
        let has_nix = Path::new(NIX).is_dir();
        if has_nix { root::cover_with_tmpfs(Path::new(NIX)) } else { root::replace_root() }
            .in_step("make room for /nix/store")?;
        let sandbox =
            Self { host_layers, overlay, tmpfs: Path::new(if has_nix { NIX } else { "/" }) };
        // Inside another sandbox, this folder holds the outer sandbox's store and socket.
        if Path::new(OWN_DIR).exists() {
            root::mount_tmpfs(Path::new(OWN_DIR)).in_step("hide the outer narfs")?;
        }
        [Path::new(STORE_DIR), Path::new(OWN_DIR), sandbox.lazy_store()]
            .iter()
            .try_for_each(|dir| match fs::create_dir_all(dir) {
                // A dead mount is there, and is about to be covered.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
                made => made,
            })
            .and_then(|()| fs::write(NOTE, ""))
            .in_step("create /nix/store")?;
        if let Some(shared) = shared {
            let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
            rustix::mount::move_mount(shared, "", CWD, sandbox.lazy_store(), flags)
                .in_step("show the mount")?;
        }
        for (number, (file, added)) in copies.iter().enumerate() {
            // Most commands never read these, so a failure is left for those that do to report.
            let _ = root::cover_with_copy(
                file,
                added,
                Path::new(&format!("{OWN_DIR}/copies/{number}")),
            );
        }
        Ok(sandbox)
    }

    /// Leaves a text for the programs inside, such as a narfs that is to make a sandbox there.
    #[doc(hidden)]
    pub fn leave_note(&self, text: &str) -> Result<(), SandboxError> {
        fs::write(NOTE, text).in_step("set up the new /nix")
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
            let lazy_store = File::open(LOWER_STORE).in_step("open the lazy store")?;
            let layers =
                Vec::from_iter(self.host_layers.iter().chain([&lazy_store]).map(descriptor_path));
            if self.overlay.is_none() {
                expose(&layers).in_step("show the layers of /nix/store")?;
            }
            let layers = Vec::from_iter(layers.iter().map(|layer| layer.display().to_string()));
            let mut options = format!("userxattr,lowerdir={}", layers.join(":"));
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
        self.overlay.iter().try_for_each(Overlay::mark_namespace)?;
        root::make_read_only(self.tmpfs).in_step("make the new /nix read-only")?;
        self.overlay.iter().try_for_each(Overlay::invite_others)
    }

    fn has_layers(&self) -> bool {
        !self.host_layers.is_empty() || self.overlay.is_some()
    }
}

/// Overlays stack only two deep, so an outer sandbox's layers are taken in place of its overlay.
fn open_host_layers() -> io::Result<Vec<File>> {
    let outer = (0..).map_while(|number| File::open(format!("{LAYERS}/{number}")).ok());
    let outer = Vec::from_iter(outer);
    if outer.is_empty() { host_store().into_iter().map(File::open).collect() } else { Ok(outer) }
}

fn expose(layers: &[PathBuf]) -> io::Result<()> {
    layers.iter().enumerate().try_for_each(|(number, layer)| {
        let place = format!("{LAYERS}/{number}");
        fs::create_dir_all(&place)?;
        Ok(rustix::mount::mount_bind(layer, place)?)
    })
}
