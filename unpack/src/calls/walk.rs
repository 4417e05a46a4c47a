//! Following a path as the kernel will for its caller, to the first store path that is not there.
//!
//! The walk goes by descriptors, from the caller's own root or folder, and knows the store by its
//! inode. So it holds under `chroot` and in other mount namespaces too.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use narfs_cache::Needs;
use narfs_guard::GUARD_DIR;
use narfs_types::StorePath;
use rustix::fs::{self, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;

/// The kernel follows no more links, and no more `#!` lines and loaders.
const MAX_LINKS: usize = 40;
const MAX_INTERPRETERS: usize = 6;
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
    store: (u64, u64),
    visit: Option<Visit>,
}

enum End {
    Found(OwnedFd),
    /// The call is going to fail, whatever narfs does.
    Nowhere,
    Reached(Reached),
}

impl Walker {
    pub fn new(store: BorrowedFd<'_>, visit: Option<Visit>) -> io::Result<Self> {
        Ok(Self { store: identity(&fs::fstat(store)?), visit })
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
        let mut place = if is_absolute { root() } else { start() }?;
        if let Some(end) = self.shortcut(&place, lookup, is_absolute || lookup.is_start_the_root) {
            return Ok(end);
        }
        let (mut ahead, mut links) = (names_in_reverse(&lookup.path), 0);
        let mut at = identity(&fs::fstat(&place)?);
        while let Some(name) = ahead.pop() {
            let store_path = || StorePath::from_base_name(str::from_utf8(&name).ok()?).ok();
            let (store_path, below) = ((at == self.store).then(store_path).flatten(), || {
                ahead.iter().rev().cloned().collect()
            });
            if at == self.store && name == GUARD_DIR.as_bytes() {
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

    /// Lets the kernel walk. If that gets anywhere, every store path on the way is there.
    fn shortcut(&self, start: &OwnedFd, lookup: &Lookup, is_at_root: bool) -> Option<End> {
        let mentions = |text: &[u8]| lookup.path.windows(text.len()).any(|it| it == text);
        if self.visit.is_some() || lookup.path.is_empty() || mentions(GUARD_DIR.as_bytes()) {
            return None;
        }
        let flags = if lookup.follows_last { PLACE } else { PLACE | OFlags::NOFOLLOW };
        let scope = if is_at_root { ResolveFlags::IN_ROOT } else { ResolveFlags::empty() };
        // Links in /proc would be followed for this process, and not for the caller.
        fs::openat2(start, &lookup.path, flags, Mode::empty(), scope | ResolveFlags::NO_MAGICLINKS)
            .ok()
            .map(End::Found)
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
    let file = File::open(format!("/proc/self/fd/{}", place.as_fd().as_raw_fd())).ok()?;
    let needs = Needs::of(|offset, len| {
        let mut bytes = vec![0; len as usize];
        let len = file.read_at(&mut bytes, offset).ok()?;
        bytes.truncate(len);
        Some(bytes)
    });
    needs?.interpreter
}
