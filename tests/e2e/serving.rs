//! These tests read from narfs as a daemon.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use narfs_protocol::operations::*;
use narfs_protocol::values::*;
use narfs_test_data::data;

use crate::support::*;

/// Makes a cache in which `top` refers to the one numbered path.
fn closure(lab: &Lab) -> Option<(Upstream, StorePath)> {
    let upstream = Upstream::numbered(lab, 1)?;
    let tree = Tree::dir([("greeting", Tree::file("hello")), ("noise", Tree::file(noise(1, MIB)))]);
    let top = upstream.store.add_referring("top", &tree, &[&upstream.paths[0], &path_named("top")]);
    upstream.store.sign_all(&upstream.key);
    upstream.cache.fill(&upstream.store, "zstd");
    Some((upstream, top))
}

with_each_nix!(stock_nix_queries_reads_verifies_and_copies);
fn stock_nix_queries_reads_verifies_and_copies(nix: Nix) {
    let lab = Lab::new();
    let (Upstream { cache, key, paths, .. }, top) = need!(closure(&lab));
    let flags = format!("--store {cache} {key}");
    let (mount, socket) = lab.mount_serving(&flags);
    for url in [format!("unix://{socket}?real={}", mount.dir), lab.stdio_url(&flags)] {
        let copy = nix.store(&lab);
        let run = |line: String| {
            copy.sh(&format!("URL='{url}'; nix {line} --trusted-public-keys {}", key.public))
        };
        let listed = run(format!("path-info --store $URL -r {top}")).ok();
        assert_eq!(
            Paths::from_iter(listed.lines().map(|l| l.parse().unwrap())),
            [top.clone(), paths[0].clone()].into()
        );
        assert_eq!(run(format!("store cat --store $URL {top}/greeting")).ok(), "hello");
        assert_eq!(run(format!("store ls --store $URL {top}")).ok(), "./greeting\n./noise\n");
        run(format!("store verify --store $URL -r --sigs-needed 1 {top}")).ok();
        run(format!("copy --from $URL --to $NIX_REMOTE {top}")).ok();
        assert_eq!(lab.read(&copy.real(&paths[0])), "0");
        copy.sh("nix-store --verify --check-contents").ok();
        run(format!("copy --from $URL --to $NIX_REMOTE {}", path_named("absent")))
            .fails(1, &["absent"]);
    }
}

#[test]
fn a_query_fetches_info_and_never_a_nar() {
    let lab = Lab::new();
    let (Upstream { cache, key, paths, .. }, top) = need!(closure(&lab));
    let upstream = FakeHttp::serving(&cache.dir);
    let server = lab.serve(&format!("--store {upstream} {key}"));
    let (absent, leaf) = (path_named("absent"), &paths[0]);
    let only = |path: &StorePath| Paths::from([path.clone()]);
    for minor in 10..=38 {
        let mut client = WireClient::connect(&server.socket, minor);
        client.call(SetOptions::default());
        let info = client.info(&top).unwrap();
        assert_eq!(info.nar_hash.to_string(), cache.field(&top, "NarHash"));
        assert_eq!(client.info(&absent), None);
        assert!(client.call(IsValidPath { path: leaf.clone() }));
        assert!(!client.call(IsValidPath { path: format!("{leaf}.lock").parse().unwrap() }));
        assert_eq!(client.call(QueryPathHash { path: top.clone() }), info.nar_hash);
        assert_eq!(client.call(QueryReferences { path: top.clone() }), info.references);
        assert_eq!(client.call(QueryDeriver { path: top.clone() }), None);
        client.call(AddTempRoot { path: absent.clone() });
        client.call(EnsurePath { path: top.clone() });
        assert!(client.call(QueryReferrers { path: leaf.clone() }).is_subset(&only(&top)));
        assert!(client.call(QueryAllValidPaths {}).is_subset(&info.references));
        if minor >= 34 {
            assert_eq!(client.call(QueryValidDerivers { path: absent.clone() }), Paths::new());
            assert_eq!(client.call(QueryPathFromHashPart { hash: top.hash() }), Some(top.clone()));
            assert_eq!(client.call(QueryPathFromHashPart { hash: absent.hash() }), None);
            let paths = [top.clone(), absent.clone()];
            assert_eq!(
                client.call(QueryValidPaths { paths: paths.clone().into(), substitute: true }),
                only(&top)
            );
            let paths = paths.map(DerivedPath::Opaque).to_vec();
            let missing = Missing { unknown: only(&absent), ..Missing::default() };
            assert_eq!(client.call(QueryMissing { paths: paths.clone() }), missing);
            let results = client.call(BuildPathsWithResults { paths, mode: BuildMode::Normal });
            assert_eq!(results[0].result.status, BuildStatus::AlreadyValid);
            assert!(!results[1].result.status.is_success());
        }
    }
    assert!(upstream.requests(Request::is_for_nar).is_empty());

    let mut client = WireClient::connect(&server.socket, 38);
    assert_eq!(client.nar(leaf).unwrap(), Tree::file("0").nar());
    client.nar(&top).unwrap();
    assert_eq!(client.call(QueryAllValidPaths {}), [leaf.clone(), top.clone()].into());
    assert_eq!(client.call(QueryReferrers { path: leaf.clone() }), only(&top));
}

