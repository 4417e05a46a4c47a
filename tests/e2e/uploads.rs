//! These tests write to narfs as a daemon.

use std::io::Write;
use std::os::unix::net::UnixStream;

use narfs_protocol::operations::*;
use narfs_protocol::values::*;
use narfs_types::{CAHash, CAMethod, Hash, HashAlgo, NarHash, PathInfo, SecretKey};
use tokio::io::AsyncReadExt;

use crate::support::*;

/// Starts a server that signs uploads and keeps them in a folder that was empty.
fn writable(lab: &Lab) -> Option<(Daemon, BinaryCache, Key)> {
    let (key, cache) =
        (Key::new(lab, &Nix::any()?, "uploads-1"), BinaryCache::at(lab, &lab.mkdir("kept")));
    let server = lab.serve(&format!("--writable --store {cache} --secret-key {}", key.secret_file));
    Some((server, cache, key))
}

#[track_caller]
fn assert_nothing_is_left(lab: &Lab) {
    let find = "find kept xdg/narfs -type f ! -name nix-cache-info ! -name format ! -name usage";
    wait_until("nothing is left", || lab.sh(find).stdout.is_empty());
}

with_each_nix!(stock_nix_copies_a_closure_to_narfs_in_every_form);
fn stock_nix_copies_a_closure_to_narfs_in_every_form(nix: Nix) {
    let lab = Lab::new();
    let (server, cache, key) = need!(writable(&lab));
    let store = nix.store(&lab);
    let relays = [20, 22, 31].map(|minor| Listener::lowering_version(&lab, &server.socket, minor));
    let stdio =
        lab.stdio_url(&format!("--writable --store {cache} --secret-key {}", key.secret_file));
    let urls = relays.iter().map(Listener::to_string).chain([server.to_string(), stdio]);
    for (number, url) in urls.enumerate() {
        let leaf = store.add(&format!("leaf-{number}"), &Tree::file(noise(number as u64, 200_003)));
        let top = store.add_referring(&format!("top-{number}"), &Tree::symlink("x"), &[&leaf]);
        store.sh(&format!("nix copy --no-check-sigs --to '{url}' {top}")).ok();
        assert!(cache.has(&leaf) && cache.has(&top), "{url}");
    }
    let verify = format!("nix store verify --store {cache} --all --sigs-needed 1");
    store.sh(&format!("{verify} --trusted-public-keys {}", key.public)).ok();
}

