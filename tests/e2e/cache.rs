//! The cache folder keeps paths within a bound, is shared by processes, and is repaired.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use crate::support::*;

fn blob(seed: u64) -> Tree {
    Tree::file(noise(seed, MIB))
}

fn blobs(store: &NixStore, count: u64) -> Vec<StorePath> {
    store.add_all(&Vec::from_iter((0..count).map(blob)))
}

#[test]
fn what_was_fetched_outlives_the_mount_and_is_all_that_offline_serves() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let paths = blobs(&store, 2);
    let daemon = store.daemon();
    let first = lab.mount(&format!("--store {daemon}"));
    first.touch(&paths[0]).unwrap();
    assert_eq!(first.count("cache_limit"), 10 << 30);
    first.stop();
    assert_eq!(lab.read("xdg/narfs/format"), "narfs-cache 1\n");

    let second = lab.mount(&format!("--store {daemon}"));
    assert_eq!(second.listing(), paths[..1]);
    second.assert_holds(&paths[0], &blob(0));
    assert_eq!(second.count("bytes_downloaded"), 0);
    let offline = lab.mount(&format!("--store {daemon} --offline"));
    offline.assert_holds(&paths[0], &blob(0));
    assert_eq!(offline.touch(&paths[1]), Err(Errno::NOENT));
}

#[test]
fn the_cache_stays_within_its_bound_and_evicted_paths_leave_the_listing() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let paths = blobs(&store, 12);
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon} --cache-size 4M"));
    for (seed, path) in (0..).zip(&paths) {
        mount.assert_holds(path, &blob(seed));
        wait_until("the cache is within its bound", || lab.cache_blocks() <= 4 * MIB);
        wait_until("the root lists what is cached", || {
            let listing = mount.listing();
            paths.iter().all(|path| listing.contains(path) == lab.is_cached(path))
        });
    }
    assert!(lab.is_cached(&paths[11]) && !lab.is_cached(&paths[0]));
    assert!(mount.count("evictions") >= 8 && mount.count("cache_bytes") <= 4 * MIB);
}

#[test]
fn the_bound_counts_disk_blocks() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let paths = store.add_all(&vec![Tree::file("tiny"); 40]);
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon} --cache-size 64K"));
    paths.iter().for_each(|path| mount.touch(path).unwrap());
    wait_until("the cache is within its bound", || lab.cache_blocks() <= 64 << 10);
}

#[test]
fn the_path_that_was_used_least_recently_goes_first() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let paths = blobs(&store, 4);
    let daemon = store.daemon();
    let flags = format!("--store {daemon} --cache-size 3700K");
    for (path, days) in paths.iter().zip([3, 2, 1]) {
        lab.run(&format!("narfs prefetch {path} {flags}")).ok();
        lab.sh(&format!("touch -d '{days} days ago' {}", lab.cache_entry(path))).ok();
    }
    lab.mount(&flags).assert_holds(&paths[0], &blob(0));
    lab.run(&format!("narfs prefetch {} {flags}", paths[3])).ok();
    assert_eq!(Vec::from_iter(paths.iter().map(|p| lab.is_cached(p))), [true, false, true, true]);
}

/// Opens a file of `path`, and then fetches enough to evict it.
fn open_and_evict(lab: &Lab, mount: &Mount, path: &StorePath, store: &NixStore) -> File {
    let file = File::open(mount.at(path)).unwrap();
    for other in blobs(store, 4) {
        mount.touch(other).unwrap();
    }
    wait_until("it is evicted", || !lab.is_cached(path));
    file
}

#[test]
fn an_open_file_outlives_eviction_and_keeps_its_inode_number() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let path = store.add("in-use", &blob(99));
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon} --cache-size 2500K"));
    let inode = mount.stat(&path).unwrap().ino();
    let mut contents = Vec::new();
    open_and_evict(&lab, &mount, &path, &store).read_to_end(&mut contents).unwrap();
    assert!(contents == noise(99, MIB));
    assert_eq!(mount.stat(&path).unwrap().ino(), inode);
    let others = mount.listing().into_iter().filter(|other| *other != path);
    others.for_each(|other| assert_ne!(mount.stat(other).unwrap().ino(), inode));
}

