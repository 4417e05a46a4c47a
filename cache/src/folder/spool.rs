use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use narfs_store_client::NarFile;

use super::LocalStore;
use crate::disk::with_room;

/// A file with no name, which counts against the cache's bound for as long as it lives.
pub struct Spool {
    local: Arc<LocalStore>,
    file: File,
    size: u64,
    /// False if the folder is read-only, and the file lies elsewhere.
    is_in_folder: bool,
}

impl LocalStore {
    /// A file with no name in the folder.
    pub fn scratch_file(&self) -> io::Result<File> {
        let (folder, make_room) = (self.folder(), || self.make_room());
        let create = || with_room(&make_room, || tempfile::tempfile_in(folder.dir().join("tmp")));
        create().or_else(|error| folder.restore_after(error).and_then(|()| create()))
    }
}

impl Spool {
    pub(crate) fn new(local: Arc<LocalStore>) -> io::Result<Self> {
        let in_folder = local.scratch_file();
        let is_in_folder = in_folder.is_ok();
        Ok(Self {
            local,
            file: in_folder.or_else(|_| tempfile::tempfile())?,
            size: 0,
            is_in_folder,
        })
    }

    /// Adds bytes at the end. Entries are evicted if the bound or the disk asks for it. Blocks.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (local, offset, len) = (&self.local, self.size, bytes.len() as u64);
        self.size += len;
        if !self.is_in_folder {
            return self.file.write_all_at(bytes, offset);
        }
        local.bound.spooled.fetch_add(len, Ordering::Relaxed);
        local.enforce_bound(local.folder().usage()?, None)?;
        with_room(&|| local.make_room(), || self.file.write_all_at(bytes, offset))
    }

    /// The bytes that it holds.
    pub fn size(&self) -> u64 {
        self.size
    }
}

impl NarFile for Spool {
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; self.size.saturating_sub(offset).min(len as u64) as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes.into())
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if self.is_in_folder {
            self.local.bound.spooled.fetch_sub(self.size, Ordering::Relaxed);
        }
    }
}
