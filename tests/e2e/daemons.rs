//! These tests use real daemons as sources, over each transport.

use std::path::Path;

use fastrand::Rng;
use narfs_test_data::{data, files};
use narfs_types::NarHash;

use crate::support::*;

fn package() -> Tree {
    Tree::dir([
        ("bin", Tree::dir([("hello", Tree::program("#!/bin/sh\necho hello\n"))])),
        ("data", Tree::file(noise(1, 300_000))),
        ("link", Tree::symlink("bin/hello")),
    ])
}

with_each_nix!(a_path_is_fetched_when_first_touched_and_no_sooner);
fn a_path_is_fetched_when_first_touched_and_no_sooner(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let library = store.add("library", &Tree::file("unused"));
    let hello = store.add_referring("hello", &package(), &[&library]);
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    assert_eq!(mount.listing(), []);
    assert_eq!((mount.count("paths_fetched"), mount.count("bytes_downloaded")), (0, 0));

    assert_eq!(lab.run(&mount.at(format!("{hello}/link"))).ok(), "hello\n");
    mount.assert_holds(&hello, &package());
    assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
    assert_eq!(mount.listing(), [hello]);
    assert_eq!(mount.count("paths_fetched"), 1);
    assert_eq!(mount.count("bytes_downloaded"), package().nar().len());
    assert!(mount.count("cache_bytes") >= 300_000);
}

with_each_nix!(random_trees_come_through_the_mount_unchanged);
fn random_trees_come_through_the_mount_unchanged(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let trees: Vec<_> =
        (0..40).map(|seed| Tree::random(&mut Rng::with_seed(seed), 3, 200_000)).collect();
    let paths = store.add_all(&trees);
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    std::thread::scope(|scope| {
        for (paths, trees) in paths.chunks(5).zip(trees.chunks(5)) {
            scope.spawn(|| {
                paths.iter().zip(trees.iter()).for_each(|(p, t)| mount.assert_holds(p, t))
            });
        }
    });
}

#[test]
fn every_corpus_path_dumps_to_its_nar_hash() {
    let (lab, corpus, nix) = (Lab::new(), need!(Corpus::find()), need!(Nix::any()));
    let store = corpus.store(&lab, &nix);
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    let infos = store.sh("nix path-info --all --json").json();
    assert!(infos.as_object().unwrap().len() > 50);
    for (path, info) in infos.as_object().unwrap() {
        let dump = format!("nix-store --dump {} | openssl sha256 -r", mount.at(path));
        let found: NarHash = store.sh(&dump).ok()[..64].parse().unwrap();
        assert_eq!(found, info["narHash"].as_str().unwrap().parse().unwrap(), "{path}");
    }
}

#[test]
fn real_programs_run_from_the_mount_and_fetch_only_what_they_touch() {
    let (lab, corpus, nix) = (Lab::new(), need!(Corpus::find()), need!(Nix::any()));
    need!(program("bwrap"));
    let daemon = corpus.store(&lab, &nix).daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    for workload in ["jq", "python", "git", "gcc"] {
        assert_eq!(corpus.run(&lab, &mount.dir, workload).ok(), "42\n", "{workload}");
    }
    assert!(mount.listing().contains(&corpus.path("glibc")));
    assert!(!mount.listing().contains(&corpus.path("cmake")));
}

#[test]
fn the_sample_nars_come_through_the_mount_unchanged() {
    let (lab, samples) = (Lab::new(), files(&data!("nar/valid"), "nar"));
    let store = need!(NixStore::any(&lab));
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon}"));
    for sample in samples {
        let path = path_named(sample.file_stem().and_then(|stem| stem.to_str()).unwrap());
        store.sh(&format!("nix-store --restore {} < {sample:?}", store.real(&path))).ok();
        store.register(&[(&path, &[])]);
        let tree = Tree::load(Path::new(&mount.at(&path))).unwrap();
        assert_eq!(tree.nar(), std::fs::read(&sample).unwrap(), "{sample:?}");
    }
}

#[test]
fn every_protocol_from_1_18_works_and_older_ones_are_refused_with_the_reason() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let path = store.add("hello", &package());
    let daemon = store.daemon();
    for minor in 10..=38 {
        let relay = Listener::lowering_version(&lab, &daemon.socket, minor);
        let prefetch =
            |path| lab.run(&format!("narfs prefetch {path} --store {relay} --cache-dir c{minor}"));
        if minor < 18 {
            prefetch(&path).fails(1, &["1.18", &format!("1.{minor}"), "NAR"]);
        } else {
            prefetch(&path).ok();
            let mount = lab.mount(&format!("--store {relay} --cache-dir c{minor}"));
            mount.assert_holds(&path, &package());
            assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT), "1.{minor}");
        }
    }
}

