//! These tests cover what a cache, a profile and a bundle are still worth after an update.

use narfs_test_data::data;

use crate::support::*;

/// One build of a library, of a tool that refers to it, and of a path that nothing refers to.
struct Build {
    listed: Listed,
    tool: StorePath,
    library: StorePath,
    tree: Tree,
}

impl Build {
    /// Builds differ in their hashes, which start with `digit`, and in `build_id`.
    fn new(lab: &Lab, key: &Key, digit: char, build_id: &str) -> Option<Self> {
        let path = |name| {
            StorePath::from_base_name(&format!("{digit}{}", &path_named(name).base_name()[1..]))
                .unwrap()
        };
        let (store, [tool, library, stray]) =
            (NixStore::any(lab)?, ["tool-1", "library-1", "stray-1"].map(path));
        // The hashes lie across the edges of reads and of frames, wherever those fall.
        let mut contents = noise(1, 3 * MIB);
        let hashes = format!("{}/{library}\0", tool.hash()).repeat(8000);
        contents[100_000..][..hashes.len()].copy_from_slice(hashes.as_bytes());
        contents[2 * MIB..][..build_id.len()].copy_from_slice(build_id.as_bytes());
        let link = Tree::symlink(format!("{library}/share/data"));
        let tree = Tree::dir([("data", Tree::file(contents)), ("link", link)]);
        tree.save(store.real(&tool).as_ref());
        // The name's place among the entries changes with the hash.
        let named = Tree::dir([
            (&*library.base_name(), Tree::file("own")),
            ("m", Tree::file(noise(2, MIB))),
        ]);
        named.save(store.real(&library).as_ref());
        package_of("stray").save(store.real(&stray).as_ref());
        store.register(&[(&library, &[&library]), (&tool, &[&tool, &library]), (&stray, &[])]);
        let key = Key { secret_file: key.secret_file.clone(), public: key.public.clone() };
        let listed = Listed::of(lab, store, key, vec![tool.clone(), library.clone(), stray]);
        Some(Self { listed, tool, library, tree })
    }

    fn pair(lab: &Lab, build_ids: [&str; 2]) -> Option<[Self; 2]> {
        let key = Key::new(lab, &Nix::any()?, "upstream-1");
        Some([Self::new(lab, &key, '0', build_ids[0])?, Self::new(lab, &key, 'z', build_ids[1])?])
    }

    fn prefetch(&self, lab: &Lab) {
        lab.run(&format!("narfs prefetch --closure {} {}", self.listed, self.tool)).ok();
    }
}

#[test]
fn a_path_in_which_only_hashes_differ_is_made_from_its_earlier_build() {
    let lab = need!(Lab::as_root());
    let [old, new] = need!(Build::pair(&lab, ["same", "same"]));
    old.prefetch(&lab);
    let mount = lab.mount(&new.listed.to_string());
    mount.assert_holds(&new.tool, &new.tree);
    assert!(mount.count("bytes_saved_by_reuse") > 3 * MIB);
    let job = format!("cat {}/{}", new.library, new.library.base_name());
    let outcome = lab.run(&format!("narfs run {} --summary -- {job}", new.listed));
    assert_eq!((outcome.ok().as_str(), new.listed.nars_sent()), ("own", 0));
    assert_mentions(&outcome.stderr, &["saved 1.0 MiB by reuse"]);
    lab.run("narfs cache verify").ok();
}

#[test]
fn a_wrong_guess_is_not_kept_and_a_published_cache_sends_only_the_frame_that_differs() {
    let lab = Lab::new();
    let [old, new] = need!(Build::pair(&lab, ["old id", "new id"]));
    old.prefetch(&lab);
    let Listed { cache, key, paths, .. } = &new.listed;
    let published = BinaryCache::published(&lab, cache, key, paths);
    for copy in ["mounted", "prefetched"] {
        lab.run(&format!("cp -r {} {copy}", lab.cache_dir())).ok();
    }
    let mount = lab.mount(&new.listed.to_string());
    mount.assert_holds(&new.tool, &new.tree);
    assert_eq!((new.listed.nars_sent(), mount.count("bytes_saved_by_reuse")), (1, 0));

    let server = FakeHttp::serving(&published.dir);
    let mount = lab.mount(&format!("--store {server} {key} --cache-dir mounted"));
    mount.assert_holds(&new.tool, &new.tree);
    lab.run(&format!("narfs prefetch --store {server} {key} --cache-dir prefetched {}", new.tool))
        .ok();
    let frames = server.requests(|request| request.target.ends_with(".nar.zst"));
    let lengths = Vec::from_iter(frames.iter().map(|request| request.range().unwrap().len() >> 10));
    assert_eq!(lengths, [256, 256]);
}

