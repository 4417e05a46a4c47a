//! Following a path as the kernel will for its caller, to the first store path that is not there.
//!
//! The walk goes by descriptors, from the caller's own root or folder, and knows the store by its
//! inode. So it holds under `chroot` and in other mount namespaces too.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use narfs_cache::Needs;
use narfs_guard::GUARD_DIR;
use narfs_types::{STORE_DIR, StorePath};
use parking_lot::RwLock;
use rustix::fs::{self, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;

use crate::PlainStore;

/// The kernel follows no more links, and no more `#!` lines and loaders.
const MAX_LINKS: usize = 40;
const MAX_INTERPRETERS: usize = 6;
const HASH_LEN: usize = 32;
const PLACE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// One path, as a thread has named it.
#[derive(Debug, Clone)]
pub struct Lookup {
    pub thread: u32,
    /// The thread's descriptor that a relative path starts from, unless that is its working folder.
    pub start: Option<i32>,
    pub path: Vec<u8>,
    pub follows_last: bool,
    pub is_start_the_root: bool,
    /// Whether the kernel goes on to open the file's interpreter.
    pub is_run: bool,
}

impl Lookup {
    pub fn file(&self) -> &Path {
        OsStr::from_bytes(&self.path).as_ref()
    }
}

/// Where a walk has to stop for narfs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reached {
    /// A store path that is not there, the names below it, and whether the file is to be run.
    Missing(StorePath, Vec<Vec<u8>>, bool),
    /// These names below the folder of guards.
    Guard(Vec<Vec<u8>>),
}

/// Is told of each store path that a walk enters.
pub type Visit = Box<dyn Fn(&StorePath) + Send + Sync>;

pub struct Walker {
    store: Arc<PlainStore>,
    store_identity: (u64, u64),
    /// The store paths that are known to be there. None ever goes.
    present: RwLock<HashSet<Vec<u8>>>,
    /// This process's root. It is every caller's too, until one of them changes its mounts.
    root: OwnedFd,
    have_mounts_changed: AtomicBool,
    visit: Option<Visit>,
}

enum End {
    Found(OwnedFd),
    /// The call is going to fail, whatever narfs does.
    Nowhere,
    Reached(Reached),
}

impl Walker {
    /// This process must see `store` as /nix/store.
    pub fn new(store: Arc<PlainStore>, visit: Option<Visit>) -> io::Result<Self> {
        Ok(Self {
            store_identity: identity(&fs::fstat(store.descriptor())?),
            store,
            present: RwLock::default(),
            root: fs::open("/", PLACE, Mode::empty())?,
            have_mounts_changed: false.into(),
            visit,
        })
    }

    /// To be called before a call goes on that may give its caller another root or other mounts.
    pub fn expect_other_mounts(&self) {
        self.have_mounts_changed.store(true, Ordering::SeqCst);
    }

    /// `None` if the call can go on as things are. Fails if this process is short of something.
    pub fn first_stop(&self, lookup: &Lookup) -> Result<Option<Reached>, Errno> {
        // An empty path means the descriptor itself.
        if lookup.path.is_empty() && !lookup.is_run {
            return Ok(None);
        }
        let mut interpreter = None;
        for _ in 0..MAX_INTERPRETERS {
            let file = match self.walk(interpreter.as_ref().unwrap_or(lookup)) {
                Ok(End::Found(file)) if lookup.is_run => file,
                Ok(End::Reached(reached)) => return Ok(Some(reached)),
                Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => return Err(errno),
                _ => break,
            };
            let Some(path) = interpreter_of(&file) else { break };
            interpreter =
                Some(Lookup { start: None, path: path.into(), follows_last: true, ..*lookup });
        }
        Ok(None)
    }

