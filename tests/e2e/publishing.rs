//! These tests cover `narfs publish`.

use crate::support::*;

fn package(seed: u64) -> Tree {
    let text = Tree::file("text ".repeat(200_000));
    Tree::dir([
        ("link", Tree::symlink("text")),
        ("noise", Tree::program(noise(seed, 3 * MIB))),
        ("text", text),
    ])
}

/// Makes a cache with two packages, an unrelated file, and a path that refers to the packages.
fn closure(lab: &Lab) -> Option<(Upstream, StorePath)> {
    let upstream = Upstream::holding(lab, &[package(0), package(1), Tree::file("unrelated")])?;
    let references = [&upstream.paths[0], &upstream.paths[1], &path_named("top")];
    let top = upstream.store.add_referring("top", &Tree::file("top"), &references);
    upstream.store.sign_all(&upstream.key);
    upstream.cache.fill(&upstream.store, "none");
    Some((upstream, top))
}

fn snapshot(lab: &Lab, dir: &str) -> String {
    lab.sh(&format!("find {dir} -type f -printf '%p %i %T@\\n' | sort")).ok()
}

with_each_nix!(stock_nix_copies_and_verifies_from_a_published_folder_and_bucket);
fn stock_nix_copies_and_verifies_from_a_published_folder_and_bucket(nix: Nix) {
    let lab = Lab::new();
    let (Upstream { cache, key, paths, .. }, top) = need!(closure(&lab));
    let (s3, own) = (need!(S3::start(&lab)), Key::new(&lab, &nix, "publisher-1"));
    let folder = BinaryCache::at(&lab, "published");
    for (url, published) in [(folder.to_string(), &folder), (s3.to_string(), &s3.bucket)] {
        let secret = &own.secret_file;
        s3.run(
            &lab,
            &format!("narfs publish --to {url} --secret-key {secret} {top} --store {cache} {key}"),
        )
        .ok();
        assert!(!published.has(&paths[2]));
        assert_eq!(published.field(&paths[0], "Compression"), "zstd");
        // Debian builds Nix without S3, so it reads the bucket as a public one is read.
        let nginx = need!(Nginx::serving(&lab, &published.dir));
        let copy = nix.store(&lab);
        for key in [&own, &key] {
            let trust = format!("--trusted-public-keys {}", key.public);
            copy.sh(&format!("nix store verify --store {nginx} -r --sigs-needed 1 {trust} {top}"))
                .ok();
            copy.sh(&format!("nix copy --from {nginx} --to $NIX_REMOTE {trust} {top}")).ok();
        }
        assert!(Tree::load(copy.real(&paths[1]).as_ref()).unwrap() == package(1));
    }
}

#[test]
fn a_published_nar_is_independent_frames_with_its_true_file_hash() {
    let lab = Lab::new();
    let (Upstream { store, key, paths, .. }, top) = need!(closure(&lab));
    let published = BinaryCache::published(&lab, store.daemon(), &key, &[top]);
    let file = published.nar_file(&paths[0]);
    let listing = lab.run(&format!("zstd --list {file}")).ok();
    let frames: usize =
        listing.lines().nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    assert!(frames >= 4, "{listing}");
    let bytes = std::fs::read(&file).unwrap();
    assert!(filtered(&lab, "zstd -d", &bytes) == package(0).nar());
    assert_eq!(
        published.field(&paths[0], "FileHash"),
        narfs_types::NarHash::of(&bytes).to_string()
    );
    assert_eq!(published.field(&paths[0], "FileSize"), bytes.len().to_string());
}

#[test]
fn what_is_published_already_is_neither_fetched_nor_written_again() {
    let lab = Lab::new();
    let (Upstream { cache, key, .. }, top) = need!(closure(&lab));
    let server = FakeHttp::serving(&cache.dir);
    let publish = format!(
        "narfs publish --to file://$PWD/out --secret-key {} {top} --store {server}",
        key.secret_file
    );
    lab.sh(&publish).ok();
    let before = snapshot(&lab, "out");
    lab.sh(&format!("{publish} --cache-dir other")).ok();
    assert_eq!((snapshot(&lab, "out"), server.requests(Request::is_for_nar).len()), (before, 3));
}

