//! These tests show which names in the root cost a request, and what is remembered about them.

use crate::support::*;

#[test]
fn mounting_listing_and_names_that_are_no_store_paths_cost_no_request() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let hash = daemon.add("hello", &Tree::file("hello")).hash().to_string();
    let mount = lab.mount(&format!("--store {daemon}"));
    assert_eq!(lab.sh(&format!("find {} -mindepth 1", mount.dir)).ok(), "");
    let near_misses = [format!("{hash}-"), format!("{hash}-a b"), format!("{}-a", "e".repeat(32))];
    for name in [".links", ".git", "tmp", &hash].into_iter().chain(near_misses.iter().map(|n| &**n))
    {
        assert_eq!(mount.touch(format!("/nix/store/{name}")), Err(Errno::NOENT), "{name}");
    }
    lab.python(&format!("import os; assert not os.path.lexists(b'{}/\\xff')", mount.dir)).ok();
    assert_eq!(daemon.requests(), 0);
}

#[test]
fn nixs_probes_beside_a_known_or_absent_path_cost_no_request() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let (known, absent) = (daemon.add("hello", &Tree::file("hello")), path_named("absent"));
    let mount = lab.mount(&format!("--store {daemon}"));
    mount.touch(&known).unwrap();
    assert_eq!(mount.touch(&absent), Err(Errno::NOENT));
    let requests = daemon.requests();
    for probe in [format!("{absent}.lock"), format!("{known}.lock"), format!("{known}.chroot")] {
        assert_eq!(mount.touch(probe), Err(Errno::NOENT));
    }
    assert_eq!(daemon.requests(), requests);
}

#[test]
fn a_probe_under_a_wrong_name_neither_hides_nor_fetches_the_path() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let path = store.add("Cargo.lock", &Tree::file("real"));
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    assert_eq!(mount.touch(format!("{path}.lock")), Err(Errno::NOENT));
    assert_eq!(mount.count("bytes_downloaded"), 0);
    assert_eq!(mount.read(&path), Ok("real".into()));
    let restarted = lab.mount(&format!("--store {daemon}"));
    assert_eq!(restarted.touch(format!("{path}.lock")), Err(Errno::NOENT));
}

#[test]
fn a_path_added_just_after_a_miss_is_found() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    assert_eq!(mount.touch(path_named("late")), Err(Errno::NOENT));
    let path = store.add("late", &Tree::file("late"));
    wait_until("the path is found", || mount.read(&path) == Ok("late".into()));
}

#[test]
fn callers_who_want_the_same_path_share_one_download() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let tree = Tree::file(noise(1, MIB));
    let path = daemon.add("shared", &tree);
    daemon.inject(&path, Fault::PauseAfterEachPiece(std::time::Duration::from_millis(20)));
    let mount = lab.mount(&format!("--store {daemon}"));
    std::thread::scope(|scope| {
        (0..32).for_each(|_| _ = scope.spawn(|| mount.assert_holds(&path, &tree)));
    });
    assert_eq!(daemon.downloads(&path), 1);
}

#[test]
fn the_daemons_own_messages_are_logged_and_disturb_nothing() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let path = daemon.add("hello", &Tree::file("hello"));
    let fields = [numbers(&[2, 0, 7, 1]), word("field")].concat();
    let log_messages = [
        [numbers(&[STDERR_NEXT]), word(b"a line from the daemon \xff\n")].concat(),
        [numbers(&[0x53545254, 1, 99, 9999]), word("busy"), fields.clone(), numbers(&[0])].concat(),
        [numbers(&[0x52534c54, 1, 9999]), fields].concat(),
        numbers(&[0x53544f50, 1]),
    ];
    daemon.edit(&path, |served| served.log_messages = log_messages.concat());
    let mount = lab.mount(&format!("--store {daemon} -v"));
    assert_eq!(mount.read(&path), Ok("hello".into()));
    assert_mentions(&mount.log(), &["a line from the daemon"]);
}
