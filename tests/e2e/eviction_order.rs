//! Eviction takes the least recently used path first, and what any mount's kernel holds last.

use std::fs::{self, File};

use crate::support::*;

/// The cache has room for three of the four paths, and holds the first three, oldest first.
struct FullCache {
    lab: Lab,
    paths: Vec<StorePath>,
    flags: String,
}

fn blob(seed: u64) -> Tree {
    Tree::file(noise(seed, MIB))
}

impl FullCache {
    fn new(lab: &Lab) -> Option<Self> {
        let Upstream { cache, key, paths, .. } = Upstream::holding(lab, &[0, 1, 2, 3].map(blob))?;
        let flags = format!("--store {cache} {key} --cache-size 3700K");
        let this = Self { lab: lab.clone(), paths, flags };
        for number in 0..3 {
            this.prefetch(number);
            this.set_last_use(number, &format!("{} days ago", 3 - number));
        }
        Some(this)
    }

    fn prefetch(&self, number: usize) {
        self.lab.run(&format!("narfs prefetch {} {}", self.paths[number], self.flags)).ok();
    }

    fn set_last_use(&self, number: usize, date: &str) {
        let entry = self.lab.cache_entry(&self.paths[number]);
        self.lab.sh(&format!("touch -c -d '{date}' {entry}")).ok();
    }

    /// Keeps the first path open as a long-running program does, whose reads narfs no longer sees.
    fn keep_first_open(&self, mount: &Mount) -> File {
        let file = File::open(mount.at(&self.paths[0])).unwrap();
        mount.assert_holds(&self.paths[0], &blob(0));
        self.set_last_use(0, "3 days ago");
        file
    }

    fn wait_until_first_is_listed_as_held(&self) {
        let (holds, hash) = (format!("{}/holds", self.lab.cache_dir()), self.paths[0].hash());
        wait_until("the mount lists the path as held", || {
            let mut files = self.lab.list(&holds).into_iter();
            files.any(|name| {
                let file = format!("{holds}/{name}");
                let bytes = fs::read(&file).unwrap_or_default();
                // The list of a worker that has ended is not locked, and counts for nothing.
                String::from_utf8_lossy(&bytes).contains(hash.as_str())
                    && File::open(file).is_ok_and(|it| it.try_lock_shared().is_err())
            })
        });
    }

    #[track_caller]
    fn assert_evicts_only(&self, number: usize) {
        let evicted = || Vec::from_iter((0..4).filter(|&it| !self.lab.is_cached(&self.paths[it])));
        wait_until("a path is evicted", || !evicted().is_empty());
        assert_eq!(evicted(), [number]);
    }
}

#[test]
fn another_process_evicts_last_what_a_running_program_uses() {
    let lab = Lab::new();
    let cache = need!(FullCache::new(&lab));
    let mount = lab.mount(&cache.flags);
    let _file = cache.keep_first_open(&mount);
    cache.wait_until_first_is_listed_as_held();
    cache.prefetch(3);
    cache.assert_evicts_only(1);
}

#[test]
fn after_sighup_the_worker_evicts_last_what_a_running_program_uses() {
    let lab = Lab::new();
    let cache = need!(FullCache::new(&lab));
    let mount = lab.mount(&cache.flags);
    let _file = cache.keep_first_open(&mount);
    mount.replace_worker(Signal::HUP);
    mount.assert_holds(&cache.paths[3], &blob(3));
    cache.assert_evicts_only(1);
}

#[test]
fn after_sighup_another_process_evicts_last_what_a_running_program_uses() {
    let lab = Lab::new();
    let cache = need!(FullCache::new(&lab));
    let mount = lab.mount(&cache.flags);
    let _file = cache.keep_first_open(&mount);
    mount.replace_worker(Signal::HUP);
    cache.wait_until_first_is_listed_as_held();
    cache.prefetch(3);
    cache.assert_evicts_only(1);
}

#[test]
fn use_by_another_member_of_the_group_counts() {
    let lab = need!(Lab::as_root());
    lab.sh("mkdir xdg; install -d -m 2775 -g 65534 xdg/narfs").ok();
    let cache = need!(FullCache::new(&lab));
    User::of(&lab).sh(&format!("narfs export {} {} >/dev/null", cache.paths[0], cache.flags)).ok();
    cache.prefetch(3);
    cache.assert_evicts_only(1);
}

#[test]
fn an_entry_dated_in_the_future_counts_as_the_oldest() {
    let lab = Lab::new();
    let cache = need!(FullCache::new(&lab));
    cache.set_last_use(2, "1 hour");
    cache.prefetch(3);
    cache.assert_evicts_only(2);
}
