//! What an earlier run has stored gives way to what the sources say now.

use crate::support::*;

/// Leaves the listing of the first path in the cache folder, and nothing else of it.
fn store_listing(lab: &Lab, listed: &Listed, flags: &str) {
    let mount = lab.mount(&format!("{listed} {flags}"));
    assert_eq!(mount.touch(format!("{}/bin/absent", listed.paths[0])), Err(Errno::NOENT));
    assert_eq!(mount.count("paths_fetched"), 0);
    mount.stop();
}

/// Has the same server offer another build of the first path.
fn rebuild(lab: &Lab, listed: &Listed, tree: &Tree) {
    let store = listed.store.nix.store(lab);
    store.add_all([tree]);
    store.sign_all(&listed.key);
    lab.run(&format!("rm -r {}", listed.cache.dir)).ok();
    listed.cache.fill(&store, "none&write-nar-listing=true");
}

/// Returns other builds of `tool0`, each with its data: one has the same tree, and one has not.
fn other_builds() -> [(Tree, String); 2] {
    [(100_000, "empty"), (150_000, "added")].map(|(len, name)| {
        let (data, program) = ("n".repeat(len), Tree::program("#!/bin/sh\necho newer\n"));
        let bin = Tree::dir([("alias", Tree::symlink("tool0")), ("tool0", program)]);
        let share = Tree::dir([("data", Tree::file(&data)), (name, Tree::dir([]))]);
        (Tree::dir([("bin", bin), ("share", share)]), data)
    })
}

#[test]
fn a_listed_path_that_the_source_has_dropped_is_absent() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let path = &listed.paths[0];
    for dir in ["queried", "read", "old"] {
        store_listing(&lab, &listed, &format!("--cache-dir {dir}"));
    }
    std::fs::remove_file(listed.cache.narinfo_file(path)).unwrap();

    let (mount, socket) = lab.mount_serving(&format!("{listed} --cache-dir queried"));
    assert_eq!(WireClient::connect(&socket, 38).info(path), None);
    assert_eq!(mount.touch(path), Err(Errno::NOENT));

    let mount = lab.mount(&format!("{listed} --cache-dir read"));
    assert_eq!(mount.bytes(format!("{path}/share/data")), Err(Errno::NOENT));
    wait_until("the kernel has dropped the path", || mount.touch(path) == Err(Errno::NOENT));
    assert!(lab.list("read/listings").is_empty());

    lab.sh("touch -d '25 hours ago' old/listings/*").ok();
    assert_eq!(lab.mount(&format!("{listed} --cache-dir old")).touch(path), Err(Errno::NOENT));
}

#[test]
fn another_build_is_served_after_a_stored_listing() {
    for (tree, data) in other_builds() {
        let lab = need!(Lab::as_root());
        let listed = need!(Listed::tools(&lab, 1));
        let path = &listed.paths[0];
        let jobs = [
            (format!("cat {path}/share/data"), data.as_str()),
            ("tool0".into(), "newer\n"),
            (
                format!("cd {path}/share; test -f data; {path}/bin/alias; cat data > /dev/null"),
                "newer\n",
            ),
        ];
        let mut runs = Vec::new();
        for (job, mode) in jobs.iter().flat_map(|job| [(job, "probe"), (job, "trust")]) {
            let flags = format!("--listings {mode} --cache-dir {}", lab.fresh("own"));
            store_listing(&lab, &listed, &flags);
            runs.push((job, flags));
        }
        rebuild(&lab, &listed, &tree);
        for ((job, output), flags) in runs {
            let run = format!("narfs run {listed} {flags} --path {path} -- sh -ec '{job}'");
            let outcome = lab.sh(&run);
            assert!(outcome.ok() == *output, "{run}: {} bytes", outcome.stdout.len());
            assert_eq!(outcome.stderr, "", "{run}");
        }
    }
}

