//! These tests cover what a true listing saves, and that it costs nothing.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use crate::support::*;

#[track_caller]
fn assert_probes(mount: &Mount, path: &StorePath) {
    assert!(mount.stat(format!("{path}/share/empty")).unwrap().is_dir());
    assert_eq!(mount.touch(format!("{path}/bin/absent")), Err(Errno::NOENT));
    assert_eq!(mount.touch(format!("{path}/nix-support/setup-hook")), Err(Errno::NOENT));
}

#[test]
fn a_look_that_finds_nothing_downloads_nothing_and_anything_more_takes_the_nar() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 3));
    let (mount, paths) = (lab.mount(&listed.to_string()), &listed.paths);
    paths.iter().for_each(|path| assert_probes(&mount, path));
    assert_eq!((listed.nars_sent(), mount.count("downloads_saved_by_listings")), (0, 3));
    assert!(mount.count("bytes_saved_by_listings") > 300_000);
    assert_mentions(&lab.run(&format!("narfs status {}", mount.dir)).ok(), &["saved 3 downloads"]);

    mount.touch(format!("{}/bin/tool0", paths[0])).unwrap();
    assert_eq!(listed.nars_sent(), 1);
    mount.touch(format!("{}/bin/alias", paths[1])).unwrap();
    assert_eq!(listed.nars_sent(), 2);
    assert!(lab.list(&mount.at(format!("{}/share/empty", paths[2]))).is_empty());
    assert_eq!((listed.nars_sent(), mount.count("downloads_saved_by_listings")), (3, 0));
    mount.assert_holds(&paths[0], &package_of("tool0"));
    assert!(lab.list(&format!("{}/listings", lab.cache_dir())).is_empty());
}

#[test]
fn under_trust_only_contents_take_the_nar() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let Listed { server, store, paths, .. } = &listed;
    let find = |dir: String| {
        lab.sh(&format!("cd {dir}; find ! -type d -printf '%p %y %s %l\n' | sort")).ok()
    };
    for flags in [format!("{listed} --listings trust"), format!("--store {server}?trusted=true")] {
        let (mount, before) =
            (lab.mount(&format!("{flags} --cache-dir {}", lab.fresh("own"))), listed.nars_sent());
        assert_eq!(find(mount.at(&paths[0])), find(store.real(&paths[0])));
        assert_eq!(listed.nars_sent(), before);
        mount.assert_holds(&paths[0], &package_of("tool0"));
    }
}

#[test]
fn they_can_be_turned_off_and_are_off_over_plain_http_to_another_host() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let Listed { server, key, .. } = &listed;
    let config = lab.write("off.toml", "listings = 'off'");
    for (variable, value, flags) in [
        ("A", String::new(), format!("{listed} --listings off")),
        ("NARFS_LISTINGS", "off".into(), listed.to_string()),
        ("NARFS_CONFIG", config, listed.to_string()),
        // The proxy is our server, so the name is never resolved.
        ("http_proxy", server.to_string(), format!("--store http://cache.invalid {key}")),
    ] {
        let (flags, before) =
            (format!("{flags} --cache-dir {}", lab.fresh("own")), listed.nars_sent());
        assert_probes(&lab.mount_with(&flags, |it| _ = it.env(variable, value)), &listed.paths[0]);
        assert_eq!(
            (listed.nars_sent(), listed.listings_asked_for()),
            (before + 1, 0),
            "{variable}"
        );
    }
    lab.run("narfs config check --listings maybe").fails(2, &["probe, trust or off"]);
}

#[test]
fn every_spelling_in_use_is_read() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 7));
    let filters =
        ["zstd", "xz", "brotli", "brotli", "gzip", "cat", r#"sed -E 's/"narOffset":[0-9]+,//g'"#];
    for (path, filter) in listed.paths.iter().zip(filters) {
        let file = listed.cache.listing_file(path);
        lab.write(&file, filtered(&lab, filter, lab.read(&file).as_bytes()));
    }
    let encoded = [(3, "br"), (4, "gzip")].map(|(n, name)| (listed.paths[n].hash(), name));
    listed.server.intercept(move |request, response| {
        for (_, name) in encoded.iter().filter(|it| request.target == format!("/{}.ls", it.0)) {
            response.headers.push(format!("Content-Encoding: {name}"));
        }
    });
    let mount = lab.mount(&listed.to_string());
    listed.paths.iter().for_each(|path| assert_probes(&mount, path));
    assert_eq!(listed.nars_sent(), 0);
}

