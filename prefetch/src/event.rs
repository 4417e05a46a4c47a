use std::ops::Range;

use narfs_cache::View;
use narfs_types::StorePath;

/// What a job's programs have done.
#[derive(Debug, Clone)]
pub enum Event {
    /// The job can reach these paths, and so all that they refer to.
    Reached(Vec<StorePath>),
    /// A search for a command is going to look into these paths, in this order.
    Search(Vec<StorePath>),
    /// The job's first search is for this command.
    Command(String),
    /// A program waits, since the tree at hand may not tell it of this node.
    Waiting {
        /// That tree.
        view: View,
        /// The node.
        node: u32,
    },
    /// A program has begun to read a file.
    FirstRead {
        /// The file's path.
        view: View,
        /// The file.
        node: u32,
        /// Whether it is the kernel that reads, in order to run the file.
        is_exec: bool,
    },
    /// A program waits for bytes that the entry lacks.
    Miss {
        /// The entry.
        view: View,
        /// The file that is being read.
        node: u32,
        /// Where the bytes lie in the NAR.
        range: Range<u64>,
    },
}
