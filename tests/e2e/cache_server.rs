//! `narfs serve --http` passes paths on, converts them, and keeps its URLs valid.

use std::io::Read;

use narfs_types::NarInfo;

use crate::support::*;

fn large(seed: u64) -> (Vec<u8>, Tree) {
    let data = noise(seed, 8 * MIB);
    (data.clone(), Tree::dir([("data", Tree::file(data)), ("name", Tree::file("large"))]))
}

/// Returns a server in front of `upstream` that has a key of its own, and that key.
fn signing(lab: &Lab, upstream: &Listed, flags: &str) -> (CacheServer, Key) {
    let key = Key::new(lab, &upstream.store.nix, "team-1");
    (CacheServer::start(lab, &format!("{upstream} --secret-key {} {flags}", key.secret_file)), key)
}

fn signers(narinfo: &NarInfo) -> Vec<&str> {
    narinfo.info.signatures.iter().map(|it| it.key_name()).collect()
}

fn fail_all(upstream: &Listed) {
    upstream.server.intercept(|_, response| *response = Response::new(503, ""));
}

with_each_nix!(nix_substitutes_both_forms_with_only_the_upstreams_key);
fn nix_substitutes_both_forms_with_only_the_upstreams_key(nix: Nix) {
    let (lab, tree) = (Lab::new(), package_of("tool"));
    let store = nix.store(&lab);
    let library = store.add("library", &Tree::file("library"));
    let tool = store.add_referring("tool", &tree, &[&library]);
    let upstream = Listed::of(&lab, store, Key::new(&lab, &nix, "upstream-1"), Vec::new());
    let (server, _) = signing(&lab, &upstream, "");
    let trust = format!("--option trusted-public-keys {}", upstream.key.public);
    for compression in ["none", "zstd"] {
        wait_until("it has that form", || server.narinfo(&tool).compression == compression);
        let [copied, substituted] = [(); 2].map(|()| nix.store(&lab));
        // Each round has its own memory of narinfos.
        let output = copied.sh(&format!(
            "export XDG_CACHE_HOME={}
             nix store ls --store {server} -R {tool}
             nix copy --from {server} {trust} {tool}
             nix store verify --store {server} {trust} --recursive {tool}
             nix-store --store {} --realise --option substituters {server} {trust} {tool}",
            lab.fresh("xdg"),
            substituted.root,
        ));
        assert_mentions(&output.ok(), &["./bin/tool"]);
        for store in [copied, substituted] {
            assert!(Tree::load(store.real(&tool).as_ref()).unwrap() == tree);
            assert!(lab.exists(&store.real(&library)));
        }
    }
    assert_eq!(upstream.nars_sent(), 2);
}

#[test]
fn a_later_job_reads_in_part_through_tls_and_asks_upstream_nothing() {
    let (lab, (data, tree)) = (Lab::new(), large(1));
    let upstream = need!(Listed::holding(&lab, &[tree, large(2).1]));
    let [read, probed] = &upstream.paths[..] else { unreachable!() };
    let (mut server, key) = signing(&lab, &upstream, "");
    let proxy = format!("location / {{ proxy_pass {server}; proxy_http_version 1.1; }}");
    let front = need!(Nginx::start(&lab, &proxy, true));
    let job = || {
        let flags =
            format!("--store {front} {key} {} --cache-dir {}", upstream.key, lab.fresh("job"));
        let mount = lab.mount_with(&format!("{flags} --prefetch off"), |command| {
            command.env("NIX_SSL_CERT_FILE", front.ca_file.as_ref().unwrap());
        });
        mount.assert_reads(format!("{read}/data"), &data, 4 * MIB..4 * MIB + 10);
        assert_eq!(mount.touch(format!("{probed}/bin")), Err(Errno::NOENT));
        mount.count("bytes_downloaded")
    };
    assert!(job() > 8 * MIB);
    assert_eq!(signers(&server.converted(read)), ["team-1", "upstream-1"]);
    assert_eq!(signers(&server.narinfo(probed)), ["upstream-1"], "nobody has verified it");
    let asked = upstream.server.requests(|_| true).len();
    server.restart(|_| {});
    assert!(job() < MIB);
    assert_eq!((upstream.server.requests(|_| true).len(), upstream.nars_sent()), (asked, 1));
}

#[test]
fn listings_that_were_asked_for_together_with_their_narinfos_outlast_a_restart() {
    let lab = Lab::new();
    let tree = |seed| Tree::dir([("data", Tree::file(noise(seed, 40_000)))]);
    let upstream = need!(Listed::holding(&lab, &Vec::from_iter((0..200).map(tree))));
    let mut server = CacheServer::start(&lab, &upstream.to_string());
    let ask_for_all = |server: &CacheServer| {
        for paths in upstream.paths.chunks(10) {
            let files = paths
                .iter()
                .flat_map(|it| ["ls", "narinfo"].map(|end| format!("{}.{end}", it.hash())));
            let sent = Vec::from_iter(files.map(|file| server.send("GET", &file, "")));
            sent.into_iter().for_each(|it| assert_eq!(HttpAnswer::read(it).status, 200));
        }
        upstream.server.requests(|_| true).len()
    };
    let asked = ask_for_all(&server);
    server.restart(|_| {});
    assert_eq!(ask_for_all(&server), asked);
}

