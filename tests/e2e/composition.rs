//! Stores can be chained and combined into other stores.

use narfs_protocol::operations::QueryValidPaths;

use crate::support::*;

fn combined(lab: &Lab, near: impl ToString, far: impl ToString) -> String {
    let (near, far) = (near.to_string(), far.to_string());
    let config = format!("[stores.root]\ntype = 'combined'\nnear = '{near}'\nfar = '{far}'\n");
    format!("--config {}", lab.write(&lab.fresh("config"), config))
}

with_each_nix!(what_far_delivers_is_written_to_near_where_stock_nix_reads_it);
fn what_far_delivers_is_written_to_near_where_stock_nix_reads_it(nix: Nix) {
    let lab = Lab::new();
    let Upstream { cache, store, key, paths } = need!(Upstream::numbered(&lab, 1));
    let top = store.add_referring("top", &Tree::file(noise(1, MIB)), &[&paths[0]]);
    store.sign_all(&key);
    cache.fill(&store, "xz");
    let near = BinaryCache::at(&lab, &lab.mkdir("near"));
    lab.run(&format!("narfs prefetch --closure {top} {} {key}", combined(&lab, &near, &cache)))
        .ok();
    assert_mentions(&lab.read("near/nix-cache-info"), &["StoreDir: /nix/store"]);

    let copy = nix.store(&lab);
    copy.sh(&format!(
        "nix copy --from {near} --to $NIX_REMOTE --trusted-public-keys {} {top}",
        key.public
    ))
    .ok();
    assert_eq!(lab.read(&copy.real(&paths[0])), "0");
}

#[test]
fn near_is_read_first_and_a_mount_writes_through_too() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (near, far) = (BinaryCache::at(&lab, "not-yet-there"), FakeHttp::serving(&cache.dir));
    let config =
        format!("[stores.default]\ntype = 'combined'\nlocal = '{near}'\nremote = '{far}'\n");
    let flags = format!("--config {} {key}", lab.write("config.toml", config));
    let first = lab.mount(&flags);
    assert_eq!(first.touch(path_named("absent")), Err(Errno::NOENT));
    assert_eq!(first.read(&paths[0]), Ok("0".into()));
    wait_until("near has it", || near.has(&paths[0]));
    assert_eq!(lab.mount(&format!("{flags} --cache-dir other")).read(&paths[0]), Ok("0".into()));
    assert_eq!(far.requests(Request::is_for_nar).len(), 1);
}

#[test]
fn only_what_was_verified_is_written_through_and_a_bad_near_is_passed_over() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    let corrupted = cache.duplicate();
    corrupted.replace_nar(&paths[0], "none", Tree::file("X").nar());
    corrupted.set_field(&paths[1], "Sig", "");
    let (near, both) = (BinaryCache::at(&lab, "near"), format!("{} {}", paths[0], paths[1]));
    lab.run(&format!("narfs prefetch {both} {} {key}", combined(&lab, &near, &corrupted)))
        .fails(1, &[]);
    assert!(near.paths().is_empty() && lab.list("near/nar").is_empty());

    let mount = lab.mount(&format!("{} {key}", combined(&lab, &corrupted, &cache)));
    assert_eq!([mount.read(&paths[0]), mount.read(&paths[1])], [Ok("0".into()), Ok("1".into())]);
}

#[test]
fn a_failed_write_through_is_logged_and_fails_no_read() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    lab.write("near/nix-cache-info", "StoreDir: /nix/store\n");
    lab.write("near/nar", "a file where a folder must go");
    let flags = format!("{} {key}", combined(&lab, BinaryCache::at(&lab, "near"), &cache));
    let mount = lab.mount(&flags);
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    wait_until("the failure is logged", || mount.log().contains("/near"));
    lab.run(&format!("narfs prefetch {} {flags}", paths[1])).ok();
}