#[test]
fn an_open_file_never_turns_into_another_build_of_its_path() {
    let lab = Lab::new();
    let (store, rebuilt) = (need!(NixStore::any(&lab)), need!(NixStore::any(&lab)));
    let path = store.add("in-use", &blob(99));
    rebuilt.add("in-use", &blob(98));
    let mut daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon} --cache-size 2500K"));
    let mut file = open_and_evict(&lab, &mount, &path, &store);
    daemon.process.kill();
    let _daemon = rebuilt.daemon_at(&daemon.socket);
    let mut contents = Vec::new();
    match errno(file.read_to_end(&mut contents)) {
        Ok(_) => assert!(contents == noise(99, MIB)),
        Err(error) => assert_eq!((error, contents.len()), (Errno::IO, 0)),
    }
}

#[test]
fn a_path_larger_than_the_bound_is_served_with_a_warning() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (small, large) = (store.add("small", &Tree::file("x")), store.add("large", &blob(1)));
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon} --cache-size 100K"));
    mount.touch(&small).unwrap();
    mount.assert_holds(&large, &blob(1));
    assert_mentions(&mount.log(), &["WARN", &large.base_name(), "--cache-size"]);
    assert_eq!(mount.count("paths_fetched"), 2);
    assert!(lab.is_cached(&small) && lab.cache_blocks() <= 100 << 10);
}

#[test]
fn processes_that_share_a_folder_fetch_a_path_once_between_them() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let paths: Vec<_> = (0..3).map(|seed| daemon.add(&format!("p{seed}"), &blob(seed))).collect();
    paths.iter().for_each(|path| {
        daemon.inject(path, Fault::PauseAfterEachPiece(Duration::from_millis(15)))
    });
    let mounts = [(); 4].map(|()| lab.mount(&format!("--store {daemon}")));
    std::thread::scope(|scope| {
        for mount in &mounts {
            for (seed, path) in (0..).zip(&paths) {
                scope.spawn(move || mount.assert_holds(path, &blob(seed)));
            }
        }
    });
    assert_eq!(Vec::from_iter(paths.iter().map(|path| daemon.downloads(path))), [1, 1, 1]);
}

#[test]
fn processes_that_evict_each_others_paths_still_read_true_bytes() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let paths = blobs(&store, 12);
    let daemon = store.daemon();
    let mounts = [(); 3].map(|()| lab.mount(&format!("--store {daemon} --cache-size 3M")));
    std::thread::scope(|scope| {
        for reader in 0..6 {
            let (mount, paths) = (&mounts[reader % 3], &paths);
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(reader as u64);
                for seed in (0..15).map(|_| rng.usize(..12)) {
                    mount.assert_holds(&paths[seed], &blob(seed as u64));
                    mount.drop_pages(&paths[seed]);
                }
            });
        }
    });
    wait_until("the cache is within its bound", || lab.cache_blocks() <= 3 * MIB);
}

#[test]
fn when_the_process_that_downloads_dies_the_one_that_waits_takes_over() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let path = daemon.add("contested", &blob(1));
    daemon.inject(&path, Fault::StallAt(MIB / 2));
    let prefetch =
        || lab.spawn(&mut lab.command(&format!("narfs prefetch {path} --store {daemon}")));
    let mut first = prefetch();
    daemon.wait_for_download(&path);
    let earlier = daemon.requests();
    let mut second = prefetch();
    wait_until("the second process has found the path", || daemon.requests() > earlier);
    // `kill` would stop it first, and nobody waits for a stopped process.
    first.signal(Signal::KILL);
    first.wait();
    daemon.repair(&path);
    second.wait().ok();
    lab.assert_no_download_is_left();
    lab.mount(&format!("--store {daemon} --offline")).assert_holds(&path, &blob(1));
}

fn flip(entry: &File, offset: u64) {
    let mut byte = [0];
    entry.read_exact_at(&mut byte, offset).unwrap();
    entry.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

#[test]
fn a_damaged_entry_is_fetched_again_and_offline_never_served() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let tree = Tree::dir([("first", blob(1)), ("link", Tree::symlink("first"))]);
    let path = store.add("damaged", &tree);
    let (daemon, nar_len) = (store.daemon(), tree.nar().len() as u64);
    type Damage<'a> = &'a dyn Fn(&File, u64);
    let damages: [Damage<'_>; 8] = [
        &|entry, _| flip(entry, 500_000),
        &|entry, _| flip(entry, nar_len + 3),
        &|entry, len| flip(entry, nar_len.midpoint(len)),
        &|entry, len| flip(entry, len - 1),
        &|entry, _| entry.write_all_at(&[0; 4096], 8192).unwrap(),
        &|entry, len| entry.set_len(len - 1).unwrap(),
        &|entry, len| entry.set_len(len / 2).unwrap(),
        &|entry, _| entry.set_len(0).unwrap(),
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        let prepare = || {
            lab.run(&format!("narfs prefetch {path} --store {daemon}")).ok();
            let entry =
                File::options().read(true).write(true).open(lab.cache_entry(&path)).unwrap();
            damage(&entry, entry.metadata().unwrap().len());
        };
        prepare();
        let mount = lab.mount(&format!("--store {daemon}"));
        mount.assert_holds(&path, &tree);
        assert_eq!(mount.count("paths_fetched"), 1, "damage {number}");
        prepare();
        let offline = lab.mount(&format!("--store {daemon} --offline"));
        assert!(offline.bytes(format!("{path}/first")).is_err(), "damage {number}");
    }
}

