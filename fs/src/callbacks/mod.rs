//! Requests and replies. What is in memory is answered on the spot; all else goes to tokio.
//!
//! Everything is cached for ever, and what needs no answer gets ENOSYS, after which the kernel
//! stops asking. That is why a warm file costs no upcall. fuser's defaults give most of those.

mod clients;
mod control;
mod guard;
mod interrupts;
mod notifier;
mod search_path;
mod waits;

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
use narfs_cache::Question;
use narfs_sys::{REQUEST_IOCTL, STATUS_IOCTL};
use narfs_types::StorePath;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::OFlags;

use crate::GUARD_DIR;
use crate::tree::attributes::{self, BLOCK_SIZE, FOR_EVER};
use crate::tree::guard::{GuardNode, OF_THE_CALLER};
use crate::tree::{DirectoryEntry, InodeTree, OpenNode, ROOT, Read};
use clients::Call;
pub use clients::{Client, ClientFinder, Clients};
use control::StatusPages;
use search_path::report_search;
use waits::Wait;

/// The kernel's `__FMODE_EXEC`, which stays among the flags of a file that it has opened to run.
const OPENED_TO_RUN: i32 = 0x20;
const NAME_MAX: usize = 255;
/// Reads that wait for the network each take a place, and must not crowd out the others.
const MAX_BACKGROUND: u16 = 1024;
/// How long to watch for the next request before going to sleep. In a virtual machine, the caller
/// can take a good part of this just to wake.
const SPIN: Duration = Duration::from_micros(300);

pub struct Callbacks {
    clients: Clients,
    /// The default client's. It serves where nothing is fetched or guessed.
    tree: Arc<InodeTree>,
    status: Arc<StatusPages>,
    /// `None` on one processor, where spinning would only keep the caller from running.
    spin_on: Option<OwnedFd>,
    kernel: InitFlags,
    lists_paths: bool,
}

