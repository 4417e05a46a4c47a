//! A cache folder can be deleted while it is in use, put in an image's layer, or go through `tar`.

use crate::support::*;

const LEN: usize = 16 * MIB;
const PART: std::ops::Range<usize> = 5 * MIB..5 * MIB + 4096;

fn delete_cache(lab: &Lab) {
    // A removal fails if narfs adds a file meanwhile.
    wait_until("the folder is deleted", || std::fs::remove_dir_all(lab.cache_dir()).is_ok());
}

#[test]
fn a_download_survives_the_deletion_of_the_cache_folder() {
    let lab = Lab::new();
    let (daemon, contents) = (FakeDaemon::start(&lab), "x".repeat(MIB));
    let path = daemon.add("awaited", &Tree::file(&contents));
    daemon.inject(&path, Fault::StallAt(MIB / 2));
    let mount = lab.mount(&format!("--store {daemon}"));
    let mut reader = mount.cat(&path);
    daemon.wait_for_download(&path);
    delete_cache(&lab);
    daemon.repair(&path);
    assert!(reader.wait().ok() == contents);
    assert!(!mount.log().contains("ERROR"), "{}", mount.log());
}

#[test]
fn a_cache_folder_that_was_deleted_is_watched_again() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let mount = lab.mount(&format!("--store {daemon}"));
    let add_from_outside = |name: &str| {
        let path = daemon.add(name, &Tree::file(name));
        assert!(!mount.listing().contains(&path));
        lab.run(&format!("narfs prefetch {path} --store {daemon}")).ok();
        wait_until(&format!("the root lists {path}"), || mount.listing().contains(&path));
    };
    add_from_outside("before");
    delete_cache(&lab);
    wait_until("the root is empty", || mount.listing().is_empty());
    ["after", "later", "last"].into_iter().for_each(add_from_outside);
}

/// Publishes a large and a small path, and leaves only `PART` of the large one in the cache.
fn fetch_a_part(lab: &Lab) -> Option<Published> {
    let published = Published::holding(lab, &[Tree::file(noise(1, LEN)), Tree::file("small")])?;
    published.limit_bandwidth();
    let mount = lab.mount(&published.to_string());
    mount.measure_link();
    mount.assert_reads(&published.paths[0], &noise(1, LEN), PART);
    mount.stop();
    assert!(lab.cache_blocks() < LEN / 4);
    Some(published)
}

/// Makes the cache folder the lower layer of an overlay, which is mounted in its place.
fn move_to_lower_layer(lab: &Lab) {
    lab.sh("mv xdg/narfs lower; mkdir xdg/narfs top; mount -t tmpfs tmpfs top
            mkdir top/upper top/work
            mount -t overlay overlay -o lowerdir=lower,upperdir=top/upper,workdir=top/work xdg/narfs")
        .ok();
}

#[test]
fn reading_a_whole_entry_in_a_lower_layer_copies_nothing_up() {
    let lab = need!(Lab::as_root());
    let (store, tree) = (need!(NixStore::any(&lab)), Tree::file(noise(1, MIB)));
    let library = store.add("library", &tree);
    let program = store.add_referring("program", &tree, &[&library]);
    let daemon = store.daemon();
    lab.run(&format!("narfs prefetch --closure {program} --store {daemon}")).ok();
    lab.sh("touch -d '3 days ago' xdg/narfs/paths/*").ok();
    move_to_lower_layer(&lab);
    let mount = lab.mount(&format!("--store {daemon}"));
    [program, library].iter().for_each(|path| mount.assert_holds(path, &tree));
    assert_eq!(mount.count("bytes_downloaded"), 0);
    mount.stop();
    assert_eq!(lab.blocks_in("top/upper/paths"), 0);
}

#[test]
fn reading_what_a_partial_entry_in_a_lower_layer_has_copies_nothing_up() {
    let lab = need!(Lab::as_root());
    let published = need!(fetch_a_part(&lab));
    move_to_lower_layer(&lab);
    let mount = lab.mount(&published.to_string());
    mount.assert_reads(&published.paths[0], &noise(1, LEN), PART);
    assert_eq!(mount.count("bytes_downloaded"), 0);
    mount.stop();
    assert_eq!(lab.blocks_in("top/upper/paths"), 0);

    let mount = lab.mount(&published.to_string());
    mount.assert_reads(&published.paths[0], &noise(1, LEN), 12 * MIB..13 * MIB);
}

/// Sends a cache with a partial entry through `tar`, which fills its holes, and calls `use_cache`.
/// What that returns lives until the cache has been checked.
fn check_after_tar<T>(use_cache: impl FnOnce(&Lab, &Published) -> T) {
    let lab = Lab::new();
    let published = need!(fetch_a_part(&lab));
    lab.sh("tar -cf archive xdg; rm -r xdg; tar -xf archive").ok();
    assert!(lab.cache_blocks() >= LEN);
    let _user = use_cache(&lab, &published);
    wait_until("the holes are back", || lab.cache_blocks() < LEN / 4);
    wait_until("the usage is true", || {
        let usage = lab.read("xdg/narfs/usage").trim().parse::<usize>();
        usage.is_ok_and(|usage| usage.abs_diff(lab.cache_blocks()) <= 64 << 10)
    });
    let offline = lab.mount(&format!("{published} --offline"));
    offline.assert_reads(&published.paths[0], &noise(1, LEN), PART);
}

#[test]
fn after_tar_a_mount_brings_the_holes_back_and_corrects_the_usage() {
    check_after_tar(|lab, published| lab.mount(&published.to_string()));
}

#[test]
fn after_tar_gc_brings_the_holes_back_and_corrects_the_usage() {
    check_after_tar(|lab, published| lab.run(&format!("narfs cache gc {published}")).ok());
}

#[test]
fn after_tar_prefetch_brings_the_holes_back_and_corrects_the_usage() {
    check_after_tar(|lab, published| {
        lab.run(&format!("narfs prefetch {} {published}", published.paths[1])).ok()
    });
}