#[test]
fn they_come_from_folders_and_buckets_and_through_compositions() {
    let lab = Lab::new();
    let Listed { cache, key, paths, .. } = need!(Listed::tools(&lab, 1));
    let (s3, empty) = (need!(S3::start(&lab)), lab.mkdir("empty"));
    lab.run(&format!("cp -rT {} {}", cache.dir, s3.bucket.dir)).ok();
    let pair =
        format!("stores.root = {{ type = 'combined', near = 'memory://', far = '{cache}' }}");
    for stores in [
        format!("--store {s3}"),
        format!("--store file://{empty} --store {cache}"),
        format!("--config {}", lab.write("pair.toml", pair)),
    ] {
        let flags = format!("{stores} {key} --cache-dir {}", lab.fresh("own"));
        let mount = lab.mount_with(&flags, S3::log_in);
        assert_probes(&mount, &paths[0]);
        assert_eq!(mount.count("paths_fetched"), 0, "{stores}");
    }
}

#[test]
fn a_second_run_asks_nothing_and_offline_gives_the_same_answers() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let (path, key) = (&listed.paths[0], &listed.key);
    assert_probes(&lab.mount(&listed.to_string()), path);
    assert_probes(&lab.mount(&listed.to_string()), path);
    assert_eq!(listed.server.requests(|_| true).len(), 2);
    let offline = lab.mount(&format!("--offline {key}"));
    assert_probes(&offline, path);
    assert_eq!(offline.touch(format!("{path}/bin/tool0")), Err(Errno::IO));

    assert_eq!(lab.mount("--offline").touch(path), Err(Errno::NOENT));
    // The signed info still shows that the path exists.
    assert_eq!(lab.mount(&format!("--offline {key} --listings off")).touch(path), Err(Errno::IO));
    lab.run("narfs cache gc --all").ok();
    assert_eq!(lab.mount(&format!("--offline {key}")).touch(path), Err(Errno::NOENT));
}

#[test]
fn inode_numbers_keep_their_meaning_when_the_nar_arrives_and_across_a_crash() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let (mount, path) = (lab.mount(&listed.to_string()), &listed.paths[0]);
    let share = std::fs::File::open(mount.at(format!("{path}/share"))).unwrap();
    let inode = mount.stat(format!("{path}/share/empty")).unwrap().ino();
    mount.replace_worker(Signal::KILL);
    let open = |name| rustix::fs::openat(&share, name, rustix::fs::OFlags::RDONLY, 0.into());
    assert_eq!((open("absent").err(), listed.nars_sent()), (Some(Errno::NOENT), 0));
    assert_eq!(rustix::fs::fstat(open("data").unwrap()).unwrap().st_size, 100_000);
    mount.replace_worker(Signal::KILL);
    let found = lab.run(&format!("find {} -inum {inode}", mount.at(path))).ok();
    assert_eq!(found.trim(), mount.at(format!("{path}/share/empty")));
    mount.assert_holds(path, &package_of("tool0"));
}

#[test]
fn a_listing_is_asked_for_beside_the_narinfo_and_a_small_or_stalled_one_is_not_waited_for() {
    let lab = Lab::new();
    let small = Tree::dir([("file", Tree::file("x"))]);
    let listed = need!(Listed::holding(&lab, &[package_of("tool"), small]));
    let (mount, gate) = (lab.mount(&format!("{listed} --timeout 1h")), Gate::default());
    let watcher = gate.watcher();
    listed.server.intercept(move |_, response| response.unfinished_until = Some(watcher.clone()));
    let mut reader = mount.cat(format!("{}/bin/tool", listed.paths[0]));
    wait_until("both are asked for", || listed.server.requests(|_| true).len() == 2);
    gate.open();
    reader.wait().ok();

    let (stall, own) = (Gate::default(), lab.fresh("own"));
    let watcher = stall.watcher();
    listed.server.intercept(move |request, response| {
        response.unfinished_until = request.is_for_listing().then(|| watcher.clone());
    });
    let mount = lab.mount(&format!("{listed} --timeout 1h --cache-dir {own}"));
    listed.paths.iter().for_each(|path| mount.touch(path).unwrap());
    assert_eq!(mount.count("paths_fetched"), 2);
}

#[test]
fn a_source_that_has_none_is_asked_only_a_few_times() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 10));
    lab.sh(&format!("rm {}/*.ls", listed.cache.dir)).ok();
    let mount = lab.mount(&listed.to_string());
    listed.paths.iter().for_each(|path| assert_probes(&mount, path));
    assert_eq!((listed.listings_asked_for(), listed.nars_sent()), (3, 10));
}

