//! These tests use a daemon that sends wrong or malformed answers.

use std::io::Write;

use narfs_test_data::{data, files};

use crate::support::*;

/// Corrupts a path, checks all that is promised about its refusal, and then repairs it.
#[track_caller]
fn check(cases: impl IntoIterator<Item = (&'static str, impl FnOnce(&mut Served))>) {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let mount = lab.mount(&format!("--store {daemon} --timeout 1s"));
    let worker = mount.worker();
    for (number, (cause, corrupt)) in cases.into_iter().enumerate() {
        let name = format!("corrupted-{number}");
        let path = daemon.add(&name, &Tree::file("true bytes"));
        daemon.edit(&path, corrupt);
        mount.assert_refuses(&path, &[daemon.socket(), cause]);
        assert!(!lab.is_cached(&path));
        lab.assert_no_download_is_left();

        let other = daemon.add(&format!("other-{number}"), &Tree::file("other"));
        assert_eq!(mount.read(other), Ok("other".into()));
        daemon.add(&name, &Tree::file("true bytes"));
        assert_eq!(mount.read(&path), Ok("true bytes".into()));
    }
    assert_eq!(mount.worker(), worker, "the worker crashed");
    assert!(peak_memory(worker) < 64 * MIB);
}

type Spoil = fn(&mut Served);

#[test]
fn a_wrong_hash_or_size_is_refused_and_not_remembered() {
    let cases: [(_, Spoil); 6] = [
        ("hash", |served| served.nar = Tree::file("fake bytes").nar().into()),
        ("hash", |served| served.info.nar_hash.0[31] ^= 1),
        ("bytes", |served| served.info.nar_size -= 8),
        ("bytes", |served| served.info.nar_size += 8),
        ("", |served| served.info.nar_size = 1 << 50),
        ("", |served| served.info.nar_size = u64::MAX),
    ];
    check(cases);
}

#[test]
fn each_malformed_sample_nar_is_refused_although_its_hash_is_true() {
    let samples = files(&data!("nar/invalid"), "nar");
    check(samples.iter().map(|sample| {
        let nar = std::fs::read(sample).unwrap();
        let is_cut = sample.ends_with("regular-truncated-padding.nar");
        (if is_cut { "closed" } else { "at byte" }, move |served: &mut Served| {
            served.info.nar_hash = narfs_types::NarHash::of(&nar);
            served.info.nar_size = nar.len() as u64;
            served.fault = Some(Fault::DownloadIs([numbers(&[STDERR_LAST]), nar].concat()));
        })
    }));
}

#[test]
fn a_nar_that_goes_on_beyond_its_size_is_cut_off() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let path = daemon.add("endless", &Tree::file("short"));
    daemon.edit(&path, |served| served.nar = Tree::file(vec![0; 64 * MIB]).nar().into());
    let mount = lab.mount(&format!("--store {daemon}"));
    mount.assert_refuses(&path, &[daemon.socket()]);
    assert!(mount.count("bytes_downloaded") < 16 * MIB);
}

#[test]
fn nonsense_in_place_of_path_info_is_refused_without_allocating_for_it() {
    let found = numbers(&[STDERR_LAST, 1]);
    let up_to_references = [found.clone(), word(""), word("0".repeat(64))].concat();
    let replies = [
        ("", Vec::new()),
        ("", b"<html>Bad gateway</html>".to_vec()),
        ("", numbers(&[STDERR_NEXT, 1 << 40])),
        ("", numbers(&[STDERR_LAST, 1, u64::MAX])),
        ("", [up_to_references.clone(), numbers(&[1 << 40])].concat()),
        ("elsewhere", [up_to_references, strings(["/elsewhere"])].concat()),
        ("hash", [found.clone(), word(""), word("no hash")].concat()),
        ("padding", [found, numbers(&[1, u64::MAX])].concat()),
        ("database is locked", error_reply("database is locked")),
    ];
    check(replies.map(|(cause, reply)| {
        (cause, move |served: &mut Served| served.fault = Some(Fault::InfoIs(reply)))
    }));
}

#[test]
fn nonsense_in_place_of_a_nar_is_refused_without_allocating_for_it() {
    let last = numbers(&[STDERR_LAST]);
    let file = words(&[b"nix-archive-1", b"(", b"type", b"regular", b"contents"]);
    let replies = [
        ("", last.clone()),
        ("disk on fire", error_reply("disk on fire")),
        ("", [last.clone(), word("nix-archive-1"), error_reply("gone")].concat()),
        ("", [last.clone(), numbers(&[1 << 40])].concat()),
        ("", [last, file, numbers(&[1 << 40, 0, 0])].concat()),
    ];
    check(replies.map(|(cause, reply)| {
        (cause, move |served: &mut Served| served.fault = Some(Fault::DownloadIs(reply)))
    }));
}

#[test]
fn a_socket_that_is_no_daemon_gives_eio() {
    let lab = Lab::new();
    let greetings = [b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(), numbers(&[0x6478696f, 0x226])];
    for greeting in greetings {
        let server = Listener::start(&lab, move |mut stream| {
            stream.write_all(&greeting)?;
            std::io::copy(&mut stream, &mut std::io::sink()).map(drop)
        });
        lab.mount(&format!("--store {server}")).assert_refuses(&path_named("a"), &[&server.socket]);
    }
}

#[test]
fn odd_bytes_from_a_source_are_escaped_in_logs_and_json() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let bad_name = Tree::Directory([(b"\xff/\n\x1b[2J".to_vec(), Tree::file(""))].into());
    let (named, failing) = (daemon.add("named", &bad_name), daemon.add("failing", &bad_name));
    daemon.inject(&failing, Fault::InfoIs(error_reply(b"first\nsecond \xff\x1b[31mred")));
    let mount = lab.mount(&format!("--store {daemon}"));
    mount.assert_refuses(&named, &["\\xff"]);
    mount.assert_refuses(&failing, &["first", "second", "red"]);
    assert!(!mount.log().contains('\x1b'), "{:?}", mount.log());
    assert_mentions(&mount.status()["errors"].to_string(), &["xff", "second"]);
}

#[test]
fn a_failure_that_says_not_valid_is_no_absence() {
    let fail = |served: &mut Served| {
        served.fault = Some(Fault::InfoIs(error_reply("its certificate is not valid")))
    };
    check([("certificate", fail)]);
}
