//! These tests cover `narfs prefetch`.

use crate::support::*;

with_each_nix!(prefetch_takes_the_paths_named_or_their_whole_closure);
fn prefetch_takes_the_paths_named_or_their_whole_closure(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let [leaf, unrelated] = ["leaf", "unrelated"].map(|name| store.add(name, &Tree::file(name)));
    let middle = store.add_referring("middle", &Tree::file("m"), &[&leaf, &path_named("middle")]);
    let top = store.add_referring("top", &Tree::file("t"), &[&middle]);
    let daemon = store.daemon();
    let cached = || [&top, &middle, &leaf, &unrelated].map(|path| lab.is_cached(path));
    lab.run(&format!("narfs prefetch {top} --store {daemon}")).ok();
    assert_eq!(cached(), [true, false, false, false]);
    lab.run(&format!("narfs prefetch --closure {top} --store {daemon}")).ok();
    assert_eq!(cached(), [true, true, true, false]);
    lab.run(&format!("narfs prefetch --closure {top} --store {daemon} --offline")).ok();
}

#[test]
fn a_closure_is_downloaded_in_parallel_and_each_path_once() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let paths = ["top", "left", "right"].map(|name| daemon.add(name, &Tree::file(name)));
    daemon.edit(&paths[0], |served| served.info.references = paths.clone().into());
    daemon.edit(&paths[1], |served| served.info.references = paths.clone().into());
    paths.iter().for_each(|path| daemon.inject(path, Fault::StallAt(50)));
    let line = format!("narfs prefetch --closure {0} {0} --store {daemon} --timeout 1h", paths[0]);
    let mut prefetch = lab.spawn(&mut lab.command(&line));
    let under_way = || paths.iter().map(|path| daemon.downloads(path)).sum::<usize>();
    wait_until("two downloads are under way", || under_way() >= 2);
    paths.iter().for_each(|path| daemon.repair(path));
    prefetch.wait().ok();
    lab.run(&line).ok();
    assert_eq!(paths.map(|path| daemon.downloads(&path)), [1, 1, 1]);
}

#[test]
fn a_path_that_fails_or_does_not_fit_is_named_and_the_others_still_arrive() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (small, absent) = (store.add("small", &Tree::file("x")), path_named("absent"));
    let large = store.add("large", &Tree::file(vec![0; MIB]));
    let daemon = store.daemon();
    lab.run(&format!("narfs prefetch {absent} {small} --store {daemon}"))
        .fails(1, &[&absent.base_name()]);
    assert!(lab.is_cached(&small));
    lab.run(&format!("narfs prefetch {large} --store {daemon} --cache-size 100K"))
        .fails(1, &["--cache-size"]);
}

#[test]
fn progress_bars_are_drawn_on_a_terminal_and_nowhere_else() {
    let lab = Lab::new();
    need!(program("script"));
    let daemon = FakeDaemon::start(&lab);
    let path = daemon.add("slow", &Tree::file(vec![0; MIB]));
    daemon.inject(&path, Fault::PauseAfterEachPiece(std::time::Duration::from_millis(25)));
    let prefetch = format!("narfs prefetch {path} --store {daemon} --cache-dir");
    let drawn = lab
        .sh(&format!("TERM=xterm script -qec 'stty cols 100 rows 30; {prefetch} a' /dev/null"))
        .ok();
    assert_mentions(&drawn, &["\x1b[2K", "iB"]);
    let piped = lab.sh(&format!("TERM=xterm {prefetch} b 2>&1")).ok();
    assert!(!piped.contains(['\x1b', '\r']), "{piped:?}");
}

#[test]
fn what_fits_in_the_bound_arrives_beside_an_idle_mount_that_has_filled_it() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let add = |seed| daemon.add(&format!("item-{seed}"), &Tree::file(noise(seed, MIB)));
    let (paths, flags) =
        (Vec::from_iter((0..13).map(add)), format!("--store {daemon} --cache-size 10M"));
    let (mount, (held, wanted)) = (lab.mount(&flags), paths.split_at(9));
    held.iter().for_each(|path| drop(mount.bytes(path).unwrap()));
    wait_until("the mount has said what it holds", || {
        lab.sh("cat xdg/narfs/holds/* || true").ok().lines().count() == held.len()
    });
    let mut prefetch = lab.command(&format!("narfs prefetch {flags}"));
    lab.finish(prefetch.args(wanted.iter().map(StorePath::to_string))).ok();
    assert!(wanted.iter().all(|path| lab.is_cached(path)));
    assert!(lab.cache_blocks() <= 10 * MIB);
}