#[test]
fn real_rebuilds_of_nixpkgs_are_reused_or_mended() {
    let (lab, dir, nix) = (Lab::new(), data!("rebuilds"), need!(Nix::any()));
    let cache = BinaryCache::at(&lab, dir.to_str().unwrap()).duplicate();
    let named = |name| Vec::from_iter(cache.paths().into_iter().filter(|it| it.name() == name));
    let (identical, nearly) = (named("libunistring-1.3"), named("gnumake-4.4.1"));
    // From a source that is this far, no download starts beside the check of an earlier build.
    let far = FakeHttp::serving(&cache.dir);
    far.intercept(|_, response| response.latency = std::time::Duration::from_millis(200));
    let mount = lab.mount(&format!("--store {far}?trusted=true --listings off"));
    let cost = |path| {
        let before = mount.count("bytes_downloaded");
        mount.touch(path).unwrap();
        mount.count("bytes_downloaded") - before
    };
    let costs = [&identical[0], &identical[1], &nearly[0], &nearly[1]].map(|it| cost(it) > 0);
    assert_eq!(costs, [true, false, true, true]);

    // The cache lacks glibc, so it is published by writing through.
    let (key, near) = (Key::new(&lab, &nix, "team-1"), BinaryCache::at(&lab, "near"));
    lab.write(
        "pair.toml",
        format!("stores.root = {{type='combined', near='{near}', far='{cache}?trusted=true'}}"),
    );
    let flags = format!("--config pair.toml --secret-key {} --cache-dir own", key.secret_file);
    lab.run(&format!("narfs prefetch {flags} {} {}", nearly[0], nearly[1])).ok();
    lab.run(&format!("narfs prefetch --store {near} {key} --cache-dir reader {}", nearly[0])).ok();
    let mount = lab.mount(&format!("--store {near} {key} --cache-dir reader"));
    lab.run(&format!("find {} -type f -exec cksum {{}} +", mount.at(&nearly[1]))).ok();
    assert!(
        mount.count("bytes_saved_by_reuse") > 2 * mount.count("bytes_downloaded"),
        "{}",
        mount.status()
    );
}

#[test]
fn an_old_profile_or_bundle_fetches_what_the_job_reaches_now_and_nothing_else() {
    let lab = need!(Lab::as_root());
    let [old, new] = need!(Build::pair(&lab, ["same", "same"]));
    let (stray, key) = (&old.listed.paths[2], &old.listed.key);
    lab.write(
        "profile",
        format!("narfs-profile 1\n{} 0\n{} 0\n{stray} 0\n", old.tool, old.library),
    );
    lab.run(&format!("narfs bundle {} --profile profile --output bundle", old.listed)).ok();
    lab.run(&format!("cp -rT {} {}", old.listed.cache.dir, new.listed.cache.dir)).ok();
    for hint in ["--profile profile", "--bundle bundle"] {
        let own = lab.fresh("own");
        let job = format!("until test -e {own}/paths/{}; do sleep 0.05; done", new.library.hash());
        let flags = format!("--store {} {key} --cache-dir {own} {hint}", new.listed.server);
        let before = new.listed.nars_sent();
        lab.sh(&format!("narfs run {flags} --path {} -- /bin/sh -c '{job}'", new.tool)).ok();
        wait_until("no process is left", || processes_of(&lab).is_empty());
        let asked = new.listed.server.requests(Request::is_for_nar).split_off(before);
        let wanted =
            [&new.tool, &new.library].map(|it| format!("/{}", new.listed.cache.field(it, "URL")));
        assert!(asked.iter().all(|request| wanted.contains(&request.target)), "{hint}: {asked:?}");
    }
}

#[test]
fn a_mount_gives_an_old_profile_up_when_the_job_turns_out_to_be_newer() {
    let lab = Lab::new();
    let [old, new] = need!(Build::pair(&lab, ["same", "same"]));
    lab.write("profile", format!("narfs-profile 1\n{}\n{}\n", old.tool, old.library));
    let gate = Gate::default();
    let watcher = gate.watcher();
    old.listed.server.intercept(move |request, response| {
        response.slow_until = request.is_for_nar().then(|| watcher.clone());
    });
    let mount =
        lab.mount(&format!("{} --store {} --profile profile", new.listed, old.listed.server));
    wait_until("the old paths are on their way", || old.listed.nars_sent() == 2);
    mount.touch(&new.tool).unwrap();
    wait_until("the new library has come", || {
        lab.is_cached(&new.library) && lab.is_cached(&new.tool)
    });
    wait_until("the old downloads have ended", || mount.status()["downloads"][0].is_null());
    assert!(!lab.is_cached(&old.tool) && mount.count("failed_fetches") == 0);
}

#[test]
fn with_a_secret_key_an_upload_can_be_read_in_part_and_by_nix() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (contents, key) = (noise(1, 8 * MIB), Key::new(&lab, &store.nix, "team-1"));
    let (path, kept) =
        (store.add("large", &Tree::file(&contents)), BinaryCache::at(&lab, &lab.mkdir("kept")));
    let server = lab.serve(&format!("--writable --store {kept} --secret-key {}", key.secret_file));
    store.sh(&format!("nix copy --no-check-sigs --to {server} {path}")).ok();
    store
        .sh(&format!("nix store verify --store {kept} --trusted-public-keys {} {path}", key.public))
        .ok();
    let mount = lab.mount(&format!("--store {kept} {key} --cache-dir reader"));
    mount.measure_link();
    mount.assert_reads(&path, &contents, 4 * MIB..4 * MIB + 100);
    assert!(mount.count("bytes_downloaded") < 4 * MIB);
}
