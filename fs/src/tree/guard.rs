//! A folder for PATH that keeps a search from going on to the host's programs after a failure.
//!
//! A shell takes any error in one folder of PATH as "not here". So the guard comes after the lazy
//! folders. It is empty until a fetch has failed. Then, for each name that those folders may hold,
//! it has a program that reports the failure.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, FileAttr};
use narfs_cache::{Question, Shape, View};
use narfs_nar::NodeKind;
use narfs_types::StorePath;
use parking_lot::Mutex;

use super::InodeTree;

/// The name of the guard in the root of a mount. The root does not list it.
pub const GUARD_DIR: &str = ".narfs-guard";
/// No slot ever gets numbers this high. The programs come after it.
pub const GUARD_INODE: u64 = 1 << 62;
/// A search takes far less time than this from its failure to the guard.
const ARMED_FOR: Duration = Duration::from_secs(600);
const KEPT_PROGRAMS: usize = 64;
/// The cause follows `exit`, where the shell reads it as data and never as code.
const SCRIPT: &str = r#"#!/bin/sh
{ read -r _; read -r _; read -r _; read -r cause; } <"$0"; printf 'narfs: cannot run %s: %s\n' "${0##*/}" "$cause" >&2
exit 126
"#;

#[derive(Default)]
pub struct Guard(Mutex<State>);

#[derive(Default)]
struct State {
    /// The latest failure, and the latest path that was absent.
    failure: Option<(Instant, String)>,
    absence: Option<(Instant, String)>,
    programs: VecDeque<(u64, Arc<str>)>,
}

impl Guard {
    pub fn note_failure(&self, cause: &impl ToString) {
        self.0.lock().failure = Some((Instant::now(), cause.to_string()));
    }

    pub fn note_absence(&self, cause: &impl ToString) {
        self.0.lock().absence = Some((Instant::now(), cause.to_string()));
    }

    /// Most absent paths are harmless, so one counts only where the search can be checked.
    fn cause(&self, counts_absence: bool) -> Option<String> {
        let state = self.0.lock();
        let causes = state.failure.iter().chain(state.absence.iter().filter(|_| counts_absence));
        let (_, cause) = causes.filter(|(at, _)| at.elapsed() < ARMED_FOR).max()?;
        Some(cause.replace(char::is_control, " "))
    }

    /// The inode and the text of the program that reports `cause`.
    fn program_for(&self, cause: &str) -> (u64, Arc<str>) {
        let (text, programs) = (format!("{SCRIPT}{cause}\n"), &mut self.0.lock().programs);
        // The number follows from the text, and so means the same to the next worker.
        let digest = narfs_types::NarHash::of(text.as_bytes()).0;
        let number = u64::from_le_bytes(std::array::from_fn(|i| digest[i])) >> 3;
        let program = (GUARD_INODE + 1 + number, Arc::from(text));
        if !programs.contains(&program) {
            programs.push_front(program.clone());
            programs.truncate(KEPT_PROGRAMS);
        }
        program
    }

    pub fn program(&self, inode: u64) -> Result<Arc<str>, Errno> {
        let programs = &self.0.lock().programs;
        let found = programs.iter().find(|(number, _)| *number == inode);
        found.map(|(_, text)| text.clone()).ok_or(Errno::EIO)
    }
}

impl InodeTree {
    pub(crate) fn guard_attributes(&self, inode: u64) -> Result<FileAttr, Errno> {
        let shape = match inode {
            GUARD_INODE => Shape::Directory(0),
            _ => Shape::Executable(self.guard.program(inode)?.len() as u64),
        };
        Ok(self.attributes(inode, shape))
    }

    /// Whether a lookup in the guard needs a closer look. Never waits.
    pub(crate) fn is_guard_armed(&self) -> bool {
        self.guard.cause(true).is_some()
    }

    /// `folders` is the caller's PATH. Blocks.
    pub(crate) fn look_up_in_guard(
        &self,
        folders: &[String],
        name: &[u8],
    ) -> Result<FileAttr, Errno> {
        let searched = folders.iter().rposition(|folder| folder.ends_with(GUARD_DIR));
        let may_have_it = |folder: &String| {
            store_path_of(folder).is_some_and(|(path, inside)| {
                !self.is_overlaid(path.base_name().as_ref())
                    && !self.surely_lacks(&path, inside, name)
            })
        };
        if searched.is_some_and(|count| !folders[..count].iter().any(may_have_it)) {
            return Err(Errno::ENOENT);
        }
        let cause = self.guard.cause(searched.is_some()).ok_or(Errno::ENOENT)?;
        self.guard_attributes(self.guard.program_for(&cause).0)
    }

    fn surely_lacks(&self, path: &StorePath, folder: &str, name: &[u8]) -> bool {
        let names = folder.split('/').filter(|it| !it.is_empty()).map(str::as_bytes).chain([name]);
        self.cache().peek_any_view(path).is_some_and(|view| lacks(&view, names))
    }
}

/// The store path that a folder lies in, and the folder's place in it.
fn store_path_of(folder: &str) -> Option<(StorePath, &str)> {
    let path = StorePath::holding(folder)?;
    let inside = folder.strip_prefix(&path.to_string())?;
    Some((path, inside))
}

fn lacks<'a>(view: &View, names: impl Iterator<Item = &'a [u8]>) -> bool {
    let (index, mut number) = (view.tree().index(), 0);
    for name in names {
        let is_link = matches!(index.node(number).map(|it| it.kind), Some(NodeKind::Symlink(_)));
        if is_link || !view.answers(number, &Question::Name(name.into())) {
            return false;
        }
        let Some(next) = index.find(number, name) else { return true };
        number = next;
    }
    false
}
