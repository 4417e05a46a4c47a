use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, Notifier};

use crate::tree::{Kernel, ROOT};

impl Kernel for Notifier {
    fn drop_entries(&self, entries: Vec<(u64, Vec<u8>)>) {
        let notifier = self.clone();
        // This needs each directory's lock, which the very lookup that we are answering may hold.
        tokio::task::spawn_blocking(move || {
            for (directory, name) in entries {
                // The kernel may not have the entry.
                let _ = notifier.inval_entry(INodeNo(directory), OsStr::from_bytes(&name));
            }
        });
    }

    /// Unlike `inval_entry`, this does not take the root's lock, which a waiting lookup holds.
    fn drop_root_listing(&self) {
        if let Err(error) = self.inval_inode(INodeNo(ROOT), 0, 0) {
            tracing::debug!("cannot drop the kernel's listing of the root: {error}");
        }
    }
}
