//! Requests and replies. What is in memory is answered on the spot; all else goes to tokio.
//!
//! Everything is cached for ever, and what needs no answer gets ENOSYS, after which the kernel
//! stops asking. That is why a warm file costs no upcall. fuser's defaults give most of those.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{
    Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus,
    ReplyEntry, ReplyIoctl, ReplyOpen, ReplyStatfs, Request,
};
use narfs_cache::{Question, Shape};
use narfs_nar::NodeKind;
use narfs_sys::{REQUEST_IOCTL, STATUS_IOCTL};
use narfs_types::StorePath;
use rustix::event::{PollFd, PollFlags, Timespec};
use tokio::runtime::Handle;

use super::attributes::{BLOCK_SIZE, FOR_EVER};
use super::control::{self, StatusPages};
use super::guard::{GUARD_DIR, GUARD_INODE};
use super::interrupts::Caller;
use super::readdir::{list_directory, list_root};
use super::reading::Read;
use super::waits::file_name;
use super::{InodeTree, OpenNode, ROOT};

const NAME_MAX: usize = 255;
/// Reads that wait for the network each take a place, and must not crowd out the others.
const MAX_BACKGROUND: u16 = 1024;
/// How long to watch for the next request before going to sleep. In a virtual machine, the caller
/// can take a good part of this just to wake.
const SPIN: Duration = Duration::from_micros(300);

pub struct Callbacks {
    tree: Arc<InodeTree>,
    runtime: Handle,
    /// `None` on one processor, where spinning would only keep the caller from running.
    spin_on: Option<OwnedFd>,
    kernel: InitFlags,
    status_pages: Arc<StatusPages>,
}

impl Callbacks {
    pub fn new(tree: Arc<InodeTree>, device: OwnedFd) -> Self {
        let has_spare_processor =
            std::thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        let spin_on = has_spare_processor.then_some(device);
        Self {
            tree,
            runtime: Handle::current(),
            spin_on,
            kernel: InitFlags::empty(),
            status_pages: Arc::default(),
        }
    }

    /// Requests come in runs, and waking a sleeping thread costs several times an answer.
    fn spin_for_next_request(&self) {
        let Some(device) = &self.spin_on else { return };
        let (start, at_once) = (Instant::now(), Timespec::default());
        while rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&at_once))
            == Ok(0)
            && start.elapsed() < SPIN
        {
            std::thread::yield_now();
        }
    }

    /// Calls `answer` with the inode's node: at once if what is open of its path answers the
    /// question, else after a fetch.
    fn at(
        &self,
        request: &Request,
        inode: INodeNo,
        question: Question,
        answer: impl FnOnce(&Arc<InodeTree>, Result<OpenNode, Errno>) + Send + 'static,
    ) {
        let Some((slot, number)) = self.tree.slots.locate(inode.0) else {
            return answer(&self.tree, Err(Errno::ESTALE));
        };
        self.tree.hold(&slot);
        if let Some(open) = self.tree.peek(&slot, number, &question) {
            answer(&self.tree, Ok(open));
            return self.spin_for_next_request();
        }
        let (tree, caller) = (self.tree.clone(), Caller(request.pid()));
        self.runtime.spawn(async move {
            let wait = tree.begin_wait(Some(&slot.build.path));
            let open = caller.waits_for(tree.open(slot.clone(), number, &question)).await;
            let name = if let Question::Name(name) = &question { Some(&**name) } else { None };
            let file = |open: &OpenNode| file_name(open.index(), number, name);
            wait.end(caller, || open.as_ref().map(file).unwrap_or_default());
            answer(&tree, open)
        });
    }

    /// Neither a name that is absent here nor one that is present may be cached for long.
    fn lookup_in_guard(&self, request: &Request, name: &OsStr, reply: ReplyEntry) {
        if !self.tree.is_guard_armed() {
            return reply.error(Errno::ENOENT);
        }
        let (tree, caller, name) = (self.tree.clone(), Caller(request.pid()), name.to_owned());
        self.runtime.spawn_blocking(move || match tree.look_up_in_guard(caller, name.as_bytes()) {
            Ok(attributes) => reply.entry(&Duration::from_secs(1), &attributes, Generation(0)),
            Err(errno) => reply.error(errno),
        });
    }

    /// An absent name gets an error and no cached entry, since the path may appear at any time.
    fn lookup_in_root(&self, request: &Request, name: &OsStr, reply: ReplyEntry) {
        let Some(Ok(path)) = name.to_str().map(StorePath::from_base_name) else {
            return reply.error(Errno::ENOENT);
        };
        let (tree, caller) = (self.tree.clone(), Caller(request.pid()));
        if let Some(attributes) = tree.enter_now(&path) {
            reply_entry(reply, Ok(attributes));
            return self.spin_for_next_request();
        }
        self.runtime.spawn_blocking(move || {
            if let Some(found) = tree.enter_stored(&path) {
                return reply_entry(reply, found);
            }
            tree.expect_search(caller, &path);
            tokio::spawn(async move {
                let wait = tree.begin_wait(Some(&path));
                let found = caller.waits_for_lookup(tree.enter(path.clone())).await;
                wait.end(caller, || "/".into());
                reply_entry(reply, found)
            });
        });
    }
}