#[test]
fn nothing_is_written_through_to_a_store_that_does_not_say_which_build_it_has() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let near = FakeDaemon::start(&lab);
    near.add(paths[0].name(), &Tree::file("another build"));
    near.inject(&paths[0], Fault::InfoIs(error_reply("the database is locked")));
    let flags = format!("{} {key}", combined(&lab, &near, &cache));
    let log = lab.run(&format!("narfs prefetch {} {flags}", paths[0])).stderr;
    let refusal = log.lines().find(|line| line.contains("cannot write"));
    assert_mentions(refusal.unwrap_or_default(), &["the database is locked"]);
}

/// Replaces the worker while write-throughs are queued, and asserts that near gets every path.
fn check_queued_write_throughs(signal: Signal, evicts: bool) {
    let lab = Lab::new();
    let trees = Vec::from_iter((0..8).map(|seed| Tree::file(noise(seed, MIB))));
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &trees));
    let near = BinaryCache::at(&lab, &lab.mkdir("near"));
    let server = lab.serve(&format!("--writable --store {near} {key} --cache-dir near-cache"));
    let gate = Gate::default();
    let relay = Listener::stalling_uploads(&lab, &server.socket, gate.watcher());
    let flags = format!("{} {key}", combined(&lab, &relay, &cache));
    let mount = lab.mount(&flags);
    paths.iter().zip(&trees).for_each(|(path, tree)| mount.assert_holds(path, tree));
    if evicts {
        lab.run(&format!("narfs cache gc --all {flags}")).ok();
        assert!(!paths.iter().any(|path| lab.is_cached(path)));
    }
    mount.replace_worker(signal);
    assert!(near.paths().is_empty());
    gate.open();
    wait_until("near has every path", || paths.iter().all(|path| near.has(path)));
    let of_near = lab.mount(&format!("--store {near} {key} --cache-dir other"));
    paths.iter().zip(&trees).for_each(|(path, tree)| of_near.assert_holds(path, tree));
}

#[test]
fn queued_write_throughs_are_finished_after_sighup() {
    check_queued_write_throughs(Signal::HUP, false);
}

#[test]
fn queued_write_throughs_are_finished_after_a_crash_even_if_their_paths_were_evicted() {
    check_queued_write_throughs(Signal::KILL, true);
}

#[test]
fn memory_as_near_keeps_what_the_disk_cache_has_lost() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let far = FakeHttp::serving(&cache.dir);
    let (mount, socket) =
        lab.mount_serving(&format!("--writable {} {key}", combined(&lab, "memory://", &far)));
    mount.touch(&paths[0]).unwrap();
    far.intercept(|_, response| *response = Response::new(500, ""));
    // A writable server answers this query from its stores, and never from the disk cache.
    let query = || QueryValidPaths { paths: [paths[0].clone()].into(), substitute: false };
    let mut client = WireClient::connect(&socket, 38);
    wait_until("near has it", || client.try_call(query()).is_ok_and(|valid| !valid.is_empty()));
    lab.write(&lab.cache_entry(&paths[0]), "");
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
}

#[test]
fn sources_are_asked_by_priority_and_then_in_the_order_given() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let server = |priority| {
        let copy = cache.duplicate();
        lab.write(&format!("{}/nix-cache-info", copy.dir), format!("Priority: {priority}\n"));
        FakeHttp::serving(&copy.dir)
    };
    for (priorities, parameter, winner) in
        [([40, 40], "", 0), ([40, 30], "", 1), ([30, 40], "", 0), ([30, 40], "?priority=10", 1)]
    {
        let [first, second] = priorities.map(server);
        let flags = format!("--store {first} --store {second}{parameter} {key}");
        lab.run(&format!("narfs prefetch {} {flags} --cache-dir {}", paths[0], lab.fresh("own")))
            .ok();
        let downloads = [first, second].map(|server| server.requests(Request::is_for_nar).len());
        assert_eq!(downloads, [1 - winner, winner], "{priorities:?}{parameter}");
    }
}

