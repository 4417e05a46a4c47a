//! A program that searches its PATH looks into one store path after another. Asking about them all
//! at once costs one round trip.

use std::sync::Arc;

use narfs_types::StorePath;

use super::InodeTree;
use super::interrupts::Caller;

const MAX_ENTRIES: usize = 256;

impl InodeTree {
    /// If `path` is on the caller's PATH, asks ahead about the entries after it.
    pub(super) fn expect_search(self: &Arc<Self>, caller: Caller, path: &StorePath) {
        if !self.cache.looks_ahead() {
            return;
        }
        let (tree, path) = (self.clone(), path.clone());
        tokio::task::spawn_blocking(move || {
            let mut later = entries_after(&search_path_of(caller), &path);
            later.retain(|it| !tree.cache.knows(it) && !tree.is_overlaid(it.base_name().as_ref()));
            tree.cache.expect_lookups(&later);
        });
    }
}

/// The PATH that a caller was started with. That of another user or pid namespace is empty. Blocks.
pub fn search_path_of(caller: Caller) -> Vec<String> {
    let environment = std::fs::read(format!("/proc/{}/environ", caller.0)).unwrap_or_default();
    let mut variables = environment.split(|&byte| byte == 0);
    let value = variables.find_map(|variable| variable.strip_prefix(b"PATH=")).unwrap_or_default();
    String::from_utf8_lossy(value).split(':').map(str::to_owned).collect()
}

/// The store path that a folder lies in, and the folder's place in it.
pub fn store_path_of(folder: &str) -> Option<(StorePath, &str)> {
    let path = StorePath::holding(folder)?;
    let inside = folder.strip_prefix(&path.to_string())?;
    Some((path, inside))
}

fn entries_after(folders: &[String], path: &StorePath) -> Vec<StorePath> {
    let entries = folders.iter().filter_map(|folder| StorePath::holding(folder));
    entries.skip_while(|entry| entry != path).skip(1).take(MAX_ENTRIES).collect()
}
