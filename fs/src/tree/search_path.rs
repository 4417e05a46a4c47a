//! A program that searches its PATH looks into one store path after another. Asking about them all
//! at once costs one round trip.

use std::sync::Arc;

use narfs_types::{STORE_DIR, StorePath};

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
            // A caller of another user or pid namespace cannot be read, and goes without.
            let environment = std::fs::read(format!("/proc/{}/environ", caller.0));
            let mut later = entries_after(&environment.unwrap_or_default(), &path);
            later.retain(|it| !tree.cache.knows(it) && !tree.is_overlaid(it.base_name().as_ref()));
            tree.cache.expect_lookups(&later);
        });
    }
}

fn entries_after(environment: &[u8], path: &StorePath) -> Vec<StorePath> {
    let mut variables = environment.split(|&byte| byte == 0);
    let value = variables.find_map(|variable| variable.strip_prefix(b"PATH=")).unwrap_or_default();
    let store_path = |folder: &[u8]| {
        let inside = str::from_utf8(folder).ok()?.strip_prefix(STORE_DIR)?;
        StorePath::from_base_name(inside.split('/').nth(1)?).ok()
    };
    let entries = value.split(|&byte| byte == b':').filter_map(store_path);
    entries.skip_while(|entry| entry != path).skip(1).take(MAX_ENTRIES).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_store_paths_after_the_one_that_is_searched_count() {
        let [a, b, c, other]: [StorePath; 4] =
            [1, 2, 3, 4].map(|n| format!("/nix/store/{n:032}-p").parse().unwrap());
        let environment = format!("MANPATH={other}\0PATH={a}/bin:{b}/bin:/usr/bin::{c}\0");
        assert_eq!(entries_after(environment.as_bytes(), &b), [c]);
        assert_eq!(entries_after(environment.as_bytes(), &other), []);
    }
}
