//! These tests cover the compressions, signatures and content addresses of binary caches.

use narfs_test_data::data;
use narfs_types::{CAHash, CAMethod, Hash, HashAlgo, NarHash};

use crate::support::*;

fn package() -> Tree {
    Tree::dir([
        ("noise", Tree::file(noise(1, 300_000))),
        ("text", Tree::file("ab".repeat(400_000))),
    ])
}

#[track_caller]
fn assert_has_its_nar_hash(mount: &Mount, cache: &BinaryCache, path: &StorePath) {
    let nar = Tree::load(mount.at(path).as_ref()).unwrap().nar();
    assert_eq!(NarHash::of(&nar).to_string(), cache.field(path, "NarHash"), "{path}");
}

with_each_nix!(a_cache_that_nix_wrote_is_read_in_each_compression);
fn a_cache_that_nix_wrote_is_read_in_each_compression(nix: Nix) {
    let lab = Lab::new();
    let (store, key) = (nix.store(&lab), Key::new(&lab, &nix, "upstream-1"));
    let path = store.add("package", &package());
    store.sign_all(&key);
    let nginx = need!(Nginx::serving(&lab, &lab.path("")));
    for compression in ["none", "xz", "zstd", "bzip2", "br", "gzip", "lz4"] {
        let cache = BinaryCache::at(&lab, compression);
        cache.fill(&store, compression);
        for url in [cache.to_string(), format!("{nginx}/{compression}")] {
            let mount = lab.mount(&format!("--store {url} {key} --cache-dir {}", lab.fresh("own")));
            mount.assert_holds(&path, &package());
            assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
            assert_eq!(mount.count("bytes_downloaded").to_string(), cache.field(&path, "FileSize"));
        }
    }
}

#[test]
fn concatenated_streams_are_read_to_the_last_and_a_cut_one_is_refused() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &[package()]));
    let nar = package().nar();
    for tool in ["xz", "zstd", "bzip2", "gzip", "lz4"] {
        need!(program(tool));
        let parts = [&nar[..5], &nar[5..500_000], &[], &nar[500_000..]];
        let streams = parts.map(|part| filtered(&lab, tool, part)).concat();
        let mount = lab.mount(&format!("--store {cache} {key} --cache-dir {tool}"));
        cache.replace_nar(&paths[0], tool, &streams[..streams.len() / 2]);
        mount.assert_refuses(&paths[0], &[&cache.dir]);
        cache.replace_nar(&paths[0], tool, streams);
        mount.assert_holds(&paths[0], &package());
    }
}

#[test]
fn no_compression_line_means_bzip2_and_an_unknown_one_is_named() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    cache.replace_nar(&paths[0], "", filtered(&lab, "bzip2", &Tree::file("0").nar()));
    cache.set_field(&paths[1], "Compression", "lrzip");
    let mount = lab.mount(&format!("--store {cache} {key}"));
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    mount.assert_refuses(&paths[1], &["lrzip"]);
}

#[test]
fn decompression_stops_at_the_signed_size_and_its_memory_is_capped() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 3));
    let head = words(&[b"nix-archive-1", b"(", b"type", b"regular", b"contents"]);
    let zeros = filtered(&lab, "zstd", &vec![0; 16 * MIB]);
    let start = filtered(&lab, "zstd", &[head, numbers(&[1 << 40])].concat());
    cache.replace_nar(&paths[0], "zstd", [start, zeros.repeat(4096)].concat());
    let wide_window = filtered(&lab, "zstd --long=31 --no-content-size", &Tree::file("1").nar());
    cache.replace_nar(&paths[1], "zstd", wide_window);
    // The block header of this xz stream is made to ask for a dictionary of 4 GiB.
    let widen = "python3 -c 'import lzma, sys, zlib
xz = bytearray(lzma.compress(sys.stdin.buffer.read())); xz[16] = 40
xz[20:24] = zlib.crc32(xz[12:20]).to_bytes(4, \"little\"); sys.stdout.buffer.write(xz)'";
    cache.replace_nar(&paths[2], "xz", filtered(&lab, widen, &Tree::file("2").nar()));

    let mount = lab.mount(&format!("--store {cache} {key}"));
    mount.assert_refuses(&paths[0], &["bytes"]);
    mount.assert_refuses(&paths[1], &["memory"]);
    mount.assert_refuses(&paths[2], &["memory"]);
    assert!(peak_memory(mount.worker()) < 64 * MIB);
}

#[test]
fn real_packages_of_cache_nixos_org_are_served_under_the_default_key() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, data!("cache-real").to_str().unwrap());
    let nginx = need!(Nginx::serving(&lab, &cache.dir));
    let mount = lab.mount(&format!("--store {nginx}"));
    assert_eq!(cache.paths().len(), 8);
    cache.paths().iter().for_each(|path| assert_has_its_nar_hash(&mount, &cache, path));
}