impl Callbacks {
    pub fn new(
        clients: Clients,
        status: Box<dyn Fn() -> Vec<u8> + Send + Sync>,
        device: OwnedFd,
        lists_paths: bool,
    ) -> Self {
        let has_spare_processor =
            std::thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        Self {
            tree: clients.tree.clone(),
            clients,
            status: StatusPages::new(status).into(),
            spin_on: has_spare_processor.then_some(device),
            kernel: InitFlags::empty(),
            lists_paths,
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
        answer: impl FnOnce(&InodeTree, Result<OpenNode, Errno>) + Send + 'static,
    ) {
        if let Some(open) = self.tree.open_now(inode.0, &question).transpose() {
            answer(&self.tree, open);
            return self.spin_for_next_request();
        }
        self.clients.call(request).spawn(async move |call| {
            let wait = Wait::begin(&call, call.tree.path_of(inode.0));
            let open = call.tree.open(inode.0, &question);
            let open = match question {
                // The kernel asks for attributes during a read too.
                Question::Attributes => call.caller.waits_for(open).await,
                _ => call.caller.waits_for_lookup(open).await,
            };
            let name = if let Question::Name(name) = &question { Some(&**name) } else { None };
            wait.end(open.as_ref().ok(), name);
            answer(&call.tree, open)
        });
    }

    /// An absent name gets an error and no cached entry, since the path may appear at any time.
    fn lookup_in_root(&self, request: &Request, name: &OsStr, reply: ReplyEntry) {
        let Some(Ok(path)) = name.to_str().map(StorePath::from_base_name) else {
            return reply.error(Errno::ENOENT);
        };
        let call = self.clients.call(request);
        if let Some(attributes) = call.tree.enter_now(&path) {
            reply_entry(reply, Ok(attributes));
            return self.spin_for_next_request();
        }
        call.spawn_blocking(move |call| {
            if let Some(found) = call.tree.enter_stored(&path) {
                return reply_entry(reply, found);
            }
            let searched = path.clone();
            call.clone().spawn(async move |call| {
                let wait = Wait::begin(&call, Some(path.clone()));
                let found = call.caller.waits_for_lookup(call.tree.enter(path)).await;
                wait.end(None, None);
                reply_entry(reply, found)
            });
            if call.tree.job.follows_searches() {
                report_search(&call.tree, call.caller, &searched);
            }
        });
    }

    fn read_file(&self, call: Call, read: Read, reply: ReplyData) {
        let Some(reply) = reply_at_hand(&call.tree, &read, false, reply) else {
            return self.spin_for_next_request();
        };
        call.spawn_blocking(move |call| {
            let Some(reply) = reply_at_hand(&call.tree, &read, true, reply) else { return };
            call.spawn(async move |call| {
                let wait = Wait::begin(&call, call.tree.path_of(read.inode));
                let answer = call.caller.waits_for(call.tree.read(&read)).await;
                wait.end(answer.as_ref().ok().map(|(_, open)| open), None);
                match answer {
                    Ok((bytes, _)) => reply.data(&bytes),
                    Err(errno) => reply.error(errno),
                }
            });
        });
        self.spin_for_next_request();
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
            return reply_entry(reply, self.tree.guard_attributes(GuardNode::Guard(OF_THE_CALLER)));
        } else if parent.0 == ROOT {
            return self.lookup_in_root(request, name, reply);
        } else if let Some(parent) = GuardNode::of(parent.0) {
            return self
                .clients
                .call(request)
                .spawn(|call| guard::look_up(call, parent, name.into(), reply));
        }
        let name: Arc<[u8]> = name.as_bytes().into();
        self.at(request, parent, Question::Name(name.clone()), move |tree, open| {
            let found = open.and_then(|open| tree.child(&open, &name));
            reply_entry(reply, found.map(|found| found.unwrap_or_else(attributes::of_absent_name)));
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.tree.forget(inode.0, lookups);
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let answer = |found: Result<FileAttr, Errno>| match found {
            Ok(attributes) => reply.attr(&FOR_EVER, &attributes),
            Err(errno) => reply.error(errno),
        };
        match (self.tree.attributes_now(inode.0), GuardNode::of(inode.0)) {
            (Some(attributes), _) => answer(Ok(attributes)),
            (None, Some(node)) => answer(self.tree.guard_attributes(node)),
            (None, None) => self.at(request, inode, Question::Attributes, move |tree, open| {
                answer(open.and_then(|open| tree.attributes_of(&open, inode.0)))
            }),
        }
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        self.at(request, inode, Question::Target, |_, open| {
            match open.as_ref().map_err(|errno| *errno).and_then(OpenNode::target) {
                Ok(target) => reply.data(target),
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
        OpenFlags(flags): OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if let Some(node) = GuardNode::of(inode.0) {
            return match self.tree.guards.text(node) {
                Ok(text) => {
                    let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
                    reply.data(&rest[..rest.len().min(size as usize)])
                }
                Err(errno) => reply.error(errno),
            };
        }
        let is_direct = flags as u32 & OFlags::DIRECT.bits() != 0;
        let read = Read {
            inode: inode.0,
            bytes: offset..offset.saturating_add(size.into()),
            is_exec: flags & OPENED_TO_RUN != 0,
            // The page cache asks for several pages at once only when it reads ahead.
            is_read_ahead: !is_direct && size as usize > rustix::param::page_size(),
        };
        self.read_file(self.clients.call(request), read, reply);
    }

    fn readdirplus(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        if inode.0 == ROOT && self.lists_paths {
            let tree = self.tree.clone();
            self.clients.runtime.spawn_blocking(move || {
                let listed = tree.list_root(offset, |entry| add_entry(&mut reply, entry));
                reply_listing(reply, listed);
                tree.recheck_root();
            });
        } else if inode.0 == ROOT || GuardNode::of(inode.0).is_some() {
            reply.ok();
        } else {
            self.at(request, inode, Question::Entries, move |tree, open| {
                let listed =
                    open.and_then(|it| tree.list(&it, offset, |it| add_entry(&mut reply, it)));
                reply_listing(reply, listed);
            });
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let tree = self.tree.clone();
        self.clients.runtime.spawn_blocking(move || {
            let (status, block) = (tree.cache().status(), u64::from(BLOCK_SIZE));
            let total = status.cache_limit.max(status.cache_bytes) / block;
            let free = total - status.cache_bytes / block;
            reply.statfs(
                total,
                free,
                free,
                tree.inode_count(),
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
        match (inode.0, command, input) {
            (ROOT, STATUS_IOCTL, &[page, ..]) => {
                let (status, reader) = (self.status.clone(), request.pid());
                self.clients.runtime.spawn_blocking(move || status.send(reader, page, reply));
            }
            (ROOT, REQUEST_IOCTL, _) => {
                self.clients
                    .call(request)
                    .spawn(|call| control::answer_request(call, input.to_vec(), reply));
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

/// Gives the reply back if the bytes are not at hand.
fn reply_at_hand(
    tree: &InodeTree,
    read: &Read,
    may_block: bool,
    reply: ReplyData,
) -> Option<ReplyData> {
    let mut reply = Some(reply);
    let answer = |bytes: &[u8]| _ = reply.take().map(|reply| reply.data(bytes));
    if let Err(errno) = tree.read_at_hand(read, may_block, answer) {
        reply.take()?.error(errno);
    }
    reply
}

/// Says whether the reply is full.
fn add_entry(reply: &mut ReplyDirectoryPlus, entry: DirectoryEntry<'_>) -> bool {
    let DirectoryEntry { name, attributes, next_offset, is_lasting } = entry;
    let lifetime = if is_lasting { FOR_EVER } else { Duration::ZERO };
    reply.add(
        attributes.ino,
        next_offset,
        OsStr::from_bytes(name),
        &lifetime,
        &attributes,
        Generation(0),
    )
}

fn reply_listing(reply: ReplyDirectoryPlus, listed: Result<(), Errno>) {
    match listed {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}