#[test]
fn a_path_whose_content_is_its_only_proof_is_checked_before_it_is_called_valid() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, data!("cache-ca").to_str().unwrap()).duplicate();
    let (paths, fake) = (cache.paths(), Tree::file("fake").nar());
    cache.set_field(&paths[1], "URL", "nar/fake");
    cache.replace_nar(&paths[1], "none", &fake);
    cache.set_field(&paths[1], "NarHash", &narfs_types::NarHash::of(&fake).to_string());
    cache.set_field(&paths[1], "NarSize", &fake.len().to_string());
    let server = lab.serve(&format!("--store {cache}"));
    let mut client = WireClient::connect(&server.socket, 38);
    assert!(client.info(&paths[0]).is_some() && lab.is_cached(&paths[0]));
    assert_mentions(
        &refusal(client.try_call(QueryPathInfo { path: paths[1].clone() })),
        &["content"],
    );
}

#[test]
fn a_failing_source_is_an_error_and_never_an_invalid_path() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let [failing, corrupt] =
        ["failing", "corrupt"].map(|name| daemon.add(name, &Tree::file("true")));
    daemon.inject(&failing, Fault::InfoIs(error_reply("the disk is on fire")));
    daemon.edit(&corrupt, |served| served.nar = Tree::file("fake").nar().into());
    let server = lab.serve(&format!("--store {daemon}"));
    let mut client = WireClient::connect(&server.socket, 38);
    for message in [
        refusal(client.try_call(IsValidPath { path: failing.clone() })),
        refusal(client.try_call(QueryPathInfo { path: failing.clone() })),
        refusal(client.try_call(QueryValidPaths { paths: [failing].into(), substitute: false })),
        refusal(client.nar(&corrupt)),
    ] {
        assert!(
            message.contains(daemon.socket()) && !message.contains("is not valid"),
            "{message}"
        );
    }
    assert_mentions(&refusal(client.nar(&path_named("absent"))), &["absent"]);
    assert_eq!(
        client.call(QueryAllValidPaths {}).iter().find(|path| path.name() == "failing"),
        None
    );
}

#[test]
fn building_collecting_and_uploading_are_refused_and_the_connection_lives_on() {
    let lab = Lab::new();
    let server = lab.serve("--store memory://");
    let mut client = WireClient::connect(&server.socket, 38);
    let (drv, mode) = (path_named("a.drv"), BuildMode::Normal);
    let paths = vec![format!("{drv}!out").parse().unwrap()];
    assert_mentions(&refusal(client.try_call(BuildPaths { paths, mode })), &["build"]);
    let build = BuildDerivation { path: drv, derivation: Default::default(), mode };
    assert_mentions(&refusal(client.try_call(build)), &["build"]);
    let (action, paths, unused) = (GCAction::DeleteDead, Paths::new(), Default::default());
    let collect = CollectGarbage { action, paths, ignore_liveness: false, max_freed: 1, unused };
    assert_mentions(&refusal(client.try_call(collect)), &["garbage"]);
    let (info, nar) = described("upload", &Tree::file(noise(1, MIB)));
    assert_mentions(&refusal(client.add(&info, &nar)), &["--writable"]);
    assert_eq!(client.info(&info.path), None);
}

#[test]
fn many_clients_are_served_at_once_even_while_one_waits_and_one_does_not_read() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let tree = Tree::file(noise(1, 4 * MIB));
    let [ready, hanging] = ["ready", "hanging"].map(|name| daemon.add(name, &tree));
    daemon.inject(&hanging, Fault::StallAt(100));
    let server = lab.serve(&format!("--store {daemon} --timeout 1h"));
    let _stuck = [&ready, &hanging].map(|path| {
        let mut stream = UnixStream::connect(&server.socket).unwrap();
        let request = [numbers(&[0x6e697863, 0x123, 0, 0, 38]), word(path.to_string())];
        stream.write_all(&request.concat()).unwrap();
        stream
    });
    daemon.wait_for_download(&hanging);
    std::thread::scope(|scope| {
        for mut client in Vec::from_iter((0..64).map(|_| WireClient::connect(&server.socket, 38))) {
            let (ready, nar) = (&ready, tree.nar());
            scope.spawn(move || assert!(client.nar(ready).unwrap() == nar));
        }
    });
    assert_eq!(daemon.downloads(&ready), 1);
}

#[test]
fn a_request_beyond_the_limits_is_refused_at_once_with_the_limit() {
    let lab = Lab::new();
    let server = lab.serve("--store memory://");
    for request in [[1, 1 << 40], [31, 1 << 40]] {
        let mut stream = UnixStream::connect(&server.socket).unwrap();
        stream.set_read_timeout(Some(HANG_LIMIT)).unwrap();
        stream
            .write_all(&[numbers(&[0x6e697863, 0x123, 0, 0]), numbers(&request)].concat())
            .unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        assert_mentions(&String::from_utf8_lossy(&answer), &["limit"]);
    }
    assert!(peak_memory(server.process.pid()) < 64 * MIB);
}

