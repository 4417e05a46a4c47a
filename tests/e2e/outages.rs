//! These tests use sources that are down, slow or restarting.

use std::time::Duration;

use crate::support::*;

#[test]
fn with_the_daemon_down_the_mount_serves_what_is_cached_and_gives_eio_for_the_rest() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let [cached, other] = ["cached", "other"].map(|name| store.add(name, &Tree::file(name)));
    let mut daemon = store.daemon();
    lab.run(&format!("narfs prefetch {cached} --store {daemon}")).ok();
    daemon.process.kill();

    let mount = lab.mount(&format!("--store {daemon}"));
    assert_eq!(mount.read(&cached), Ok("cached".into()));
    mount.assert_refuses(&other, &[&daemon.socket, "Connection refused"]);
    mount.assert_refuses(&path_named("absent"), &[&daemon.socket]);
    let _daemon = store.daemon_at(&daemon.socket);
    assert_eq!(mount.read(&other), Ok("other".into()));
}

with_each_nix!(a_restart_of_the_daemon_goes_unnoticed);
fn a_restart_of_the_daemon_goes_unnoticed(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let paths = store.add_all(&vec![Tree::file("x"); 17]);
    let mut daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    // Many lookups at once leave many dead connections in the pool.
    std::thread::scope(|scope| {
        paths[1..].iter().for_each(|path| _ = scope.spawn(|| mount.touch(path.clone()).unwrap()));
    });
    daemon.process.kill();
    let _daemon = store.daemon_at(&daemon.socket);
    assert_eq!(mount.read(&paths[0]), Ok("x".into()));
}

with_each_nix!(a_path_whose_files_vanish_after_its_info_breaks_no_later_fetch);
fn a_path_whose_files_vanish_after_its_info_breaks_no_later_fetch(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let [gone, other] = ["gone", "other"].map(|name| store.add(name, &Tree::file(name)));
    std::fs::remove_file(store.real(&gone)).unwrap();
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    mount.assert_refuses(&gone, &[&daemon.socket]);
    assert_eq!(mount.read(&other), Ok("other".into()));
    lab.write(&store.real(&gone), "gone");
    assert_eq!(mount.read(&gone), Ok("gone".into()));
}

#[test]
fn a_download_that_is_cut_or_finds_the_path_collected_is_tried_again() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let mount = lab.mount(&format!("--store {daemon}"));
    let tree = Tree::file(noise(1, MIB));
    let (nar, gone) = (tree.nar(), error_reply("getting status: No such file or directory"));
    let answers = [&nar[..0], &nar[..50], &nar[..MIB / 2], &nar[..nar.len() - 1], &gone];
    let old_style = [&nar[..24], &gone].concat();
    for (number, answer) in answers.into_iter().chain([&old_style[..]]).enumerate() {
        let path = daemon.add(&format!("cut-{number}"), &tree);
        daemon.inject(&path, Fault::DownloadIs([&numbers(&[STDERR_LAST]), answer].concat()));
        daemon.edit(&path, |served| served.is_fault_temporary = true);
        mount.assert_holds(&path, &tree);
        assert_eq!(daemon.downloads(&path), 2);
    }
}

#[test]
fn a_stalled_download_ends_in_eio_after_a_few_tries() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let path = daemon.add("stalled", &Tree::file("hello"));
    daemon.inject(&path, Fault::StallAt(100));
    let mount = lab.mount(&format!("--store {daemon} --timeout 300ms"));
    mount.assert_refuses(&path, &[daemon.socket(), "300ms"]);
    assert!((2..=5).contains(&daemon.downloads(&path)));
    daemon.repair(&path);
    assert_eq!(mount.read(&path), Ok("hello".into()));
}

#[test]
fn a_daemon_that_never_answers_ends_in_eio() {
    let lab = Lab::new();
    let silent =
        Listener::start(&lab, |mut s| std::io::copy(&mut s, &mut std::io::sink()).map(drop));
    let mount = lab.mount(&format!("--store {silent} --timeout 200ms"));
    mount.assert_refuses(&path_named("any"), &[&silent.socket]);
}

#[test]
fn a_slow_download_that_keeps_moving_never_times_out() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let tree = Tree::file(noise(1, 2000));
    let path = daemon.add("slow", &tree);
    daemon.inject(&path, Fault::PauseAfterEachPiece(Duration::from_millis(120)));
    lab.mount(&format!("--store {daemon} --timeout 1s")).assert_holds(&path, &tree);
    assert_eq!(daemon.downloads(&path), 1);
}

