//! Whether the process that holds a file's lock has been stopped, as Ctrl-Z does.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

/// False too if the holder cannot be seen, as when it lives in another container.
pub(super) fn is_holder_stopped(file: &File) -> bool {
    let (Ok(metadata), Ok(locks)) = (file.metadata(), fs::read_to_string("/proc/locks")) else {
        return false;
    };
    holders(&locks, metadata.ino()).any(|pid| {
        fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| is_stopped(&stat))
    })
}

/// The device is not compared, since overlayfs and btrfs report another one to `stat`.
fn holders(locks: &str, inode: u64) -> impl Iterator<Item = u32> {
    locks.lines().filter_map(move |line| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file.rsplit(':').next()?.parse() == Ok(inode) => {
            pid.parse().ok()
        }
        _ => None,
    })
}

fn is_stopped(stat: &str) -> bool {
    stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('T'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_holder_of_that_file_counts_and_a_name_cannot_pose_as_a_state() {
        let locks = "1: FLOCK  ADVISORY  WRITE 70 fe:00:123 0 EOF\n\
                     1: -> FLOCK  ADVISORY  WRITE 71 fe:00:123 0 EOF\n\
                     2: POSIX  ADVISORY  WRITE 72 fe:00:123 0 EOF\n\
                     3: FLOCK  ADVISORY  WRITE 73 fe:00:1234 0 EOF\n";
        assert_eq!(Vec::from_iter(holders(locks, 123)), [70]);
        assert!(is_stopped("70 (narfs) T 1 70"));
        assert!(!is_stopped("70 (a) T b) S 1 70"));
    }
}
