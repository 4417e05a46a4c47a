//! Keeping account of which program waits for which file.

use std::time::Instant;

use narfs_types::StorePath;

use super::clients::Call;
use crate::tree::OpenNode;

/// A program's wait, which must be dropped before the program gets its answer.
pub struct Wait<'a> {
    call: &'a Call,
    path: Option<StorePath>,
    start: Instant,
}

impl<'a> Wait<'a> {
    pub fn begin(call: &'a Call, path: Option<StorePath>) -> Self {
        call.client.wait_observer.iter().for_each(|observer| observer.begin(path.as_ref()));
        Self { call, path, start: Instant::now() }
    }

    /// Ends the wait for a node, or for `name` below it. With no node it was for the path.
    pub fn end(self, open: Option<&OpenNode>, name: Option<&[u8]>) {
        let file = || {
            let mut file = open.map(|open| open.index().path_of(open.number)).unwrap_or_default();
            if name.is_some() || file.is_empty() {
                file.extend([b"/", name.unwrap_or_default()].concat());
            }
            String::from_utf8_lossy(&file).replace(char::is_control, " ")
        };
        if let Some(path) = &self.path {
            self.call
                .tree
                .cache()
                .note_wait(path, self.start.elapsed(), || (self.call.caller.program(), file()));
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.call.client.wait_observer.iter().for_each(|observer| observer.end(self.path.as_ref()));
    }
}
