//! What the kernel does between a system call and the inode tree. It caches no name, and so asks
//! the tree more than a real one does.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use narfs_cache::Question;
use narfs_fs::internal::{Errno, FileAttr, InodeTree, OpenNode, Read, TreeOptions};
use narfs_prefetch::Job;
use narfs_types::StorePath;
use parking_lot::Mutex;

/// A reply has room for this many entries of a directory.
const ENTRIES_IN_A_REPLY: usize = 3;

pub struct Mount {
    tree: Arc<InodeTree>,
    job: Job,
    slots: File,
    /// How often each inode in the root has been looked up.
    lookups: Mutex<BTreeMap<u64, u64>>,
}

impl Mount {
    pub fn new(job: Job, slots: File) -> Self {
        let tree = InodeTree::new(job.clone(), slots.try_clone().unwrap(), TreeOptions::default());
        Self { tree: tree.unwrap().into(), job, slots, lookups: Mutex::default() }
    }

    pub fn job(&self) -> &Job {
        &self.job
    }

    /// The inodes that the kernel knows keep their meaning.
    pub fn replace_worker(&mut self) {
        self.tree = Self::new(self.job.clone(), self.slots.try_clone().unwrap()).tree;
    }

    pub fn forget_all(&self) {
        for (inode, lookups) in std::mem::take(&mut *self.lookups.lock()) {
            self.tree.forget(inode, lookups);
        }
    }

    /// Walks to a place. After ESTALE the kernel walks once more.
    pub async fn stat(&self, path: &StorePath, place: &str) -> Result<FileAttr, Errno> {
        match self.walk(path, place).await {
            Err(Errno::ESTALE) => self.walk(path, place).await,
            found => found,
        }
    }

    async fn walk(&self, path: &StorePath, place: &str) -> Result<FileAttr, Errno> {
        let mut found =
            match self.tree.enter_now(path).map(Ok).or_else(|| self.tree.enter_stored(path)) {
                Some(found) => found?,
                None => self.tree.enter(path.clone()).await?,
            };
        *self.lookups.lock().entry(found.ino.0).or_default() += 1;
        for name in place.split_terminator('/').map(str::as_bytes) {
            let open = self.open(found.ino.0, Question::Name(name.into())).await?;
            found = self.tree.child(&open, name)?.ok_or(Errno::ENOENT)?;
        }
        Ok(found)
    }

    async fn open(&self, inode: u64, question: Question) -> Result<OpenNode, Errno> {
        match self.tree.open_now(inode, &question)? {
            Some(open) => Ok(open),
            None => self.tree.open(inode, &question).await,
        }
    }

    pub async fn read_link(&self, inode: u64) -> Result<Vec<u8>, Errno> {
        Ok(self.open(inode, Question::Target).await?.target()?.to_vec())
    }

    /// The names in a directory, with `.` and `..`.
    pub async fn read_dir(&self, inode: u64) -> Result<Vec<String>, Errno> {
        let (mut names, mut offset) = (Vec::new(), 0);
        loop {
            let (open, before) = (self.open(inode, Question::Entries).await?, names.len());
            self.tree.list(&open, offset, |entry| {
                let is_full = names.len() == before + ENTRIES_IN_A_REPLY;
                if !is_full {
                    names.push(String::from_utf8_lossy(entry.name).into_owned());
                    offset = entry.next_offset;
                }
                is_full
            })?;
            if names.len() == before {
                return Ok(names);
            }
        }
    }

    /// Read-ahead that is declined is followed by a plain read.
    pub async fn read(
        &self,
        inode: u64,
        bytes: Range<u64>,
        is_exec: bool,
    ) -> Result<Vec<u8>, Errno> {
        let read = Read { inode, is_read_ahead: bytes.end - bytes.start > 4096, bytes, is_exec };
        match self.read_once(&read).await {
            Err(Errno::EAGAIN) => self.read_once(&Read { is_read_ahead: false, ..read }).await,
            answer => answer,
        }
    }

    async fn read_once(&self, read: &Read) -> Result<Vec<u8>, Errno> {
        for may_block in [false, true] {
            let mut answer = Vec::new();
            if self.tree.read_at_hand(read, may_block, |bytes| answer = bytes.to_vec())? {
                return Ok(answer);
            }
        }
        Ok(self.tree.read(read).await?.0.to_vec())
    }
}
