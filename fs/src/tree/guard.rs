//! The guards of jobs, as folders of the mount. [`narfs_guard`] says what they are for.
//!
//! ```text
//! .narfs-guard/ID/NAME            the stand-in, unless every package surely lacks the name
//! .narfs-guard/ID/.answers/NAME   what the stand-in reads
//! ```
//!
//! An inode's number holds its kind and its guard, and so means the same to the next worker.

use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use fuser::{Errno, FileAttr};
use lru::LruCache;
use narfs_cache::Shape;
use narfs_guard::{
    Found, GUARD_SCRIPT, Packages, RunStandIns, SearchPath, SearchPathId, SearchPaths,
};
use parking_lot::Mutex;

use super::InodeTree;

/// No slot ever gets numbers this high.
const FIRST_INODE: u64 = 1 << 62;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// `.narfs-guard` itself is the guard that earlier versions put on PATH. It stands for the PATH
/// that its caller was started with.
pub const OF_THE_CALLER: SearchPathId = SearchPathId(0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GuardNode {
    Guard(SearchPathId),
    Answers(SearchPathId),
    StandIn,
    /// It goes by the id of its text.
    Answer(SearchPathId),
}

impl GuardNode {
    pub fn of(inode: u64) -> Option<Self> {
        let number = inode.checked_sub(FIRST_INODE)?;
        let id = SearchPathId(number % (1 << SearchPathId::BITS));
        let kinds = [Self::Guard(id), Self::Answers(id), Self::StandIn, Self::Answer(id)];
        kinds.get((number >> SearchPathId::BITS) as usize).copied()
    }

    fn inode(self) -> u64 {
        let (kind, SearchPathId(id)) = match self {
            Self::Guard(id) => (0, id),
            Self::Answers(id) => (1, id),
            Self::StandIn => (2, SearchPathId(0)),
            Self::Answer(id) => (3, id),
        };
        FIRST_INODE + (kind << SearchPathId::BITS) + id
    }
}

/// Losing any of this can fail a stand-in, but never lets a search go on.
pub struct Guards {
    pub search_paths: Arc<SearchPaths>,
    /// The latest answers, from their lookup to their reading.
    answers: Mutex<LruCache<SearchPathId, Arc<str>>>,
    pub were_run: RunStandIns,
}

impl Guards {
    pub fn new(search_paths: Arc<SearchPaths>) -> Self {
        let answers = LruCache::sparse(REMEMBERED).into();
        Self { search_paths, answers, were_run: RunStandIns::default() }
    }

    pub fn text(&self, node: GuardNode) -> Result<Arc<str>, Errno> {
        match node {
            GuardNode::StandIn => Ok(GUARD_SCRIPT.into()),
            GuardNode::Answer(id) => self.answers.lock().get(&id).cloned().ok_or(Errno::EIO),
            GuardNode::Guard(_) | GuardNode::Answers(_) => Err(Errno::EISDIR),
        }
    }

    pub fn add_answer(&self, text: String) -> GuardNode {
        let text_id = SearchPathId::of(text.as_bytes());
        self.answers.lock().put(text_id, text.into());
        GuardNode::Answer(text_id)
    }
}

impl InodeTree {
    pub(crate) fn guard_attributes(&self, node: GuardNode) -> Result<FileAttr, Errno> {
        let shape = match node {
            GuardNode::Guard(_) | GuardNode::Answers(_) => Shape::Directory(0),
            GuardNode::StandIn => Shape::Executable(self.guards.text(node)?.len() as u64),
            GuardNode::Answer(_) => Shape::File(self.guards.text(node)?.len() as u64),
        };
        Ok(self.attributes(node.inode(), shape))
    }

    pub(crate) async fn search(&self, search_path: Option<SearchPath>, name: &OsStr) -> Found {
        let layers = self.options.build_outputs.iter().chain(&self.options.overlaid_by);
        let packages = Packages { cache: self.cache().clone(), layers: layers.cloned().collect() };
        packages.find(search_path, name).await
    }
}