#[test]
fn a_connection_beyond_the_limit_is_told_so_and_an_idle_one_makes_room() {
    let lab = Lab::new();
    let server = lab.serve("--store memory:// --max-connections 2 --idle-timeout 2s");
    let connect = || WireClient::over(UnixStream::connect(&server.socket).unwrap(), 38);
    let mut idlers = Vec::new();
    wait_until("two are connected", || {
        idlers.extend(connect());
        idlers.len() == 2
    });
    assert_mentions(&connect().map(drop).unwrap_err().to_string(), &["connections"]);
    wait_until("there is room for two again", || connect().is_ok_and(|_first| connect().is_ok()));
    assert!(idlers[0].try_call(QueryAllValidPaths {}).is_err());
}

#[test]
fn a_stale_socket_is_replaced_but_a_live_one_or_a_file_is_not() {
    let lab = Lab::new();
    let mut first = lab.serve("--store memory://");
    let again = format!("narfs serve --store memory:// --socket {}", first.socket);
    lab.run(&again).fails(1, &[&first.socket]);
    first.process.kill();
    let mut second = lab.spawn(&mut lab.command(&again));
    wait_until("it listens again", || UnixStream::connect(&first.socket).is_ok());
    assert_eq!(WireClient::connect(&first.socket, 38).info(&path_named("a")), None);
    second.signal(Signal::TERM);
    second.wait().ok();
    assert!(!lab.exists(&first.socket));

    lab.write("precious", "data");
    lab.run("narfs serve --store memory:// --socket precious").fails(1, &["precious"]);
    assert_eq!(lab.read("precious"), "data");
}

#[test]
fn one_narfs_can_mount_another() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let server = lab.serve(&format!("--store {cache} {key} --cache-dir theirs"));
    assert_eq!(lab.mount(&format!("--store {server}")).read(&paths[0]), Ok("0".into()));
}

/// Returns a Nix expression whose builder comes from the corpus, and writes 42.
pub fn derivation_over(corpus: &Corpus) -> String {
    format!(
        r#"let env = builtins.storePath {}; in derivation {{
             name = "answer"; system = builtins.currentSystem; PATH = "${{env}}/bin";
             builder = "${{env}}/bin/bash"; args = [ "-c" "jq -n 6*7 > $out" ]; }}"#,
        corpus.env
    )
}

#[test]
fn nix_builds_on_a_local_overlay_store_and_only_what_the_builder_touches_is_downloaded() {
    for suite in ["trixie", "sid"] {
        let (lab, corpus, nix) =
            (need!(Lab::as_root()), need!(Corpus::find()), need!(Nix::find(suite)));
        let (mount, socket) = lab.mount_serving(&format!("--allow-other {}", corpus.flags()));
        lab.write("answer.nix", derivation_over(&corpus));
        let lower =
            format!("unix://{socket}?real={}", mount.dir).replace('?', "%3F").replace('=', "%3D");
        // The sandbox stats every input, and only a store at /nix/store can do without it.
        let script = format!("mkdir -p root/nix/store upper work
             mount -t overlay overlay -o lowerdir={},upperdir=$PWD/upper,workdir=$PWD/work root/nix/store
             NIX_CONFIG+='extra-experimental-features = local-overlay-store'
             {} nix-build --no-sandbox --no-out-link answer.nix \
               --store \"local-overlay://?upper-layer=$PWD/upper&lower-store={lower}\"", mount.dir, need!(with_nix_at(&lab, "root/nix"))
        );
        let output = nix.sh(&lab, &script).ok();
        assert_eq!(lab.read(&output.trim().replace("/nix/store", "upper")), "42\n");
        assert!(mount.listing().contains(&corpus.path("jq")));
        assert!(mount.listing().len() < 15, "{:?}", mount.listing());
    }
}

with_each_nix!(the_outputs_of_a_derivation_are_those_that_nix_finds);
fn the_outputs_of_a_derivation_are_those_that_nix_finds(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let daemon = store.daemon();
    let server = lab.serve(&format!("--store {daemon}"));
    let fixed = format!(r#"outputHashAlgo = "sha256"; outputHash = "{:064}";"#, 0);
    for extra in [r#"outputs = [ "out" "dev" ]; args = [ "\")],[(\"" ];"#, &fixed] {
        let drv = format!(r#"derivation {{ name = "a"; system = "s"; builder = "b"; {extra} }}"#);
        let path: StorePath =
            store.sh(&format!("nix-instantiate --expr '{drv}'")).ok().trim().parse().unwrap();
        let [theirs, ours] = [&daemon, &server].map(|it| {
            WireClient::connect(&it.socket, 38)
                .call(QueryDerivationOutputMap { path: path.clone() })
        });
        assert!(!ours.is_empty() && ours == theirs, "{ours:?}");
    }
}