#[test]
fn a_path_shows_only_after_its_references_and_a_run_that_was_cut_can_be_repeated() {
    let lab = Lab::new();
    let nix = need!(Nix::any());
    let (daemon, key) = (FakeDaemon::start(&lab), Key::new(&lab, &nix, "publisher-1"));
    let [top, slow, quick] = ["top", "slow", "quick"].map(|name| daemon.add(name, &package(1)));
    daemon.edit(&top, |served| served.info.references = [slow.clone(), quick.clone()].into());
    daemon.inject(&slow, Fault::StallAt(MIB));
    let out = BinaryCache::at(&lab, "out");
    let publish =
        format!("narfs publish --to {out} --secret-key {} {top} --store {daemon}", key.secret_file);
    let mut first = lab.spawn(&mut lab.command(&format!("{publish} --timeout 1h")));
    daemon.wait_for_download(&slow);
    wait_until("the others are done meanwhile", || out.has(&quick));
    first.kill();
    assert_eq!(out.paths(), std::slice::from_ref(&quick));

    daemon.inject(&slow, Fault::DownloadIs(Vec::new()));
    lab.run(&publish).fails(1, &[&slow.base_name()]);
    assert_eq!(out.paths(), [quick]);
    daemon.repair(&slow);
    lab.run(&publish).ok();
    nix.sh(
        &lab,
        &format!("nix store verify --store {out} -r {top} --trusted-public-keys {}", key.public),
    )
    .ok();
}

#[test]
fn publishing_a_cache_onto_itself_upgrades_it_without_breaking_its_readers() {
    let lab = Lab::new();
    let (Upstream { cache, key, paths, .. }, top) = need!(closure(&lab));
    let (old_nar, own) =
        (cache.nar_file(&paths[0]), Key::new(&lab, &need!(Nix::any()), "publisher-1"));
    let old_bytes = std::fs::read(&old_nar).unwrap();
    let secret = &own.secret_file;
    lab.run(&format!(
        "narfs publish --to {cache} --secret-key {secret} {top} --store {cache} {key}"
    ))
    .ok();
    // Nix remembers a narinfo for a month, so the file that it names must stay.
    assert!(std::fs::read(&old_nar).unwrap() == old_bytes);
    lab.mount(&format!("--store {cache} {key} --cache-dir old"))
        .assert_holds(&paths[0], &package(0));

    let nginx = need!(Nginx::serving(&lab, &cache.dir));
    let mount = lab.mount(&format!("--store {nginx} {own} --cache-dir new"));
    mount.touch(format!("{}/noise", paths[0])).unwrap();
    assert!(mount.count("bytes_downloaded") < MIB);
}

#[test]
fn what_is_not_trusted_is_not_signed_and_a_wrong_target_is_explained() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (own, out) =
        (Key::new(&lab, &need!(Nix::any()), "publisher-1"), BinaryCache::at(&lab, "out"));
    let publish = format!("narfs publish {} --store {cache}", paths[0]);
    lab.run(&format!("{publish} --to {out} --secret-key {}", own.secret_file))
        .fails(1, &["upstream-1"]);
    let without_key = lab.run(&format!("{publish} {key} --to {out}"));
    assert!(!without_key.status.success() && out.paths().is_empty());
    assert_mentions(&without_key.stderr, &["--secret-key"]);
    let read_only =
        format!("--to http://127.0.0.1:{} --secret-key {}", free_port(), own.secret_file);
    lab.run(&format!("{publish} {key} {read_only}")).fails(1, &["file", "s3"]);
}

#[test]
fn a_local_daemons_nar_is_checked_and_published_with_no_copy_in_the_cache_folder() {
    let lab = Lab::new();
    let (daemon, key) = (FakeDaemon::start(&lab), Key::new(&lab, &need!(Nix::any()), "own-1"));
    let tree = Tree::file(noise(1, 3 * MIB + 5));
    let [sound, forged] = ["sound", "forged"].map(|name| daemon.add(name, &tree));
    daemon.edit(&forged, |served| served.nar = Tree::file(noise(2, 3 * MIB + 5)).nar().into());
    let target = BinaryCache::at(&lab, "out");
    let publish =
        format!("narfs publish --store {daemon} --to {target} --secret-key {}", key.secret_file);
    lab.run(&format!("{publish} {sound}")).ok();
    assert!(!lab.is_cached(&sound));
    lab.run(&format!("{publish} {forged}")).fails(1, &["hash mismatch"]);
    assert_eq!((target.paths(), lab.list("out/nar").len()), (vec![sound.clone()], 2));
    lab.mount(&format!("--store {target} {key}")).assert_holds(&sound, &tree);
}