#[test]
fn a_listing_is_made_from_the_nar_where_upstream_has_none() {
    let lab = Lab::new();
    let upstream = need!(Listed::tools(&lab, 1));
    let (path, file) = (&upstream.paths[0], upstream.cache.listing_file(&upstream.paths[0]));
    let by_nix: serde_json::Value = serde_json::from_str(&lab.read(&file)).unwrap();
    std::fs::remove_file(file).unwrap();
    let server = CacheServer::start(&lab, &upstream.to_string());
    for _form in ["plain", "converted"] {
        let listing = lab.run(&format!("curl -fsS --compressed {server}/{}.ls", path.hash()));
        assert_eq!(listing.json(), by_nix);
        assert_eq!(signers(&server.converted(path)), ["upstream-1"]);
    }
    assert_eq!(upstream.nars_sent(), 1);
}

#[test]
fn head_and_ranges_work_in_both_forms() {
    let (lab, (_, tree)) = (Lab::new(), large(1));
    let upstream = need!(Listed::holding(&lab, std::slice::from_ref(&tree)));
    let (server, path) = (signing(&lab, &upstream, "").0, &upstream.paths[0]);
    let plain = server.narinfo(path);
    let head = HttpAnswer::read(server.send("HEAD", &plain.url, ""));
    assert_mentions(&head.head, &[&format!("content-length: {}", plain.info.nar_size)]);
    assert_eq!((head.status, head.body.len(), upstream.nars_sent()), (200, 0, 0));
    let range = |url, range: &str| {
        HttpAnswer::read(server.send("GET", url, &format!("Range: bytes={range}\r\n")))
    };
    assert!(range(&plain.url, "5000-3000000").body == tree.nar()[5000..=3_000_000]);
    let converted = server.converted(path);
    for narinfo in [&plain, &converted] {
        let whole = server.get(&narinfo.url).body;
        let len = whole.len();
        assert_eq!(narinfo.file_size, Some(len as u64));
        for (asked, expected) in [("7-7", 7..8), ("4097-", 4097..len), ("-9", len - 9..len)] {
            let answer = range(&narinfo.url, asked);
            let shown =
                format!("content-range: bytes {}-{}/{len}", expected.start, expected.end - 1);
            assert_mentions(&answer.head, &[" 206 ", &shown]);
            assert!(answer.body == whole[expected]);
        }
        assert_eq!(range(&narinfo.url, &format!("{len}-")).status, 416);
        let head = HttpAnswer::read(server.send("HEAD", &narinfo.url, ""));
        assert_mentions(&head.head, &[&format!("content-length: {len}")]);
    }
}

#[test]
fn many_clients_share_one_download_and_get_its_bytes_as_they_arrive() {
    let (lab, (_, tree)) = (Lab::new(), large(1));
    let upstream = need!(Listed::holding(&lab, std::slice::from_ref(&tree)));
    let (server, gate) = (signing(&lab, &upstream, "").0, Gate::default());
    let watcher = gate.watcher();
    upstream.server.intercept(move |request, response| {
        response.unfinished_until = request.is_for_nar().then(|| watcher.clone());
    });
    let url = server.narinfo(&upstream.paths[0]).url;
    let clients =
        Vec::from_iter((0..20).map(|_| server.send("GET", &url, "")).map(|mut client| {
            let mut start = vec![0; 4 * MIB];
            client.read_exact(&mut start).unwrap();
            (start, client)
        }));
    gate.open();
    for (start, client) in clients {
        assert!(HttpAnswer::read(start.chain(client)).body == tree.nar());
    }
    assert_eq!(upstream.server.requests(|_| true).len(), 2, "one narinfo and one NAR");
}

#[test]
fn a_corrupt_nar_is_never_whole_kept_or_signed_and_the_failure_is_not_remembered() {
    let (lab, (_, tree)) = (Lab::new(), large(1));
    let upstream = need!(Listed::holding(&lab, std::slice::from_ref(&tree)));
    let (server, path) = (signing(&lab, &upstream, "").0, &upstream.paths[0]);
    upstream.server.intercept(|request, response| {
        if request.is_for_nar() {
            response.body[MIB] ^= 1;
        }
    });
    let narinfo = server.narinfo(path);
    assert!(server.get(&narinfo.url).body.len() < narinfo.info.nar_size as usize);
    let last = HttpAnswer::read(server.send("GET", &narinfo.url, "Range: bytes=-1\r\n"));
    assert_eq!(last.status, 502);
    assert_eq!(server.narinfo(path), narinfo);
    assert_eq!(lab.list(&format!("{}/paths", server.dir)), [""; 0]);
    assert_eq!(lab.list(&format!("{}/converted", server.dir)), ["key"]);
    assert_mentions(&server.process.stderr(), &["hash mismatch"]);
    upstream.server.repair();
    wait_until("it is served", || server.get(&narinfo.url).body == tree.nar());
}

