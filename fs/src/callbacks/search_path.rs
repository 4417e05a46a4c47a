//! Finding out which folders a program is searching for a command.

use narfs_prefetch::Event;
use narfs_types::StorePath;

use super::interrupts::Caller;
use crate::tree::InodeTree;

/// If `path` is on the caller's PATH, tells the job of the entries after it. Blocks.
pub fn report_search(tree: &InodeTree, caller: Caller, path: &StorePath) {
    let folders = search_path_of(caller);
    let entries = folders.iter().filter_map(|folder| StorePath::holding(folder));
    let mut later = Vec::from_iter(entries.skip_while(|entry| entry != path).skip(1));
    later.retain(|it| !tree.cache().knows(it) && !tree.is_overlaid(it.base_name().as_ref()));
    tree.job.report(Event::Reached(later.clone()));
    tree.job.report(Event::Search(later));
}

/// The PATH that a caller was started with. That of another user or pid namespace is empty. Blocks.
pub fn search_path_of(caller: Caller) -> Vec<String> {
    let environment = std::fs::read(format!("/proc/{}/environ", caller.0)).unwrap_or_default();
    let mut variables = environment.split(|&byte| byte == 0);
    let value = variables.find_map(|variable| variable.strip_prefix(b"PATH=")).unwrap_or_default();
    String::from_utf8_lossy(value).split(':').map(str::to_owned).collect()
}