with_each_nix!(what_stock_nix_adds_by_content_gets_the_path_that_nix_would_give_it);
fn what_stock_nix_adds_by_content_gets_the_path_that_nix_would_give_it(nix: Nix) {
    let lab = Lab::new();
    let (server, cache, _) = need!(writable(&lab));
    let store = nix.store(&lab);
    let old = Listener::lowering_version(&lab, &server.socket, 24);
    for (number, url) in [server.to_string(), old.to_string()].iter().enumerate() {
        lab.write("tree/file", format!("contents {number}"));
        for add in [
            "nix-store --add tree".to_owned(),
            "nix-store --add-fixed sha256 tree/file".into(),
            "nix-store --add-fixed md5 tree/file".into(),
            "nix-store --add-fixed --recursive sha512 tree".into(),
            format!(r#"nix eval --raw --expr 'with builtins; toFile "b" (toFile "a" "{number}")'"#),
        ] {
            let path = store.sh(&format!("{add} --store {url}")).ok();
            assert_eq!(path, store.sh(&add).ok());
            assert!(cache.has(&path.trim().parse().unwrap()), "{add}");
        }
    }
    store.sh(&format!("nix store verify --store {cache} --all --no-trust")).ok();
}

#[test]
fn an_export_stream_and_further_signatures_are_taken() {
    let lab = Lab::new();
    let (server, cache, _) = need!(writable(&lab));
    let stream = std::fs::read(narfs_test_data::data!("export/three-paths.export")).unwrap();
    let mut client = WireClient::connect(&server.socket, 17);
    let paths = client.upload(ImportPaths {}, &stream[..]).unwrap();
    assert_eq!(Vec::from_iter(paths.iter().map(StorePath::name)), ["leaf.txt", "top.txt", "dir"]);

    let (nix, top) = (need!(Nix::any()), &paths[1]);
    let second = Key::new(&lab, &nix, "second-1");
    nix.sh(
        &lab,
        &format!("nix store sign --store {server} --key-file {} {top}", second.secret_file),
    )
    .ok();
    assert_eq!(client.info(top).unwrap().signatures.len(), 2);
    assert_mentions(&lab.read(&cache.narinfo_file(top)), &["uploads-1:", "second-1:"]);
}

#[test]
fn an_upload_is_checked_as_nix_checks_it_and_a_refused_one_leaves_nothing() {
    let lab = Lab::new();
    let (server, ..) = need!(writable(&lab));
    let (info, nar) = described("upload", &Tree::file(noise(1, 200_000)));
    let ca = CAHash::new(CAMethod::Flat, Hash::of(HashAlgo::Sha256, b"other")).unwrap();
    let addressed = ca.store_path("upload", [], false).unwrap();
    for minor in [20, 22, 38] {
        let mut client = WireClient::connect(&server.socket, minor);
        for (cause, info) in [
            ("hash", PathInfo { nar_hash: NarHash::of(b""), ..info.clone() }),
            ("bytes", PathInfo { nar_size: 8, ..info.clone() }),
            ("bytes", PathInfo { nar_size: info.nar_size + 8, ..info.clone() }),
            ("missing", PathInfo { references: [path_named("missing")].into(), ..info.clone() }),
            ("content", PathInfo { ca: Some(ca), ..info.clone() }),
            ("content", PathInfo { ca: Some(ca), path: addressed.clone(), ..info.clone() }),
        ] {
            assert_mentions(&refusal(client.add(&info, &nar)), &[cause]);
            assert_eq!(client.info(&info.path), None);
        }
        let checked = AddToStoreNar { info: info.clone(), repair: false, dont_check_sigs: false };
        assert_mentions(&refusal(client.upload(checked, &nar[..])), &["signed"]);
    }
    refusal(WireClient::connect(&server.socket, 38).add(&info, &nar[..1000]));
    assert_nothing_is_left(&lab);
}

#[test]
fn an_upload_that_is_cut_leaves_nothing() {
    let lab = Lab::new();
    let (server, ..) = need!(writable(&lab));
    let (info, nar) = described("upload", &Tree::file(noise(1, 4 * MIB)));
    let opening = [numbers(&[0x6e697863, 0x123, 0, 0, 39]), word(info.path.to_string())].concat();
    let request = [opening, encode_info(&info), numbers(&[0, 1, nar.len() as u64])].concat();
    for len in [0, 3 * MIB, nar.len() - 1] {
        let mut stream = UnixStream::connect(&server.socket).unwrap();
        stream.write_all(&[&request, &nar[..len]].concat()).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        std::io::copy(&mut stream, &mut std::io::sink()).unwrap();
        assert_nothing_is_left(&lab);
    }
}

#[test]
fn uploading_a_path_that_is_valid_already_does_not_change_it() {
    let lab = Lab::new();
    let (server, ..) = need!(writable(&lab));
    let mut client = WireClient::connect(&server.socket, 38);
    for contents in ["first", "second"] {
        let (info, nar) = described("upload", &Tree::file(contents));
        client.add(&info, &nar).unwrap();
        assert_eq!(client.nar(&info.path).unwrap(), Tree::file("first").nar());
    }
}

#[test]
fn an_upload_that_narfs_could_not_trust_later_is_refused_with_the_remedy() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, &lab.mkdir("kept"));
    let (info, nar) = described("upload", &Tree::file("x"));
    let server = lab.serve(&format!("--writable --store {cache}"));
    let message = refusal(WireClient::connect(&server.socket, 38).add(&info, &nar));
    assert_mentions(&message, &["--secret-key", "trusted=true"]);
    assert_nothing_is_left(&lab);
    let server = lab.serve(&format!("--writable --store {cache}?trusted=true"));
    WireClient::connect(&server.socket, 38).add(&info, &nar).unwrap();
}

#[test]
fn an_upload_goes_to_the_first_writable_store_and_outlives_narfs_and_its_cache() {
    let lab = Lab::new();
    let (s3, store) = (need!(S3::start(&lab)), need!(NixStore::any(&lab)));
    let (key, daemon) = (Key::new(&lab, &store.nix, "uploads-1"), store.daemon());
    let read_only = FakeHttp::serving(&lab.mkdir("empty"));
    let tree = Tree::file(noise(1, MIB));
    let (info, nar) = described("upload", &tree);
    for url in [format!("file://{}", lab.mkdir("kept")), s3.to_string(), daemon.to_string()] {
        let stores =
            format!("--store {read_only} --store {url} --store file://{}", lab.mkdir("later"));
        let flags = format!("--writable {stores} --secret-key {}", key.secret_file);
        let mut server = lab.serve_with(&flags, S3::log_in);
        WireClient::connect(&server.socket, 38).add(&info, &nar).unwrap();
        server.process.kill();
        std::fs::remove_dir_all(lab.cache_dir()).unwrap();
        let flags = format!("--store {url} {key} --cache-dir {}", lab.fresh("own"));
        lab.mount_with(&flags, S3::log_in).assert_holds(&info.path, &tree);
    }
    assert!(lab.list("later").is_empty());
    lab.run(&format!("narfs serve --stdio --writable --store {read_only}")).fails(1, &["file"]);
}