#[test]
fn a_search_of_path_asks_about_all_its_entries_at_once() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 18));
    let (mount, gate) = (lab.mount(&listed.to_string()), Gate::default());
    let watcher = gate.watcher();
    let infos = Gate::default();
    let infos_watcher = infos.watcher();
    listed.server.intercept(move |request, response| {
        let is_info = request.target.ends_with(".narinfo");
        response.unfinished_until = Some(if is_info { &infos_watcher } else { &watcher }.clone());
    });
    let bins = Vec::from_iter(listed.paths.iter().map(|path| format!("{path}/bin")));
    let mut search = lab.command(&format!("/usr/bin/stat {}", mount.at(&listed.paths[0])));
    let mut search = lab.spawn(search.env("PATH", bins.join(":")));
    let infos_asked_for = || listed.server.requests(|it| it.target.ends_with(".narinfo")).len();
    wait_until("every info is asked for", || infos_asked_for() == 18);
    infos.open();
    wait_until("every listing is asked for", || listed.listings_asked_for() == 18);
    gate.open();
    search.wait().ok();
    listed.paths.iter().for_each(|path| assert_probes(&mount, path));
    assert_eq!(listed.server.requests(|_| true).len(), 36);
}

#[test]
fn the_listings_of_a_paths_references_are_fetched_with_its_nar() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let library = store.add("library", &package_of("library"));
    let tool = store.add_referring("tool", &package_of("tool"), &[&library]);
    let key = Key::new(&lab, &store.nix, "upstream-1");
    let listed = Listed::of(&lab, store, key, Vec::new());
    listed.server.intercept(|_, response| response.latency = Duration::from_millis(20));
    let mount = lab.mount(&listed.to_string());
    mount.touch(format!("{tool}/share/data")).unwrap();
    wait_until("the library's is asked for", || listed.listings_asked_for() == 2);
    assert_probes(&mount, &library);
    assert_eq!((listed.listings_asked_for(), listed.nars_sent()), (2, 1));
}

#[test]
fn a_profile_fetches_only_the_listing_of_a_path_that_was_only_probed() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 2));
    let mount = lab.mount(&format!("{listed} --record profile --cache-dir own"));
    listed.paths.iter().for_each(|path| assert_probes(&mount, path));
    mount.read(format!("{}/bin/tool1", listed.paths[1])).unwrap();
    mount.stop();
    lab.run(&format!("narfs prefetch --profile profile {listed}")).ok();
    assert_eq!(Vec::from_iter(listed.paths.iter().map(|it| lab.is_cached(it))), [false, true]);
    assert_probes(&lab.mount(&format!("--offline {}", listed.key)), &listed.paths[0]);
}

#[test]
fn a_build_in_the_sandbox_of_nix_fetches_only_the_inputs_that_it_reads() {
    for suite in ["trixie", "sid"] {
        let (lab, corpus) = (need!(Lab::as_root()), need!(Corpus::find()));
        let (nix, user) = (need!(Nix::find(suite)), User::of(&lab));
        user.grant_access_to(corpus.dir.trim_end_matches("/corpus"));
        let probes = format!(
            "test ! -e /etc/debian_version; test ! -e {}/nix-support/setup-hook; jq",
            corpus.path("cmake")
        );
        let expression = crate::serving::derivation_over(&corpus);
        lab.write("answer.nix", expression.replace("\"jq", &format!("\"set -e; {probes}")));
        let run = format!("narfs run {} --overlay layer --", corpus.flags());
        let build = format!("{}/nix-build --no-out-link answer.nix", nix.bin);
        let sandboxed = "NIX_CONFIG=$'sandbox = true\\nsandbox-fallback = false'";
        let output = user.sh(&format!("{sandboxed} {run} {build}")).ok();
        assert_eq!(user.sh(&format!("{run} cat {output}")).ok(), "42\n");
        assert!(lab.is_cached(&corpus.path("jq")) && !lab.is_cached(&corpus.path("cmake")));
        assert!(lab.cache_blocks() < 40 * MIB, "{}", lab.cache_blocks());
    }
}

#[test]
fn a_search_of_path_fetches_each_listing_once() {
    let lab = need!(Lab::as_root());
    let listed = need!(Listed::tools(&lab, 12));
    let dirs = Vec::from_iter(listed.paths.iter().map(|path| format!("{path}/bin"))).join(":");
    listed.server.intercept(|_, response| response.latency = std::time::Duration::from_millis(40));
    lab.run(&format!("narfs run {listed} -- env PATH={dirs} /bin/sh -c tool11")).ok();
    assert_eq!(listed.listings_asked_for(), 12);
}

#[test]
fn listings_that_have_arrived_leave_room_for_the_narinfos_to_be_asked_again() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 70));
    let asked = std::sync::Mutex::new(Vec::new());
    listed.server.intercept(move |request, response| {
        let mut asked = asked.lock().unwrap();
        asked.push(request.target.clone());
        if request.is_for_narinfo() && asked.iter().filter(|it| **it == request.target).count() < 3
        {
            *response = Response::new(503, "");
        }
    });
    let mount = lab.mount(&listed.to_string());
    let readers = listed.paths.iter().map(|path| mount.cat(format!("{path}/absent")));
    // Each has its answer in time, be it ENOENT or EIO.
    for mut reader in Vec::from_iter(readers) {
        reader.wait().fails(1, &["absent"]);
    }
    assert_probes(&mount, &listed.paths[0]);
}
