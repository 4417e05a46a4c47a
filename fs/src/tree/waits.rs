//! Keeping account of which program waits for which file.

use std::time::Instant;

use narfs_nar::Index;
use narfs_types::StorePath;

use super::InodeTree;
use super::interrupts::Caller;

/// A program's wait, which must be dropped before the program gets its answer.
pub struct Wait<'a> {
    tree: &'a InodeTree,
    path: Option<&'a StorePath>,
    start: Instant,
}

impl InodeTree {
    pub(super) fn begin_wait<'a>(&'a self, path: Option<&'a StorePath>) -> Wait<'a> {
        self.options.wait_observer.iter().for_each(|observer| observer.begin(path));
        Wait { tree: self, path, start: Instant::now() }
    }
}

impl Wait<'_> {
    /// Ends the wait of `caller` for the file, within the path, that `file` names.
    pub fn end(self, caller: Caller, file: impl FnOnce() -> String) {
        if let Some(path) = self.path {
            self.tree.cache.note_wait(path, self.start.elapsed(), || (caller.program(), file()));
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.tree.options.wait_observer.iter().for_each(|observer| observer.end(self.path));
    }
}

/// The place of a node in its tree, with `name` below it, as text that is safe to show.
pub fn file_name(index: &Index, number: u32, name: Option<&[u8]>) -> String {
    let mut path = index.path_of(number);
    if name.is_some() || path.is_empty() {
        path.extend([b"/", name.unwrap_or_default()].concat());
    }
    String::from_utf8_lossy(&path).replace(char::is_control, " ")
}