#[test]
fn another_build_is_served_after_an_old_signed_bundle() {
    for (tree, data) in other_builds() {
        let lab = need!(Lab::as_root());
        let listed = need!(Listed::tools(&lab, 1));
        let (path, key) = (&listed.paths[0], &listed.key.secret_file);
        lab.write("profile", "");
        lab.run(&format!("narfs run {listed} --record profile --path {path} -- tool0")).ok();
        let flags = format!("--profile profile --output bundle --secret-key {key}");
        lab.run(&format!("narfs bundle {listed} {flags}")).ok();
        rebuild(&lab, &listed, &tree);
        let site = FakeHttp::serving(&lab.path(""));
        for bundle in [format!("{site}/bundle"), "bundle".into()] {
            let flags = format!("--bundle {bundle} --cache-dir {} --path {path}", lab.fresh("own"));
            let job = format!("cat {path}/share/data; tool0");
            let output = lab.sh(&format!("narfs run {listed} {flags} -- sh -ec '{job}'")).ok();
            assert!(output == format!("{data}newer\n"), "{bundle}: {} bytes", output.len());
        }
    }
}

#[test]
fn a_stored_lie_does_not_count_in_a_run_that_has_only_an_honest_source() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let (path, honest) = (&listed.paths[0], listed.cache.duplicate());
    let (file, tool) = (listed.cache.listing_file(path), format!("{path}/bin/tool0"));
    lab.write(&file, lab.read(&file).replace(r#""tool0":"#, r#""tool9":"#));
    assert_eq!(lab.mount(&listed.to_string()).touch(&tool), Err(Errno::NOENT));
    assert_eq!(lab.mount(&format!("--store {honest} {}", listed.key)).touch(&tool), Ok(()));
}

#[test]
fn a_stored_listing_says_no_more_than_the_present_run_would_believe() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let (path, server) = (&listed.paths[0], &listed.server);
    let (file, data) = (listed.cache.listing_file(path), format!("{path}/share/data"));
    lab.write(&file, lab.read(&file).replace(r#""size":100000"#, r#""size":99999"#));
    let size = |flags: &str| lab.mount(flags).stat(&data).map(|it| it.len());
    assert_eq!(size(&format!("--store {server}?trusted=true")), Ok(99_999));
    assert_eq!(size(&format!("--store {server}")), Err(Errno::IO));
    assert_eq!(size(&listed.to_string()), Ok(100_000));
}

#[test]
fn offline_a_link_into_a_path_that_has_only_its_listing_gives_eio() {
    let lab = need!(Lab::as_root());
    let tool = path_named("item-0");
    let links = Tree::dir([
        ("file", Tree::symlink(format!("{tool}/share/data"))),
        ("folder", Tree::symlink(format!("{tool}/share"))),
        ("link", Tree::symlink(format!("{tool}/bin/alias"))),
    ]);
    let listed = need!(Listed::holding(&lab, &[package_of("tool0"), links]));
    let (key, links) = (&listed.key, &listed.paths[1]);
    store_listing(&lab, &listed, "");
    lab.run(&format!("narfs prefetch {listed} {links}")).ok();
    for mode in ["probe", "trust", "off"] {
        for name in ["file", "folder/data", "link"] {
            lab.run(&format!("narfs run --offline {key} --listings {mode} -- cat {links}/{name}"))
                .fails(1, &["Input/output error"]);
        }
    }
}

#[test]
fn offline_a_path_that_was_seen_is_never_absent_whatever_its_source_was() {
    let lab = need!(Lab::as_root());
    let listed = need!(Listed::tools(&lab, 1));
    let Listed { cache, server, store, key, paths } = &listed;
    let (daemon, published) = (store.daemon(), BinaryCache::published(&lab, cache, key, paths));
    let sources =
        [server.to_string(), cache.to_string(), published.to_string(), daemon.to_string()];
    for (source, mode) in sources.iter().flat_map(|it| [(it, "probe"), (it, "off")]) {
        let (own, path) = (lab.fresh("own"), &paths[0]);
        let flags = format!("{key} --listings {mode} --cache-dir {own}");
        lab.run(&format!("narfs run --store {source} {flags} --path {path} -- /bin/true")).ok();
        let offline = lab.mount(&format!("--offline {flags}"));
        for name in ["share/data", "bin/alias"] {
            let read = offline.bytes(format!("{path}/{name}")).map(drop);
            assert!(matches!(read, Ok(()) | Err(Errno::IO)), "{source}, {mode}, {name}: {read:?}");
        }
    }
}