#[test]
fn a_tampered_nar_or_narinfo_is_never_served() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    let (path, fake) = (&paths[0], Tree::file("X").nar());
    let other_narinfo = lab.read(&cache.narinfo_file(&paths[1]));
    type Tamper<'a> = &'a dyn Fn(&BinaryCache);
    let tamperings: [(&str, Tamper<'_>); 9] = [
        ("hash", &|cache| cache.replace_nar(path, "none", &fake)),
        ("", &|cache| cache.replace_nar(path, "none", Tree::file("0").nar().repeat(2))),
        ("hash", &|cache| cache.set_field(path, "URL", &cache.field(&paths[1], "URL"))),
        ("upstream-1", &|cache| {
            cache.replace_nar(path, "none", &fake);
            cache.set_field(path, "NarHash", &NarHash::of(&fake).to_string());
        }),
        ("upstream-1", &|cache| cache.set_field(path, "NarSize", "128")),
        ("upstream-1", &|cache| cache.set_field(path, "References", &paths[1].base_name())),
        ("not signed", &|cache| cache.set_field(path, "Sig", "")),
        ("narinfo", &|cache| _ = lab.write(&cache.narinfo_file(path), "")),
        ("", &|cache| std::fs::remove_file(cache.nar_file(path)).unwrap()),
    ];
    for (cause, tamper) in tamperings {
        let copy = cache.duplicate();
        tamper(&copy);
        lab.mount(&format!("--store {copy} {key}")).assert_refuses(path, &[&copy.dir, cause]);
        assert!(!lab.is_cached(path));
    }
    lab.write(&cache.narinfo_file(path), other_narinfo);
    assert!(lab.mount(&format!("--store {cache} {key}")).touch(path).is_err());
}

#[test]
fn a_narinfo_is_found_by_hash_but_counts_only_for_its_own_name() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let mount = lab.mount(&format!("--store {cache} {key}"));
    assert_eq!(mount.touch(format!("{}.lock", paths[0])), Err(Errno::NOENT));
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
}

#[test]
fn a_cache_for_another_store_folder_or_a_missing_one_is_an_error() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    lab.write(&format!("{}/nix-cache-info", cache.dir), "StoreDir: /gnu/store\n");
    cache.set_field(&paths[0], "StorePath", &paths[0].to_string().replace("/nix", "/gnu"));
    lab.run(&format!("narfs prefetch {} --store {cache} {key}", paths[0]))
        .fails(1, &["/gnu/store"]);
    lab.mount(&format!("--store {cache}-typo")).assert_refuses(&paths[0], &["-typo"]);
}

#[test]
fn an_unsigned_path_is_served_if_it_is_truly_content_addressed() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, data!("cache-ca").to_str().unwrap());
    let mount = lab.mount(&format!("--store {cache}"));
    assert_eq!(cache.paths().len(), 10);
    cache.paths().iter().for_each(|path| assert_has_its_nar_hash(&mount, &cache, path));
    assert_eq!(lab.mount(&format!("--store {cache} --offline")).listing(), cache.paths());
}

#[test]
fn other_content_under_a_content_address_is_never_served() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, data!("cache-ca").to_str().unwrap()).duplicate();
    let true_trees = {
        let mount = lab.mount(&format!("--store {cache} --cache-dir true"));
        Vec::from_iter(cache.paths().iter().map(|p| Tree::load(mount.at(p).as_ref()).unwrap()))
    };
    let mount = lab.mount(&format!("--store {cache}"));
    for (path, tree) in cache.paths().iter().zip(true_trees) {
        let mut fakes = vec![Tree::file("fake")];
        if let Tree::File { contents, .. } = tree {
            // These trees hold the same bytes, so their flat hash is right.
            fakes.extend([Tree::program(&contents), Tree::dir([("a", Tree::file(&contents))])]);
        }
        for nar in fakes.iter().map(Tree::nar) {
            cache.replace_nar(path, "none", &nar);
            cache.set_field(path, "NarHash", &NarHash::of(&nar).to_string());
            cache.set_field(path, "NarSize", &nar.len().to_string());
            mount.assert_refuses(path, &["content"]);
        }
        let nar = fakes.last().unwrap().nar();
        let own_address = CAHash::new(CAMethod::Nar, Hash::of(HashAlgo::Sha256, &nar)).unwrap();
        cache.set_field(path, "CA", &own_address.to_string());
        mount.assert_refuses(path, &["content address"]);
    }
}

with_each_nix!(a_content_addressed_path_may_refer_to_itself);
fn a_content_addressed_path_may_refer_to_itself(nix: Nix) {
    let lab = Lab::new();
    let (store, own) = (nix.store(&lab), path_named("selfish"));
    let tree =
        Tree::dir([("link", Tree::symlink(own.to_string())), ("me", Tree::file(own.to_string()))]);
    store.add_referring("selfish", &tree, &[&own]);
    store.sh(&format!("nix store make-content-addressed {own}")).ok();
    let cache = BinaryCache::of(&lab, &store, "zstd");
    let rewritten = cache.paths().into_iter().find(|path| *path != own).unwrap();
    let mount = lab.mount(&format!("--store {cache}"));
    assert_eq!(mount.read(format!("{rewritten}/me")), Ok(rewritten.to_string()));
    mount.assert_refuses(&own, &["not signed"]);
}