#[test]
fn only_what_a_key_or_a_trusted_source_vouches_for_is_signed() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (path, key) = (store.add("own", &package_of("own")), Key::new(&lab, &store.nix, "team-1"));
    let (daemon, unsigned) = (store.daemon(), BinaryCache::of(&lab, &store, "none"));
    let start = |flags: String| {
        CacheServer::start(&lab, &format!("{flags} --secret-key {}", key.secret_file))
    };

    let server = start(format!("--store {daemon}"));
    assert_eq!(signers(&server.narinfo(&path)), ["team-1"]);
    lab.mount(&format!("--store {server} {key}")).assert_holds(&path, &package_of("own"));
    assert_eq!(signers(&server.converted(&path)), ["team-1"]);

    let server = start(format!("--store {unsigned} --no-check-sigs"));
    assert_eq!(signers(&server.narinfo(&path)), [""; 0]);
    let converted = server.converted(&path);
    assert_eq!((signers(&converted).len(), converted.extra.len()), (0, 0));

    let server = start(format!("--store {unsigned}"));
    assert_eq!(server.get(&format!("{}.narinfo", path.hash())).status, 502);
}

#[test]
fn absent_is_404_a_failure_is_502_and_what_it_has_outlasts_an_outage() {
    let lab = Lab::new();
    let upstream = need!(Listed::tools(&lab, 3));
    let [fetched, late, never] = &upstream.paths[..] else { unreachable!() };
    let (mut server, key) = signing(&lab, &upstream, "");
    let status = |server: &CacheServer, path: &StorePath, ending| {
        server.get(&format!("{}.{ending}", path.hash())).status
    };
    upstream.server.intercept(|request, response| {
        if request.is_for_narinfo() {
            *response = Response::new(404, "");
        }
    });
    assert_eq!([status(&server, late, "narinfo"), status(&server, late, "ls")], [404; 2]);
    upstream.server.repair();
    wait_until("the upload is found", || status(&server, late, "narinfo") == 200);
    let plain = server.narinfo(fetched).url;
    server.converted(fetched);

    fail_all(&upstream);
    server.restart(|it| std::fs::remove_dir_all(format!("{}/paths", it.dir)).unwrap());
    assert_eq!([status(&server, never, "narinfo"), status(&server, never, "ls")], [502; 2]);
    assert_eq!(server.get(&server.narinfo(late).url).status, 502);
    assert_eq!(server.get("health").status, 200);
    assert!(server.get(&plain).body == package_of("tool0").nar());
    let mount = lab.mount(&format!("--store {server} {key} {}", upstream.key));
    mount.assert_holds(fetched, &package_of("tool0"));
    assert_eq!(mount.touch(never), Err(Errno::IO));
    upstream.server.repair();
    mount.assert_holds(never, &package_of("tool2"));
    assert!(server.metric("narfs_http_requests_total{status=\"5xx\"}") >= 4);
}

#[test]
fn it_keeps_within_its_size_and_a_reader_outlasts_an_eviction_and_a_restart() {
    let lab = Lab::new();
    let (data, trees): (Vec<_>, Vec<_>) = (0..6).map(large).unzip();
    let upstream = need!(Listed::holding(&lab, &trees));
    let (mut server, key) = signing(&lab, &upstream, "--cache-size 28M");
    let first = server.converted(&upstream.paths[0]);
    let whole = server.get(&first.url).body;
    let mount = lab.mount(&format!("--store {server} {key} --prefetch off"));
    let read = |at: usize| {
        mount.assert_reads(format!("{}/data", upstream.paths[0]), &data[0], at..at + 10)
    };
    read(0);
    upstream.paths[1..].iter().for_each(|path| drop(server.converted(path)));
    let parts = ["paths", "converted", "converted/nar"].map(|it| format!("{}/{it}", server.dir));
    wait_until("it is within its size", || {
        parts.iter().map(|it| lab.blocks_in(it)).sum::<usize>() <= 28 * MIB
    });
    read(3 * MIB);
    assert_eq!(upstream.nars_sent(), 7, "the first path was evicted");
    server.restart(|it| std::fs::remove_dir_all(&it.dir).unwrap());
    read(6 * MIB);
    assert!(mount.count("bytes_downloaded") < 4 * MIB);
    assert!(server.get(&first.url).body == whole);

    // Another zstd would have given the file another name.
    let other = format!("{}/{}.nar.zst", first.url.rsplit_once('/').unwrap().0, "0".repeat(52));
    assert!(server.get(&other).body == whole);
    assert_eq!(HttpAnswer::read(server.send("GET", &other, "Range: bytes=0-9\r\n")).status, 404);
    let cache = |words| lab.run(&format!("narfs cache {words} --cache-dir {}", server.dir));
    assert!(cache("info --json").json()["converted_bytes"].as_u64().unwrap() > 8 << 20);
    cache("gc --all").ok();
    assert_eq!(lab.list(&parts[2]), [""; 0]);
}