#[test]
fn an_upload_that_the_store_cannot_keep_is_not_acknowledged() {
    let lab = Lab::new();
    let (server, ..) = need!(writable(&lab));
    lab.write("kept/nar", "a file where a folder must go");
    let (info, nar) = described("upload", &Tree::file("x"));
    let mut client = WireClient::connect(&server.socket, 38);
    assert_mentions(&refusal(client.add(&info, &nar)), &["kept"]);
    assert!(client.info(&info.path).is_none() && !lab.is_cached(&info.path));
}

#[test]
fn an_upload_shows_in_the_mount_at_once_even_after_a_miss() {
    let lab = Lab::new();
    let (mount, socket) = lab.mount_serving("--writable --store memory://?trusted=true");
    let (info, nar) = described("upload", &Tree::file("new"));
    assert_eq!((mount.touch(&info.path), mount.listing()), (Err(Errno::NOENT), Vec::new()));
    WireClient::connect(&socket, 38).add(&info, &nar).unwrap();
    assert_eq!(mount.read(&info.path), Ok("new".into()));
    wait_until("it is listed", || mount.listing() == [info.path.clone()]);
}

#[test]
fn another_user_may_read_but_upload_only_what_is_signed_or_content_addressed() {
    let lab = need!(Lab::as_root());
    let (server, cache, key) = need!(writable(&lab));
    assert_eq!(
        WireClient::connect(&server.socket, 38).client.greeting().trust,
        OptTrusted::Trusted
    );
    let mut client = WireClient::connect_as_nobody(&server.socket);
    assert_eq!(client.client.greeting().trust, OptTrusted::NotTrusted);

    let (mut info, nar) = described("upload", &Tree::file("x"));
    assert_mentions(&refusal(client.add(&info, &nar)), &["signed"]);
    let record = [numbers(&[1]), nar.clone(), numbers(&[0x4558494e]), word(info.path.to_string())];
    refusal(client.upload(ImportPaths {}, &[record.concat(), numbers(&[0; 4])].concat()[..]));
    assert!(!cache.has(&info.path));

    info.sign(&lab.read(&key.secret_file).parse::<SecretKey>().unwrap());
    client.add(&info, &nar).unwrap();
    assert_eq!(client.nar(&info.path).unwrap(), nar);
    refusal(client.upload(AddToStoreNar { info, repair: true, dont_check_sigs: false }, &nar[..]));
    let text =
        AddTextToStore { name: "text".into(), text: "text".into(), references: Paths::new() };
    assert!(cache.has(&client.call(text)));
}

#[test]
fn a_large_upload_takes_little_memory() {
    let lab = Lab::new();
    let (server, ..) = need!(writable(&lab));
    let (method, references) = ("fixed:sha256".parse().unwrap(), Paths::new());
    let request = AddToStore { name: "large".into(), method, references, repair: false };
    let info = WireClient::connect(&server.socket, 38)
        .upload(request, tokio::io::repeat(7).take(256 << 20));
    assert_eq!(info.unwrap().nar_size, (256 << 20) + 112);
    let peak = peak_memory(server.process.pid());
    assert!(peak < 64 * MIB, "{peak}");
}

#[test]
fn a_path_that_only_the_evictable_cache_has_is_uploaded_again() {
    let lab = Lab::new();
    let (server, cache, _) = need!(writable(&lab));
    let store = need!(NixStore::any(&lab));
    let path = store.add("upload", &Tree::file("x"));
    for _ in 0..2 {
        store.sh(&format!("nix copy --no-check-sigs --to {server} {path}")).ok();
        WireClient::connect(&server.socket, 38).nar(&path).unwrap();
        assert!(lab.is_cached(&path) && cache.has(&path));
        std::fs::remove_file(cache.narinfo_file(&path)).unwrap();
    }
}