#[test]
fn hanging_downloads_hold_up_nothing_else() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let [cached, fresh] = ["cached", "fresh"].map(|name| daemon.add(name, &Tree::file(name)));
    lab.run(&format!("narfs prefetch {cached} --store {daemon}")).ok();
    let mount = lab.mount(&format!("--store {daemon} --timeout 1h"));
    let hang = |number| {
        let path = daemon.add(&format!("hanging-{number}"), &Tree::file("at last"));
        daemon.inject(&path, Fault::StallAt(100));
        let reader = lab.spawn(&mut lab.command(&format!("cat {}", mount.at(&path))));
        daemon.wait_for_download(&path);
        (path, reader)
    };
    let hanging: Vec<_> = (0..4).map(hang).collect();

    let script = format!("ls {} | wc -l; cat {} {}", mount.dir, mount.at(cached), mount.at(fresh));
    assert_eq!(lab.sh(&script).ok(), "1\ncachedfresh");
    assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
    wait_until("the root shows the new path", || mount.listing().len() == 2);
    assert_mentions(&mount.status()["downloads"].to_string(), &["hanging-0", "hanging-3"]);
    for (path, mut reader) in hanging {
        daemon.repair(&path);
        assert_eq!(reader.wait().ok(), "at last");
    }
}

#[test]
fn a_signal_ends_a_program_that_waits_for_a_fetch() {
    use std::os::unix::process::ExitStatusExt;
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let mount = lab.mount(&format!("--store {daemon} --timeout 1h"));
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let path = daemon.add(&format!("hanging-{}", signal.as_raw()), &Tree::file("at last"));
        daemon.inject(&path, Fault::StallAt(100));
        let cat = format!("env --default-signal cat {}", mount.at(&path));
        let mut reader = lab.spawn(&mut lab.command(&cat));
        daemon.wait_for_download(&path);
        reader.signal(signal);
        assert_eq!(reader.wait().status.signal(), Some(signal.as_raw()));
        daemon.repair(&path);
        assert_eq!(mount.read(&path), Ok("at last".into()));
    }
}

#[test]
fn a_signal_that_a_program_handles_does_not_fail_its_lookup() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let path = daemon.add("slow", &Tree::file("hello"));
    daemon.inject(&path, Fault::PauseAfterEachPiece(Duration::from_millis(40)));
    let mount = lab.mount(&format!("--store {daemon}"));
    let script = format!(
        "import ctypes, signal\nsignal.signal(signal.SIGALRM, lambda *_: None)\n\
         signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)\n\
         print(ctypes.CDLL(None).access(b'{}', 0))\nsignal.setitimer(signal.ITIMER_REAL, 0)",
        mount.at(&path)
    );
    assert_eq!(lab.python(&script).ok(), "0\n");
}

#[test]
fn with_one_source_failing_only_what_the_next_one_has_gets_an_answer() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let path = store.add("present", &Tree::file("present"));
    let (down, daemon) = (lab.path("down.socket"), store.daemon());
    let mount = lab.mount(&format!("--store unix://{down} --store {daemon}"));
    assert_eq!(mount.read(&path), Ok("present".into()));
    mount.assert_refuses(&path_named("absent"), &[&down]);

    let restarted = store.nix.store(&lab);
    let only_there = restarted.add("only-there", &Tree::file("back"));
    let _daemon = restarted.daemon_at(&down);
    assert_eq!(mount.read(&only_there), Ok("back".into()));
    assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
}

#[test]
fn a_corrupt_or_untrusted_answer_is_passed_over_for_the_next_source() {
    let lab = Lab::new();
    let (good, untrusted) = (need!(NixStore::any(&lab)), need!(NixStore::any(&lab)));
    let corrupt = FakeDaemon::start(&lab);
    let path = good.add("hello", &Tree::file("true"));
    untrusted.add("hello", &Tree::file("fake"));
    corrupt.add("hello", &Tree::file("true"));
    corrupt.edit(&path, |served| served.nar = Tree::file("fake").nar().into());
    let (first, last) = (untrusted.over_ssh("localhost"), good.daemon());
    let mount = lab.mount(&format!("--store {first} --store {corrupt} --store {last}"));
    assert_eq!(mount.read(&path), Ok("true".into()));
    assert!(corrupt.downloads(&path) > 0);
}