#[test]
fn the_store_called_daemon_is_the_socket_that_nix_would_use() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let path = store.add("hello", &Tree::file("hello"));
    let _daemon = store.daemon_at(&lab.path("default.socket"));
    for (number, flags) in ["--store daemon", "--store unix://", ""].into_iter().enumerate() {
        let mount = lab.mount(&format!("{flags} --cache-dir cache{number}"));
        assert_eq!(mount.read(&path), Ok("hello".into()), "{flags}");
    }
}

with_each_nix!(a_signed_path_comes_through_a_real_sshd);
fn a_signed_path_comes_through_a_real_sshd(nix: Nix) {
    let lab = Lab::new();
    let sshd = need!(Sshd::start(&lab));
    let (store, key) = (nix.store(&lab), Key::new(&lab, &nix, "builder-1"));
    let paths = store.add_all(&[package(), Tree::file("second")]);
    store.sign_all(&key);
    let mount = lab.mount_with(&format!("--store {} {key}", store.over_ssh("builder")), |narfs| {
        narfs.env("NIX_SSHOPTS", &sshd.options);
    });
    mount.assert_holds(&paths[0], &package());
    assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));

    children(sshd.process.pid()).into_iter().for_each(kill_with_descendants);
    assert_eq!(mount.read(&paths[1]), Ok("second".into()));
    let helpers = children(mount.worker());
    assert!(!helpers.is_empty());
    mount.stop();
    wait_until("ssh has ended", || !helpers.iter().copied().any(is_alive));
}

#[test]
fn what_ssh_says_when_it_cannot_connect_is_in_the_error() {
    let lab = Lab::new();
    need!(program("ssh"));
    let mount = lab.mount_with("--store ssh-ng://127.0.0.1", |narfs| {
        narfs.env("NIX_SSHOPTS", format!("-F /dev/null -p {}", free_port()));
    });
    mount.assert_refuses(&path_named("any"), &["ssh-ng://127.0.0.1"]);
    assert_mentions(&mount.log(), &["Connection refused"]);
}

#[test]
fn a_remote_daemon_needs_a_trusted_signature_or_trusted_true() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let [key, impostor] = [(); 2].map(|()| Key::new(&lab, &store.nix, "builder-1"));
    let signed = store.add("signed", &Tree::file("signed"));
    store.sign_all(&key);
    let unsigned = store.add("unsigned", &Tree::file("unsigned"));
    let url = store.over_ssh("localhost");

    let mount = lab.mount(&format!("--store {url}"));
    mount.assert_refuses(&signed, &["builder-1", "--trusted-public-key"]);
    assert_eq!(mount.count("bytes_downloaded"), 0);
    lab.mount(&format!("--store {url} {impostor}")).assert_refuses(&signed, &["does not match"]);

    let mount = lab.mount(&format!("--store {url} {key}"));
    assert_eq!(mount.read(&signed), Ok("signed".into()));
    mount.assert_refuses(&unsigned, &["not signed", "trusted=true"]);
    let mount = lab.mount(&format!("--store {url}&trusted=true"));
    assert_eq!(mount.read(&unsigned), Ok("unsigned".into()));
}

#[test]
fn a_cached_path_is_judged_anew_unless_its_source_was_trusted() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let key = Key::new(&lab, &store.nix, "builder-1");
    let signed = store.add("signed", &Tree::file("x"));
    store.sign_all(&key);
    let [unchecked, vouched] =
        ["unchecked", "vouched"].map(|name| store.add(name, &Tree::file("x")));
    let url = store.over_ssh("localhost");
    lab.run(&format!("narfs prefetch {signed} --store {url} {key}")).ok();
    lab.run(&format!("narfs prefetch {unchecked} --store {url} --no-check-sigs")).ok();
    lab.run(&format!("narfs prefetch {vouched} --store {url}&trusted=true")).ok();

    for (flags, mut shown) in [
        (String::new(), vec![&vouched]),
        (key.to_string(), vec![&vouched, &signed]),
        ("--no-check-sigs".into(), vec![&vouched, &signed, &unchecked]),
    ] {
        let mount = lab.mount(&format!("--store {url} --offline {flags}"));
        shown.sort();
        assert_eq!(Vec::from_iter(&mount.listing()), shown, "{flags}");
        for path in [&signed, &unchecked, &vouched] {
            assert_eq!(mount.touch(path).is_ok(), shown.contains(&path), "{path} with {flags}");
        }
    }
}

#[test]
fn a_daemon_that_narfs_started_does_not_keep_the_mount_alive() {
    let (lab, nix) = (need!(Lab::as_root()), need!(Nix::any()));
    let store = nix.store(&lab);
    let path = store.add("hello", &package());
    let mut mount = lab.mount(&format!("--store {}&trusted=true", store.over_ssh("localhost")));
    mount.cat(format!("{path}/data")).wait().ok();
    lab.run(&format!("umount {}", mount.dir)).ok();
    mount.process.wait().ok();
}
