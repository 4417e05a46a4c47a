//! How the memory and the descriptors of the process are shared out.

/// The descriptors that the runtime, the mount and its listeners take.
const OTHER_DESCRIPTORS: u64 = 32;
const MAX_DOWNLOADS: u64 = 64;
const MAX_QUERIES: u64 = 64;
const MAX_OPEN_ENTRIES: u64 = 512;
/// About what it takes to unpack the largest listing.
const LARGE_TREE_DECODER: u64 = 64 << 20;

/// What each part of the cache may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budgets {
    /// The downloads that may run at once. Slow ones get half as many places again.
    pub downloads: usize,
    /// The memory for their buffers, their decoders and the trees that they build.
    pub download_bytes: u64,
    /// The queries that may be under way at once.
    pub queries: usize,
    /// The entries that are kept open.
    pub open_entries: usize,
    /// The memory for the trees of entries, listings and bundled paths.
    pub tree_bytes: u64,
    /// The memory for the listings that are on their way.
    pub listing_bytes: u64,
    /// How many trees of listings and bundles may be unpacked at once.
    pub tree_decoders: usize,
    /// The memory for each of two tables of infos: those from sources, and those from the folder.
    pub info_bytes: u64,
    /// The memory for the unpacked parts of a bundle.
    pub bundle_bytes: u64,
}

impl Budgets {
    pub fn new(memory: u64, descriptors: u64) -> Self {
        let spare = descriptors.saturating_sub(OTHER_DESCRIPTORS);
        let share = |divisor: u64, most: u64| (spare / divisor).clamp(2, most) as usize;
        Self {
            // A download takes its file and a socket, or three pipes to ssh.
            downloads: share(10, MAX_DOWNLOADS),
            download_bytes: memory / 32 * 20,
            queries: share(8, MAX_QUERIES),
            open_entries: share(3, MAX_OPEN_ENTRIES),
            tree_bytes: memory / 8,
            listing_bytes: memory / 16,
            tree_decoders: if memory < 4 * LARGE_TREE_DECODER { 1 } else { 2 },
            info_bytes: memory / 32,
            bundle_bytes: memory / 8,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_fit_in_what_there_is() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let (memory, descriptors) = (rng.u64(..1 << 40), rng.u64(64..5000));
            let budgets = Budgets::new(memory, descriptors);
            let for_trees = budgets.tree_bytes + budgets.listing_bytes + 2 * budgets.info_bytes;
            assert!(budgets.download_bytes + for_trees + budgets.bundle_bytes <= memory);
            let with_slow_ones = budgets.downloads * 3 / 2;
            let taken = 3 * with_slow_ones + budgets.queries + budgets.open_entries;
            assert!(taken as u64 + OTHER_DESCRIPTORS <= descriptors, "{descriptors}: {budgets:?}");
        }
    }

    #[test]
    fn something_can_run_however_little_there_is() {
        let budgets = Budgets::new(0, 0);
        assert!(budgets.downloads > 0 && budgets.queries > 0 && budgets.open_entries > 0);
    }
}