#[test]
fn an_entry_under_another_paths_name_is_not_served() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let [a, b] = ["a", "b"].map(|name| store.add(name, &Tree::file(name)));
    let daemon = store.daemon();
    lab.run(&format!("narfs prefetch {a} --store {daemon}")).ok();
    fs::rename(lab.cache_entry(&a), lab.cache_entry(&b)).unwrap();
    assert_eq!(lab.mount(&format!("--store {daemon}")).read(&b), Ok("b".into()));
}

#[test]
fn a_running_mount_survives_the_deletion_of_its_cache_folder() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let paths = blobs(&store, 2);
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    mount.touch(&paths[0]).unwrap();
    // The mount may add a file meanwhile.
    wait_until("the folder is deleted", || fs::remove_dir_all(lab.cache_dir()).is_ok());
    (0..).zip(&paths).for_each(|(seed, path)| mount.assert_holds(path, &blob(seed)));
}

#[test]
fn a_full_disk_is_met_by_eviction_and_failing_that_by_a_clear_error() {
    let lab = need!(Lab::as_root());
    let store = need!(NixStore::any(&lab));
    let paths = blobs(&store, 8);
    let too_large = store.add("too-large", &Tree::file(vec![1; 5 * MIB]));
    let daemon = store.daemon();
    lab.sh("mkdir xdg; mount -t tmpfs -o size=4m,mode=755 tmpfs xdg").ok();
    let mount = lab.mount(&format!("--store {daemon}"));
    (0..).zip(&paths).for_each(|(seed, path)| mount.assert_holds(path, &blob(seed)));
    mount.assert_refuses(&too_large, &["space", &lab.cache_dir()]);
    lab.assert_no_download_is_left();
    mount.drop_pages(&paths[0]);
    mount.assert_holds(&paths[0], &blob(0));
}

#[test]
fn a_folder_of_a_newer_format_is_refused_untouched() {
    let lab = Lab::new();
    lab.write("cache/format", "narfs-cache 2\n");
    lab.write("cache/tmp/theirs", "");
    let before = Tree::load(lab.path("cache").as_ref()).unwrap();
    lab.mkdir("mnt");
    lab.run("narfs mount mnt --store daemon --cache-dir cache").fails(1, &["format", "newer"]);
    assert_eq!(Tree::load(lab.path("cache").as_ref()).unwrap(), before);
}

#[test]
fn a_folder_that_others_can_write_to_is_neither_made_nor_used() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (path, daemon) = (store.add("a", &Tree::file("a")), store.daemon());
    let prefetch = format!("narfs prefetch {path} --store {daemon} --cache-dir cache");
    assert_eq!(lab.sh(&format!("umask 0; {prefetch} >&2; find cache -perm /022")).ok(), "");
    lab.sh(&format!("chmod 777 cache; {prefetch}")).fails(1, &["cache", "chmod"]);
}

#[test]
fn more_paths_than_fit_in_memory_or_descriptors_are_reloaded_and_not_fetched_again() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let trees =
        Vec::from_iter((0..1100).map(|n| Tree::dir([("number", Tree::file(n.to_string()))])));
    let (paths, daemon, dir) = (store.add_all(&trees), store.daemon(), lab.mkdir("mnt"));
    let script = format!("ulimit -n 1024; exec narfs mount {dir} --store {daemon}");
    let mount = Mount::start(&lab, &dir, &mut lab.shell(&script));
    paths.iter().for_each(|path| mount.touch(path).unwrap());
    paths.iter().zip(&trees).for_each(|(path, tree)| mount.assert_holds(path, tree));
    assert_eq!(mount.count("paths_fetched"), 1100);
}
