//! Noticing a search of PATH that has got past its guard.
//!
//! A signal can fail a stopped call before the server has heard of it. A shell takes that as "not
//! here" even in the guard, and goes on to the host's folders. So once a thread has gone beyond the
//! packages with a name, and any call has been lost since, its further lookups of that name are
//! suspect. While no call is lost, a search may go on, as that of `which -a` does.

use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::path::Path;

use lru::LruCache;
use narfs_guard::{GUARD_DIR, StandIns};
use narfs_types::STORE_DIR;

/// The search of a thread that has ended stays until newer ones push it out.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Each thread's search, from its first failed lookup or folder of stand-ins to its next other name.
pub struct Searches(LruCache<u32, Search>);

struct Search {
    name: Box<OsStr>,
    losses_before: u64,
}

impl Default for Searches {
    fn default() -> Self {
        Self(LruCache::sparse(REMEMBERED))
    }
}

impl Searches {
    /// Notes a lookup, and says whether it may be that of a search which has skipped its guard.
    pub fn is_suspect(&mut self, thread: u32, file: &Path, losses: u64) -> bool {
        if self.0.peek(&thread).is_some_and(|search| file.file_name() != Some(&search.name)) {
            self.0.pop(&thread);
        }
        if file.parent().is_some_and(has_stand_ins) {
            self.begin(thread, file, losses);
            return false;
        }
        self.0.get(&thread).is_some_and(|search| search.losses_before != losses)
            && !file.starts_with(STORE_DIR)
    }

    /// Notes that the packages have not ended the search for this file's name.
    pub fn begin(&mut self, thread: u32, file: &Path, losses: u64) {
        if let Some(name) = file.file_name() {
            self.0.get_or_insert(thread, || Search { name: name.into(), losses_before: losses });
        }
    }
}

fn has_stand_ins(folder: &Path) -> bool {
    StandIns::is_bin(folder) || folder.parent().is_some_and(|above| above.ends_with(GUARD_DIR))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKAGE: &str = "/nix/store/778s6pqv8wfaj0x2ddbp8vw0wvw6qswd-sed/bin/sed";
    const STAND_IN: &str = "/cache/stand-ins/0123456789abcde/bin/sed";
    const GUARD: &str = "/nix/store/.narfs-guard/0123456789abcde/sed";
    const HOST: &str = "/usr/bin/sed";

    fn is_last_suspect(lookups: &[(u32, &str, u64)]) -> bool {
        let mut searches = Searches::default();
        lookups.iter().fold(false, |_, &(thread, file, losses)| {
            searches.is_suspect(thread, file.as_ref(), losses)
        })
    }

    #[test]
    fn after_a_loss_beyond_the_packages_each_of_the_hosts_folders_is_suspect() {
        assert!(is_last_suspect(&[(1, STAND_IN, 0), (1, HOST, 1)]));
        assert!(is_last_suspect(&[(1, GUARD, 0), (1, GUARD, 1), (1, HOST, 1)]));
        assert!(is_last_suspect(&[(1, GUARD, 0), (2, "/tmp", 1), (1, "sed", 1), (1, HOST, 1)]));
        let mut searches = Searches::default();
        searches.begin(1, PACKAGE.as_ref(), 0);
        assert!(searches.is_suspect(1, HOST.as_ref(), 2));
    }

    #[test]
    fn other_lookups_are_not() {
        assert!(!is_last_suspect(&[(1, STAND_IN, 5), (1, GUARD, 5), (1, HOST, 5)]));
        assert!(!is_last_suspect(&[(1, PACKAGE, 0), (1, HOST, 1)]));
        assert!(!is_last_suspect(&[(1, GUARD, 0), (1, PACKAGE, 1)]));
        assert!(!is_last_suspect(&[(1, GUARD, 0), (2, HOST, 1)]));
        assert!(!is_last_suspect(&[(1, GUARD, 0), (1, "/tmp", 0), (1, HOST, 1)]));
    }
}
