//! Which paths are worth fetching before any program has named them.

use narfs_store_client::FrameTable;
use narfs_types::StorePath;

use super::link::Link;

/// A program that is run from a published path misses frames about this often.
pub const MISSES_OF_A_PROGRAM: u64 = 6;
const MAX_SMALL_DOWNLOAD: u64 = 512 << 10;
/// A larger reference is still small beside a program this many times its size.
const SHARE_OF_A_PROGRAM: u64 = 64;
/// Guesses that have not been read may take this share of all bytes, and this many more.
const UNREAD_SHARE: u64 = 20;
const UNREAD_ALLOWANCE: u64 = 768 << 10;
/// A job's first program is usually a shell, which fits in this.
const UNMEASURED_FIRST_BYTES: u64 = 1 << 20;

/// Whether nearly every program that refers to this path loads it.
pub fn is_c_library(path: &StorePath) -> bool {
    matches!(path.name_without_version(), ("glibc" | "musl", ""))
}

/// Whether nearly every job that can reach this path uses it.
pub fn is_basic(path: &StorePath) -> bool {
    let (name, output) = path.name_without_version();
    is_c_library(path)
        || (matches!(name, "bash" | "bash-interactive" | "coreutils") && output.is_empty())
}

/// Whether a place in a store path is that of a program or a library.
pub fn holds_code(inside: &str) -> bool {
    let mut names = inside.rsplit('/');
    names.next().is_some_and(|name| name.contains(".so"))
        || matches!(names.next(), Some("bin" | "sbin"))
}

/// Whether a place in a store path is likely to be at the start of its NAR, which is sorted by name.
pub fn is_early_in_a_nar(inside: &str) -> bool {
    inside.starts_with("bin/")
}

/// How much of a program's published NAR to ask for beside its index: what the link can carry while
/// it would otherwise stand idle, if that is sure to hold a frame.
pub fn first_bytes_worth_asking_for(link: Link) -> Option<u64> {
    let len =
        if link.has_measured_rate() { link.round_trip_bytes() } else { UNMEASURED_FIRST_BYTES };
    (link.is_known_far() && len > FrameTable::USUAL_FRAME_LEN.into()).then_some(len)
}

/// Whether to fetch a program's reference before its file has said that it is needed.
///
/// `download_sizes` are those of the program and of the reference.
pub fn is_cheap_guess(link: Link, download_sizes: [u64; 2], unread: u64, downloaded: u64) -> bool {
    let [program, reference] = download_sizes;
    let is_small = reference <= MAX_SMALL_DOWNLOAD.max(program / SHARE_OF_A_PROGRAM);
    let allowance = downloaded.saturating_add(program) / UNREAD_SHARE + UNREAD_ALLOWANCE;
    is_small
        && reference <= link.round_trip_bytes()
        && unread.saturating_add(reference) <= allowance
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn guesses_that_are_never_read_stay_a_small_share_of_the_bytes() {
        let mut link = Link::default();
        link.answered_in(Duration::from_millis(100));
        for seed in 0..50 {
            let (mut rng, mut unread, mut downloaded) = (fastrand::Rng::with_seed(seed), 0, 0);
            for _ in 0..300 {
                downloaded += rng.u64(..1 << 20);
                let size = rng.u64(..400 << 10);
                unread +=
                    if is_cheap_guess(link, [0, size], unread, downloaded) { size } else { 0 };
            }
            assert!((downloaded / 40..downloaded / 15).contains(&unread), "seed {seed}");
        }
    }

    #[test]
    fn first_bytes_fill_a_round_trip_unless_the_link_is_short_or_slow() {
        for (millis, rate, expected) in [
            (20, None, Some(1 << 20)),
            (300, None, Some(1 << 20)),
            (20, Some(100_000_000), Some(2_000_000)),
            (20, Some(1_000_000), None),
            (10, Some(100_000_000), None),
        ] {
            let mut link = Link::default();
            link.answered_in(Duration::from_millis(millis));
            rate.into_iter()
                .for_each(|len| link.carried(len, Duration::from_millis(1000 + millis)));
            assert_eq!(first_bytes_worth_asking_for(link), expected, "{millis} ms, {rate:?}");
        }
    }

    #[test]
    fn a_large_program_allows_a_larger_guess_but_only_over_a_long_link() {
        let link = |millis| {
            let mut link = Link::default();
            link.answered_in(Duration::from_millis(millis));
            link
        };
        for (millis, program, unread, is_cheap) in [
            (100, 1 << 20, 0, false),
            (100, 64 << 20, 0, true),
            (100, 64 << 20, 2 << 20, true),
            (100, 64 << 20, 4 << 20, false),
            (20, 64 << 20, 0, false),
        ] {
            let found = is_cheap_guess(link(millis), [program, 1 << 20], unread, 0);
            assert_eq!(found, is_cheap, "{millis} ms, {program} bytes, {unread} unread");
        }
    }
}