#[test]
fn replicas_share_a_bucket_and_repair_what_expires_from_it() {
    let (lab, (data, tree)) = (Lab::new(), large(1));
    let (upstream, s3) = (need!(Listed::holding(&lab, &[tree])), need!(S3::start(&lab)));
    let (path, key) = (&upstream.paths[0], Key::new(&lab, &upstream.store.nix, "team-1"));
    let stores =
        format!("[stores.root]\ntype = 'combined'\nnear = '{s3}'\nfar = '{}'", upstream.server);
    let config = lab.write("config.toml", stores);
    let flags = format!("--config {config} {} --secret-key {}", upstream.key, key.secret_file);
    let [one, other] = [(); 2].map(|()| CacheServer::start(&lab, &flags));
    let narinfo = one.converted(path);
    let asked = upstream.server.requests(|_| true).len();
    let whole = other.get(&narinfo.url).body;
    assert_eq!(Some(whole.len() as u64), narinfo.file_size);
    let mount = lab.mount(&format!("--store {other} {key} --prefetch off"));
    mount.assert_reads(format!("{path}/data"), &data, MIB..MIB + 10);
    assert!(mount.count("bytes_downloaded") < 2 * MIB);
    assert_eq!(upstream.server.requests(|_| true).len(), asked);
    assert_eq!(lab.list(&format!("{}/paths", other.dir)), [""; 0]);
    assert!(!lab.exists(&format!("{}/converted", one.dir)));

    std::fs::remove_file(s3.bucket.nar_file(path)).unwrap();
    mount.assert_reads(format!("{path}/data"), &data, 6 * MIB..6 * MIB + 10);
    assert!(std::fs::read(s3.bucket.nar_file(path)).unwrap() == whole);
}

#[test]
fn an_upload_to_the_socket_beside_it_goes_to_the_store_and_is_served() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (path, key) = (store.add("own", &package_of("own")), Key::new(&lab, &store.nix, "team-1"));
    let (target, socket) = (BinaryCache::at(&lab, "uploads"), lab.path("socket"));
    let flags = format!("--store {target} {key} --secret-key {}", key.secret_file);
    let server = CacheServer::start(&lab, &format!("--socket {socket} --writable {flags}"));
    wait_until("the socket is there", || lab.exists(&socket));
    store.sh(&format!("nix copy --no-check-sigs --to unix://{socket} {path}")).ok();
    assert!(target.has(&path));
    lab.mount(&format!("--store {server} {key}")).assert_holds(&path, &package_of("own"));
    let line = format!("narfs serve --http 127.0.0.1:0 --writable {flags}");
    lab.run(&line).fails(2, &["read-only", "--socket"]);
}

#[test]
fn a_copy_that_cannot_be_made_again_gives_way_to_the_plain_form_or_to_404() {
    let lab = need!(Lab::as_root());
    let upstream = need!(Listed::tools(&lab, 2));
    let [kept, dropped] = &upstream.paths[..] else { unreachable!() };
    let mut server = CacheServer::start(&lab, &upstream.to_string());
    let urls = [kept, dropped].map(|path| server.converted(path).url);
    let nars = format!("{}/converted/nar", server.dir);
    let written = lab.run(&format!("ls -i {nars}")).ok();
    let other = format!("{}/{}.nar.zst", urls[0].rsplit_once('/').unwrap().0, "0".repeat(52));
    assert_eq!((server.get(&other).status, lab.run(&format!("ls -i {nars}")).ok()), (200, written));

    std::fs::remove_file(upstream.cache.narinfo_file(dropped)).unwrap();
    server.restart(|it| {
        lab.sh(&format!(
            "rm {}/paths/{}; mount -t tmpfs -o ro none {nars}",
            it.dir,
            dropped.hash()
        ))
        .ok();
    });
    assert_eq!(server.get(&urls[0]).status, 502);
    assert!(server.get(&server.narinfo(kept).url).body == package_of("tool0").nar());
    assert_eq!(
        [&urls[1], &format!("{}.narinfo", dropped.hash())].map(|it| server.get(it).status),
        [404; 2]
    );
}