#[test]
fn a_repair_restores_the_path_in_a_daemon_a_plain_cache_and_a_published_one() {
    let lab = Lab::new();
    let Upstream { cache, store, key, paths } = need!(Upstream::numbered(&lab, 1));
    let (daemon, published) = (store.daemon(), BinaryCache::published(&lab, &cache, &key, &paths));
    let (info, nar) = described(paths[0].name(), &Tree::file("0"));
    for (url, file) in [
        (daemon.to_string(), store.real(&paths[0])),
        (cache.to_string(), cache.nar_file(&paths[0])),
        (published.to_string(), published.nar_file(&paths[0])),
    ] {
        lab.write(&file, "damaged");
        let server =
            lab.serve(&format!("--writable --store {url} --secret-key {}", key.secret_file));
        let request = AddToStoreNar { info: info.clone(), repair: true, dont_check_sigs: true };
        WireClient::connect(&server.socket, 38).upload(request, &nar[..]).unwrap();
        let mount = lab.mount(&format!("--store {url} {key} --cache-dir {}", lab.fresh("own")));
        assert_eq!(mount.read(&paths[0]), Ok("0".into()), "{url}");
    }
}

#[test]
fn an_upload_to_a_daemon_that_has_the_path_unsigned_adds_our_signature() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (path, key) =
        (store.add("upload", &Tree::file("x")), Key::new(&lab, &store.nix, "uploads-1"));
    let url = store.over_ssh("localhost");
    let server = lab.serve(&format!("--writable --store {url} --secret-key {}", key.secret_file));
    let (info, nar) = described("upload", &Tree::file("x"));
    WireClient::connect(&server.socket, 38).add(&info, &nar).unwrap();
    assert_eq!(lab.mount(&format!("--store {url} {key}")).read(&path), Ok("x".into()));
}

#[test]
fn signatures_that_are_added_at_once_are_all_kept() {
    let lab = Lab::new();
    let (server, cache, _) = need!(writable(&lab));
    let (info, nar) = described("upload", &Tree::file("x"));
    WireClient::connect(&server.socket, 38).add(&info, &nar).unwrap();
    std::thread::scope(|scope| {
        for (number, mut client) in
            Vec::from_iter((0..16).map(|n| (n, WireClient::connect(&server.socket, 38))))
        {
            let signatures = [format!("key-{number}:{}==", "A".repeat(86)).into()].into();
            let request = AddSignatures { path: info.path.clone(), signatures };
            scope.spawn(move || client.call(request));
        }
    });
    assert_eq!(lab.read(&cache.narinfo_file(&info.path)).matches("Sig: ").count(), 17);
}

#[test]
fn adding_content_again_with_repair_restores_its_nar() {
    let lab = Lab::new();
    let (server, cache, _) = need!(writable(&lab));
    let add = |repair| {
        let (method, references) = ("fixed:sha256".parse().unwrap(), Paths::new());
        let request = AddToStore { name: "source".into(), method, references, repair };
        WireClient::connect(&server.socket, 38).upload(request, &b"source"[..]).unwrap().path
    };
    lab.write(&cache.nar_file(&add(false)), "damaged");
    let path = add(true);
    let mount = lab.mount(&format!("--store {cache} --cache-dir own"));
    assert_eq!(mount.read(&path), Ok("source".into()));
}

#[test]
fn a_damaged_narinfo_is_repaired_by_an_upload_and_by_publishing() {
    let lab = Lab::new();
    let Upstream { cache, store, key, paths } = need!(Upstream::numbered(&lab, 1));
    let (info, nar) = described(paths[0].name(), &Tree::file("0"));
    let (daemon, secret) = (store.daemon(), format!("--secret-key {}", key.secret_file));
    let upload = || {
        let server = lab.serve(&format!("--writable --store {cache} {secret}"));
        let request = AddToStoreNar { info: info.clone(), repair: false, dont_check_sigs: true };
        WireClient::connect(&server.socket, 38).upload(request, &nar[..]).unwrap();
    };
    let publish = format!("narfs publish --to {cache} {secret} --store {daemon} {}", paths[0]);
    for repair in [&upload as &dyn Fn(), &|| drop(lab.run(&publish).ok())] {
        lab.write(&cache.narinfo_file(&paths[0]), "damaged");
        repair();
        let mount = lab.mount(&format!("--store {cache} {key} --cache-dir {}", lab.fresh("own")));
        assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    }
}

#[test]
fn an_upload_whose_narinfo_could_not_be_read_back_is_refused() {
    let lab = Lab::new();
    let (server, cache, _) = need!(writable(&lab));
    let (mut info, nar) = described("signed", &Tree::file("0"));
    let signature = |number| format!("key-{number}:{}==", "A".repeat(86)).parse().unwrap();
    info.signatures.extend((0..700).map(signature).collect::<Vec<narfs_types::Signature>>());
    let request = AddToStoreNar { info: info.clone(), repair: false, dont_check_sigs: true };
    assert!(WireClient::connect(&server.socket, 38).upload(request, &nar[..]).is_err());
    assert!(!cache.has(&info.path));
}
