//! A guess costs little, says nothing, gives way to programs, and can be turned off.

use std::time::{Duration, Instant};

use crate::support::*;

/// Serves the corpus, and returns the flags that reach it.
fn serve(corpus: &Corpus) -> (FakeHttp, String) {
    let dir = format!("{}/cache-zstd", corpus.dir);
    let server = FakeHttp::serving(&dir);
    let flags = corpus.flags().replace(&format!("file://{dir}"), &server.to_string());
    (server, flags)
}

/// Waits until no download has been under way or asked for during half a second.
fn wait_until_quiet(mount: &Mount, server: &FakeHttp) {
    let (mut asked, mut since) = (0, Instant::now());
    wait_until("the guesses have ended", || {
        let now = server.requests(|_| true).len();
        if now != asked || mount.status()["downloads"] != serde_json::json!([]) {
            (asked, since) = (now, Instant::now());
        }
        since.elapsed() > Duration::from_millis(500)
    });
}

#[test]
fn a_look_at_a_program_fetches_its_libraries_only_within_a_budget() {
    let (lab, corpus) = (Lab::new(), need!(Corpus::find()));
    let ((server, flags), cmake) = (serve(&corpus), corpus.path("cmake"));
    let own = BinaryCache::at(&lab, &format!("{}/cache-zstd", corpus.dir));
    let own: usize = own.field(&cmake, "FileSize").parse().unwrap();
    let mount = lab.mount(&flags);
    assert_eq!(lab.run(&format!("head -c4 {}/bin/cmake", mount.at(&cmake))).ok(), "\x7fELF");
    wait_until("a library is asked for", || server.requests(Request::is_for_nar).len() > 1);
    wait_until_quiet(&mount, &server);
    let others = mount.count("bytes_downloaded") - own;
    // Listings come on top of the budget of 8 MiB.
    assert!(others < 9 * MIB, "{others} bytes were fetched on guesses");
}

#[test]
fn a_guess_that_fails_is_silent_and_a_program_tries_again() {
    let (lab, corpus) = (Lab::new(), need!(Corpus::find()));
    let ((server, flags), jq) = (serve(&corpus), corpus.path("jq"));
    let mount = lab.mount(&flags);
    mount.touch(format!("{jq}/bin/jq")).unwrap();
    server.intercept(|request, response| {
        if request.is_for_nar() {
            *response = Response::new(500, "");
        }
    });
    let before = server.requests(Request::is_for_nar).len();
    mount.bytes(format!("{jq}/bin/jq")).unwrap();
    wait_until("a library is asked for", || server.requests(Request::is_for_nar).len() > before);
    wait_until_quiet(&mount, &server);
    assert!(!mount.log().contains("ERROR") && !mount.log().contains("WARN"), "{}", mount.log());
    let status = mount.status();
    assert!(status["failed_fetches"] == 0 && status["sources"][0]["errors"] == 0, "{status}");
    server.repair();
    assert_eq!(corpus.run(&lab, &mount.dir, "jq").ok(), "42\n");
}

#[test]
fn on_a_small_disk_a_guess_makes_way_whether_it_has_arrived_or_not() {
    let lab = need!(Lab::as_root());
    let store = need!(NixStore::any(&lab));
    let shell = Tree::dir([("sh", Tree::program(noise(1, 4 * MIB)))]);
    let (shell, data) = (store.add("shell", &shell), noise(2, 7 * MIB));
    let script =
        store.add_referring("script", &Tree::program(format!("#!{shell}/sh\n")), &[&shell]);
    let (large, key) = (store.add("large", &Tree::file(&data)), Key::new(&lab, &store.nix, "up-1"));
    let listed = Listed::of(&lab, store, key, Vec::new());
    for has_arrived in [false, true] {
        let (disk, gate) = (lab.mkdir(&lab.fresh("disk")), Gate::default());
        lab.run(&format!("mount -t tmpfs -o size=10m,mode=755 tmpfs {disk}")).ok();
        let (watcher, url) = (gate.watcher(), listed.cache.field(&shell, "URL"));
        listed.server.intercept(move |request, response| {
            let is_held_back = !has_arrived && request.target.ends_with(&url);
            response.unfinished_until = is_held_back.then(|| watcher.clone());
        });
        let mount = lab.mount(&format!("{listed} --cache-dir {disk} --timeout 1h"));
        mount.bytes(&script).unwrap();
        let part = format!("{disk}/{}", if has_arrived { "paths" } else { "tmp" });
        wait_until("the guess takes room", || lab.blocks_in(&part) > 3 * MIB + MIB / 4);
        mount.assert_reads(&large, &data, 0..data.len());
        gate.open();
        wait_until_quiet(&mount, &listed.server);
        assert!(!mount.log().contains("ERROR"), "{}", mount.log());
    }
}