impl Filesystem for Callbacks {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel = config.capabilities();
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_ALLOW_IDMAP
            | InitFlags::FUSE_MAX_PAGES;
        let accepted = config.add_capabilities(wanted & self.kernel).is_ok()
            && config.set_max_background(MAX_BACKGROUND).is_ok()
            && self
                .kernel
                .contains(InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_NO_OPEN_SUPPORT);
        accepted.then_some(()).ok_or_else(|| io::Error::other("this kernel's FUSE is too old"))
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name.len() > NAME_MAX {
            return reply.error(Errno::ENAMETOOLONG);
        } else if parent.0 == ROOT && name == GUARD_DIR {
            return reply_entry(reply, self.tree.guard_attributes(GUARD_INODE));
        } else if parent.0 == ROOT {
            return self.lookup_in_root(request, name, reply);
        } else if parent.0 == GUARD_INODE {
            return self.lookup_in_guard(request, name, reply);
        }
        let name: Arc<[u8]> = name.as_bytes().into();
        self.at(request, parent, Question::Name(name.clone()), move |tree, open| {
            let found = open.and_then(|open| {
                match open.index().find(open.number, &name) {
                    Some(number) => tree.attributes_at(&open, number),
                    // Inode 0 lets the kernel remember that the name is absent.
                    None => Ok(tree.attributes(0, Shape::File(0))),
                }
            });
            reply_entry(reply, found);
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.tree.forget(inode.0, lookups);
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.tree.slots.locate(inode.0) {
            None if inode.0 == ROOT => reply.attr(&FOR_EVER, &self.tree.root_attributes()),
            None if inode.0 >= GUARD_INODE => match self.tree.guard_attributes(inode.0) {
                Ok(attributes) => reply.attr(&FOR_EVER, &attributes),
                Err(errno) => reply.error(errno),
            },
            Some((slot, 0)) if !slot.is_refuted() => {
                reply.attr(&FOR_EVER, &self.tree.attributes(inode.0, slot.build.root))
            }
            _ => self.at(request, inode, Question::Attributes, |tree, open| {
                match open.and_then(|open| tree.attributes_at(&open, open.number)) {
                    Ok(attributes) => reply.attr(&FOR_EVER, &attributes),
                    Err(errno) => reply.error(errno),
                }
            }),
        }
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        self.at(request, inode, Question::Target, |tree, open| {
            match open
                .as_ref()
                .map_err(|errno| *errno)
                .and_then(|open| Ok(open.node(open.number)?.kind))
            {
                Ok(NodeKind::Symlink(target)) => {
                    tree.cache.note_name(str::from_utf8(target).unwrap_or_default());
                    reply.data(target)
                }
                Ok(_) => reply.error(Errno::EINVAL),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.kernel.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty());
        }
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if inode.0 > GUARD_INODE {
            return match self.tree.guard.program(inode.0) {
                Ok(text) => {
                    let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
                    reply.data(&rest[..rest.len().min(size as usize)])
                }
                Err(errno) => reply.error(errno),
            };
        }
        let (runtime, caller) = (self.runtime.clone(), Caller(request.pid()));
        self.at(request, inode, Question::Contents, move |tree, open| {
            match open.and_then(|open| Read::new(open, offset, size)) {
                Ok(read) => read.answer(tree, &runtime, caller, reply),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        if inode.0 == ROOT {
            let tree = self.tree.clone();
            return drop(self.runtime.spawn_blocking(move || list_root(&tree, offset, reply)));
        } else if inode.0 == GUARD_INODE {
            return reply.ok();
        }
        self.at(request, inode, Question::Entries, move |tree, open| {
            match open.and_then(|open| list_directory(tree, &open, offset, &mut reply)) {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let tree = self.tree.clone();
        self.runtime.spawn_blocking(move || {
            let (status, block) = (tree.cache.status(), u64::from(BLOCK_SIZE));
            let total = status.cache_limit.max(status.cache_bytes) / block;
            let free = total - status.cache_bytes / block;
            reply.statfs(
                total,
                free,
                free,
                tree.slots.inode_count(),
                0,
                BLOCK_SIZE,
                NAME_MAX as u32,
                BLOCK_SIZE,
            );
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let (tree, caller) = (self.tree.clone(), Caller(request.pid()));
        match (inode.0, command, input) {
            (ROOT, STATUS_IOCTL, &[page, ..]) => {
                let pages = self.status_pages.clone();
                self.runtime.spawn_blocking(move || {
                    control::send_status(&tree, &pages, caller.0, page, reply)
                });
            }
            (ROOT, REQUEST_IOCTL, _) => {
                self.runtime.spawn(control::answer_request(tree, caller, input.to_vec(), reply));
            }
            _ => {
                // `isatty`, `lsattr` and overlayfs take this as a plain no.
                reply.error(Errno::ENOTTY);
                self.spin_for_next_request();
            }
        }
    }
}

fn reply_entry(reply: ReplyEntry, found: Result<FileAttr, Errno>) {
    match found {
        Ok(attributes) => reply.entry(&FOR_EVER, &attributes, Generation(0)),
        Err(errno) => reply.error(errno),
    }
}