    fn walk(&self, lookup: &Lookup) -> Result<End, Errno> {
        let of_caller =
            |name: &str| fs::open(format!("/proc/{}/{name}", lookup.thread), PLACE, Mode::empty());
        let start =
            || lookup.start.map_or_else(|| of_caller("cwd"), |it| of_caller(&format!("fd/{it}")));
        let root = || if lookup.is_start_the_root { start() } else { of_caller("root") };
        let is_absolute = lookup.path.starts_with(b"/");
        let has_our_root = is_absolute
            && !lookup.is_start_the_root
            && !self.have_mounts_changed.load(Ordering::SeqCst);
        let place =
            (!has_our_root).then(|| if is_absolute { root() } else { start() }).transpose()?;
        if let Some(end) = self.shortcut(place.as_ref(), lookup) {
            return Ok(end);
        }
        let mut place = place.map_or_else(root, Ok)?;
        let (mut ahead, mut links) = (names_in_reverse(&lookup.path), 0);
        let mut at = identity(&fs::fstat(&place)?);
        while let Some(name) = ahead.pop() {
            let store_path = || StorePath::from_base_name(str::from_utf8(&name).ok()?).ok();
            let (store_path, below) =
                ((at == self.store_identity).then(store_path).flatten(), || {
                    ahead.iter().rev().cloned().collect()
                });
            if at == self.store_identity && name == GUARD_DIR.as_bytes() {
                return Ok(End::Reached(Reached::Guard(below())));
            } else if name == b".." && at == identity(&fs::fstat(root()?)?) {
                continue;
            }
            let mut next = match (
                fs::openat(&place, &name, PLACE | OFlags::NOFOLLOW, Mode::empty()),
                store_path,
            ) {
                (Err(Errno::NOENT), Some(path)) => {
                    return Ok(End::Reached(Reached::Missing(path, below(), lookup.is_run)));
                }
                (next, path) => next.inspect(|_| {
                    path.iter().zip(&self.visit).for_each(|(path, visit)| visit(path))
                })?,
            };
            let stat = fs::fstat(&next)?;
            if FileType::from_raw_mode(stat.st_mode) != FileType::Symlink
                || (ahead.is_empty() && !lookup.follows_last)
            {
                (place, at) = (next, identity(&stat));
                continue;
            }
            links += 1;
            next = match &name[..] {
                _ if links > MAX_LINKS => return Ok(End::Nowhere),
                _ if fs::fstatfs(&next)?.f_type != fs::PROC_SUPER_MAGIC => {
                    let target = fs::readlinkat(&next, "", Vec::new())?.into_bytes();
                    ahead.extend(names_in_reverse(&target));
                    if target.starts_with(b"/") { root()? } else { continue }
                }
                b"self" | b"thread-self" => of_caller("")?,
                // The text of such a link need not be a path, but the kernel knows where it leads.
                _ => fs::openat(&place, &name, PLACE, Mode::empty())?,
            };
            (at, place) = (identity(&fs::fstat(&next)?), next);
        }
        Ok(End::Found(place))
    }

    /// Settles most lookups with one system call, where a walk takes three for each name. With no
    /// `start`, the path is absolute, and means the same here as to the caller.
    fn shortcut(&self, start: Option<&OwnedFd>, lookup: &Lookup) -> Option<End> {
        let Lookup { path, .. } = lookup;
        let names = || path.split(|&byte| byte == b'/');
        if self.visit.is_some()
            || path.is_empty()
            || names().any(|name| name == GUARD_DIR.as_bytes())
        {
            return None;
        }
        let missing =
            names().enumerate().find_map(|(depth, name)| Some((depth, self.missing(name)?)));
        let is_in_store =
            start.is_none() && names().take(3).eq(STORE_DIR.as_bytes().split(|&byte| byte == b'/'));
        if let Some((3, missing)) = missing.clone().filter(|_| is_in_store) {
            let below = names_in_reverse(path).into_iter().rev().skip(3).collect();
            return Some(End::Reached(Reached::Missing(missing, below, lookup.is_run)));
        }
        let flags = if lookup.follows_last { PLACE } else { PLACE | OFlags::NOFOLLOW };
        let is_at_root = path.starts_with(b"/") || lookup.is_start_the_root;
        let scope = if is_at_root { ResolveFlags::IN_ROOT } else { ResolveFlags::empty() };
        let open = |rule| {
            fs::openat2(start.unwrap_or(&self.root), path, flags, Mode::empty(), scope | rule)
        };
        // If the kernel gets to the end, every store path on the way is there.
        match open(ResolveFlags::NO_SYMLINKS) {
            Ok(file) => Some(End::Found(file)),
            // With no link on the way, what is absent is one of the path's own names.
            Err(Errno::NOENT) if missing.is_none() => Some(End::Nowhere),
            // Links in /proc would be followed for this process, and not for the caller.
            Err(Errno::LOOP) => open(ResolveFlags::NO_MAGICLINKS).ok().map(End::Found),
            Err(_) => None,
        }
    }

    /// The store path of this name, if it is one and is not there.
    fn missing(&self, name: &[u8]) -> Option<StorePath> {
        if name.get(HASH_LEN) != Some(&b'-') || self.present.read().contains(name) {
            return None;
        }
        let path = StorePath::from_base_name(str::from_utf8(name).ok()?).ok()?;
        if self.store.has(&path) {
            self.present.write().insert(name.into());
            return None;
        }
        Some(path)
    }
}

fn identity(stat: &Stat) -> (u64, u64) {
    (stat.st_dev, stat.st_ino)
}

/// A slash at the end makes the kernel follow a link there, as a further name would.
fn names_in_reverse(path: &[u8]) -> Vec<Vec<u8>> {
    let names = path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
    path.ends_with(b"/").then_some(&b"."[..]).into_iter().chain(names).map(Vec::from).collect()
}

/// The program on a script's `#!` line, or a program's loader.
fn interpreter_of(place: &OwnedFd) -> Option<String> {
    if FileType::from_raw_mode(fs::fstat(place).ok()?.st_mode) != FileType::RegularFile {
        return None;
    }
    let file = File::open(format!("/proc/self/fd/{}", place.as_raw_fd())).ok()?;
    let needs = Needs::of(|offset, len| {
        let mut bytes = vec![0; len as usize];
        let len = file.read_at(&mut bytes, offset).ok()?;
        bytes.truncate(len);
        Some(bytes)
    });
    needs?.interpreter
}