#[test]
fn with_prefetch_off_nothing_is_asked_for_but_what_is_read() {
    let (lab, corpus) = (Lab::new(), need!(Corpus::find()));
    let (jq, config) = (corpus.path("jq"), lab.write("off.toml", "prefetch = 'off'"));
    let path = ["jq", "cmake", "python3"].map(|it| format!("{}/bin", corpus.path(it))).join(":");
    for (flag, variable, value, is_off) in [
        ("--prefetch off", "A", "", true),
        ("", "NARFS_PREFETCH", "off", true),
        ("", "NARFS_CONFIG", &config, true),
        ("", "A", "", false),
    ] {
        let (server, flags) = serve(&corpus);
        server.intercept(|_, response| response.latency = Duration::from_millis(20));
        let flags = format!("{flags} {flag} --cache-dir {}", lab.fresh("own"));
        let mount = lab.mount_with(&flags, |it| _ = it.env(variable, value));
        let mut reader = lab.command(&format!("/usr/bin/cat {}/bin/jq", mount.at(&jq)));
        lab.finish(reader.env("PATH", &path)).ok();
        wait_until_quiet(&mount, &server);
        let is_of_jq = |it: &Request| it.target.contains(jq.hash().as_str());
        let others = server.requests(|it| !is_of_jq(it) && it.target != "/nix-cache-info");
        assert!(others[0].is_for_nar() || !is_off, "{others:?}");
        assert_eq!(others.len() == 1, is_off, "{flag} {variable}: {others:?}");
    }
}

#[test]
fn with_prefetch_off_a_published_file_is_not_read_ahead() {
    let (lab, data) = (Lab::new(), noise(1, 16 * MIB));
    let published = need!(Published::holding(&lab, &[Tree::file(&data)]));
    published.server.intercept(|_, response| response.latency = Duration::from_millis(50));
    let [off, on] = ["--prefetch off", ""].map(|flag| {
        let mount = lab.mount(&format!("{published} {flag} --cache-dir {}", lab.fresh("own")));
        for start in (0..2 * MIB).step_by(MIB / 8) {
            mount.assert_reads(&published.paths[0], &data, start..start + MIB / 8);
        }
        wait_until_quiet(&mount, &published.server);
        mount.count("bytes_downloaded")
    });
    assert!(off < 3 * MIB && on > off, "{off} bytes without, and {on} with");
}

#[test]
fn a_long_listing_of_an_environment_under_trust_fetches_no_linked_nar() {
    let lab = need!(Lab::as_root());
    let store = need!(NixStore::any(&lab));
    let names = Vec::from_iter((0..8).map(|number| format!("tool{number}")));
    let tools = Vec::from_iter(names.iter().map(|name| store.add(name, &package_of(name))));
    let link = |(name, tool): (&String, _)| {
        (name.clone().into_bytes(), Tree::symlink(format!("{tool}/bin/{name}")))
    };
    let bin = Tree::Directory(names.iter().zip(&tools).map(link).collect());
    let env = store.add_referring("env", &Tree::dir([("bin", bin)]), &Vec::from_iter(&tools));
    let key = Key::new(&lab, &store.nix, "upstream-1");
    let listed = Listed::of(&lab, store, key, Vec::new());
    listed.server.intercept(|_, response| response.latency = Duration::from_millis(20));
    let run = format!("narfs run {listed} --listings trust --path {env} --");
    let shown = lab.sh(&format!("{run} sh -c 'ls -lL {env}/bin; sleep 0.5'")).ok();
    assert_eq!(shown.lines().filter(|line| line.starts_with("-r-xr-xr-x")).count(), 8, "{shown}");
    // The environment itself is so small that its NAR is taken.
    assert_eq!(listed.nars_sent(), 1);
}
