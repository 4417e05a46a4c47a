//! A cache folder can be archived, used read-only, and maintained with `narfs cache`.

use std::os::unix::fs::FileExt;

use crate::support::*;

fn blob(seed: usize) -> Tree {
    Tree::file(noise(seed as u64, MIB))
}

/// Returns an upstream with `count` paths, and the flags that reach it.
fn blobs(lab: &Lab, count: usize) -> Option<(Upstream, String)> {
    let upstream = Upstream::holding(lab, &Vec::from_iter((0..count).map(blob)))?;
    let flags = format!("--store {} {}", upstream.cache, upstream.key);
    Some((upstream, flags))
}

fn prefetch(lab: &Lab, paths: &[StorePath], flags: &str) {
    paths.iter().for_each(|path| _ = lab.run(&format!("narfs prefetch {path} {flags}")).ok());
}

fn damage(entry: &str) {
    std::fs::File::options()
        .write(true)
        .open(entry)
        .unwrap()
        .write_all_at(b"damage", 500_000)
        .unwrap();
}

#[test]
fn an_archived_cache_serves_many_jobs_from_a_read_only_filesystem() {
    let lab = need!(Lab::as_root());
    let (Upstream { paths, .. }, flags) = need!(blobs(&lab, 3));
    prefetch(&lab, &paths[..2], &flags);
    damage(&lab.cache_entry(&paths[1]));
    lab.sh("mkdir restored; mount -t tmpfs -o mode=755 tmpfs restored
            tar -cC xdg/narfs . | tar -xC restored; rm -r xdg; mount -o remount,ro restored")
        .ok();
    let flags = format!("{flags} --cache-dir restored");
    for job in [(); 4].map(|()| lab.mount(&format!("{flags} --offline"))) {
        job.assert_holds(&paths[0], &blob(0));
        assert_eq!(job.bytes(&paths[1]).map(drop), Err(Errno::IO));
        assert_eq!(job.touch(&paths[2]), Err(Errno::NOENT));
    }

    let private = lab.mkdir("private");
    let online = lab.mount_with(&flags, |narfs| _ = narfs.env("TMPDIR", &private));
    paths.iter().enumerate().for_each(|(seed, path)| online.assert_holds(path, &blob(seed)));
    assert_eq!((online.count("paths_fetched"), online.listing().len()), (2, 3));
    online.stop();
    assert!(lab.list("private").is_empty());
}

#[test]
fn a_pinned_closure_is_never_evicted_until_it_is_unpinned() {
    let lab = Lab::new();
    let (Upstream { cache, store, key, paths }, flags) = need!(blobs(&lab, 7));
    let top = store.add_referring("top", &Tree::file("top"), &[&paths[0]]);
    store.sign_all(&key);
    cache.fill(&store, "none");
    let flags = format!("{flags} --cache-size 4M");
    let mount = lab.mount(&flags);
    lab.run(&format!("narfs cache pin {top} {flags}")).ok();
    paths[1..].iter().for_each(|path| mount.touch(path).unwrap());
    let gc = format!("narfs cache gc --store {cache} {key} --cache-size 1K");
    lab.run(&gc).ok();
    assert_eq!(lab.list("xdg/narfs/paths").len(), 2);
    assert!(lab.is_cached(&top) && lab.is_cached(&paths[0]));
    assert_mentions(
        &lab.run(&format!("narfs cache info {flags}")).ok(),
        &["pinned", &top.base_name()],
    );

    lab.run(&format!("narfs cache unpin {top} {flags}")).ok();
    lab.run(&gc).ok();
    assert!(lab.list("xdg/narfs/paths").is_empty());
    lab.run(&format!("narfs cache unpin {top} {flags}")).fails(1, &["not pinned"]);
    lab.run(&format!("narfs cache pin {} {flags}", path_named("absent"))).fails(1, &["absent"]);
}

#[test]
fn verify_finds_and_drops_damaged_entries_and_no_others() {
    let lab = Lab::new();
    let (Upstream { paths, .. }, flags) = need!(blobs(&lab, 3));
    prefetch(&lab, &paths, &flags);
    let verify = format!("narfs cache verify {flags}");
    lab.run(&verify).ok();
    damage(&lab.cache_entry(&paths[0]));
    lab.write(&lab.cache_entry(&paths[1]), "cut off");
    let outcome = lab.run(&verify);
    outcome.fails(1, &["dropped"]);
    assert_mentions(&outcome.stdout, &[paths[0].hash().as_str(), paths[1].hash().as_str()]);
    assert_eq!(lab.list("xdg/narfs/paths"), [paths[2].hash().as_str()]);
    lab.run(&verify).ok();
}

#[test]
fn info_shows_what_takes_the_space_largest_first() {
    let lab = Lab::new();
    let trees = [Tree::file("small"), Tree::file(vec![1; 3 * MIB]), blob(0)];
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &trees));
    prefetch(&lab, &paths, &format!("--store {cache} {key}"));
    let info = lab.run("narfs cache info").ok();
    assert_mentions(&info, &[&lab.cache_dir(), "MiB", "10"]);
    assert!([1, 2, 0].map(|number| info.find(&paths[number].base_name()).unwrap()).is_sorted());
}

#[test]
fn offline_an_entry_that_cannot_be_read_is_an_error_and_not_an_absence() {
    let lab = Lab::new();
    let (Upstream { paths, .. }, flags) = need!(blobs(&lab, 1));
    prefetch(&lab, &paths, &flags);
    lab.write(&lab.cache_entry(&paths[0]), "cut off");
    let server = lab.serve(&format!("{flags} --offline"));
    let query = narfs_protocol::operations::IsValidPath { path: paths[0].clone() };
    assert_mentions(
        &refusal(WireClient::connect(&server.socket, 38).try_call(query)),
        &["damaged"],
    );
    lab.mount(&format!("{flags} --offline")).assert_refuses(&paths[0], &["damaged"]);
}

#[test]
fn users_of_one_group_share_a_folder_that_is_open_to_it() {
    let lab = need!(Lab::as_root());
    let (Upstream { paths, .. }, flags) = need!(blobs(&lab, 2));
    let (user, flags) = (User::of(&lab), format!("{flags} --cache-dir shared"));
    lab.run("install -d -m 2775 -g 65534 shared").ok();
    prefetch(&lab, &paths[..1], &flags);
    user.sh(&format!("narfs prefetch {} {flags}; narfs cache pin {0} {flags}", paths[1])).ok();
    user.sh(&format!("narfs cache gc --all {flags}")).ok();
    assert_eq!(lab.list("shared/paths"), [paths[1].hash().as_str()]);
}