#[test]
fn trust_in_one_source_does_not_spread_to_the_others() {
    let lab = Lab::new();
    let Upstream { cache, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let trusted = format!("file://{}?trusted=true", lab.mkdir("empty"));
    for flags in [format!("--store {trusted} --store {cache}"), combined(&lab, &trusted, &cache)] {
        lab.mount(&flags).assert_refuses(&paths[0], &["upstream-1"]);
    }
}

#[test]
fn write_through_neither_replaces_another_build_nor_separates_a_nar_from_its_index() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let Upstream { cache: rebuilt, .. } = need!(Upstream::holding(&lab, &[Tree::file("other")]));
    let untrusted_key = Key::new(&lab, &need!(Nix::any()), "untrusted-1");
    let published = BinaryCache::published(&lab, &cache, &untrusted_key, &paths);
    // Without a trusted signature in near, the path comes from far.
    published.set_field(&paths[0], "Sig", "");
    for (near, field) in [(&rebuilt, "NarHash"), (&published, "NarfsIndex")] {
        let kept = || [field, "URL"].map(|key| near.field(&paths[0], key));
        let (before, flags) = (kept(), combined(&lab, near, &cache));
        lab.run(&format!(
            "narfs prefetch {} {flags} {key} --cache-dir {}",
            paths[0],
            lab.fresh("own")
        ))
        .ok();
        assert_eq!(kept(), before);
    }
    assert_eq!(published.field(&paths[0], "Sig"), cache.field(&paths[0], "Sig"));
}

#[test]
fn unmount_waits_for_write_throughs_however_long_they_take() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } =
        need!(Upstream::holding(&lab, &[Tree::file(noise(1, MIB))]));
    let near = BinaryCache::at(&lab, &lab.mkdir("near"));
    let server = lab.serve(&format!("--writable --store {near} {key} --cache-dir near-cache"));
    let gate = Gate::default();
    let relay = Listener::stalling_uploads(&lab, &server.socket, gate.watcher());
    let mount = lab.mount(&format!("{} {key}", combined(&lab, &relay, &cache)));
    mount.cat(&paths[0]).wait().ok();
    let mut unmount = lab.spawn(&mut lab.command(&format!("narfs unmount {}", mount.dir)));
    wait_until("it says why it waits", || unmount.stderr().contains("write-throughs"));
    gate.open();
    unmount.wait().ok();
    assert!(near.has(&paths[0]));
}

#[test]
fn a_near_that_is_down_stays_last_after_a_write_through_to_it_fails() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    let near = FakeHttp::serving(&lab.mkdir("near"));
    near.intercept(|_, response| *response = Response::new(503, ""));
    let mount = lab.mount(&format!(
        "{} {key}",
        combined(&lab, format!("s3://bucket?endpoint={near}&priority=1"), &cache)
    ));
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    wait_until("the write-through has failed", || mount.log().contains("cannot write"));
    assert_eq!(mount.read(&paths[1]), Ok("1".into()));
    wait_until("the second has too", || mount.log().matches("cannot write").count() == 2);
    // Only that write-through has asked near about the second path.
    assert_eq!(near.requests(|it| it.target.contains(paths[1].hash().as_str())).len(), 1);
}

#[test]
fn a_queued_write_through_outlasts_a_failing_far_but_not_the_end_of_its_path() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (near, far) = (FakeHttp::serving(&lab.mkdir("near")), FakeHttp::serving(&cache.dir));
    near.intercept(|_, response| *response = Response::new(503, ""));
    let flags = format!("{} {key}", combined(&lab, format!("s3://bucket?endpoint={near}"), &far));
    lab.sh(&format!("narfs prefetch {} {flags}; narfs cache gc --all {flags}", paths[0])).ok();
    near.repair();
    lab.write("near/bucket/nix-cache-info", "StoreDir: /nix/store\n");
    for (status, queued) in [(503, 1), (404, 0)] {
        far.intercept(move |request, response| {
            if request.is_for_narinfo() {
                *response = Response::new(status, "");
            }
        });
        let mount = lab.mount(&flags);
        wait_until("the write-through has failed", || mount.log().contains("cannot write"));
        mount.stop();
        assert_eq!(lab.list("xdg/narfs/outbox").len(), queued);
    }
}
