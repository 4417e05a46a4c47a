//! Keeping account of which program waits for which file.

use std::time::Instant;

use narfs_types::StorePath;

use super::Served;
use super::interrupts::Caller;
use crate::tree::OpenNode;

/// A program's wait, which must be dropped before the program gets its answer.
pub struct Wait<'a> {
    served: &'a Served,
    path: Option<StorePath>,
    start: Instant,
}

impl<'a> Wait<'a> {
    pub fn begin(served: &'a Served, path: Option<StorePath>) -> Self {
        served.wait_observer.iter().for_each(|observer| observer.begin(path.as_ref()));
        Self { served, path, start: Instant::now() }
    }

    /// Ends the wait of `caller` for a node, or for `name` below it. With no node it was for the path.
    pub fn end(self, caller: Caller, open: Option<&OpenNode>, name: Option<&[u8]>) {
        let file = || {
            let mut file = open.map(|open| open.index().path_of(open.number)).unwrap_or_default();
            if name.is_some() || file.is_empty() {
                file.extend([b"/", name.unwrap_or_default()].concat());
            }
            String::from_utf8_lossy(&file).replace(char::is_control, " ")
        };
        if let Some(path) = &self.path {
            self.served
                .tree
                .cache()
                .note_wait(path, self.start.elapsed(), || (caller.program(), file()));
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.served.wait_observer.iter().for_each(|observer| observer.end(self.path.as_ref()));
    }
}
