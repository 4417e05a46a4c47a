//! These tests cover the listings that narfs writes, and what the doctor says of listings.

use crate::support::*;

#[test]
fn publishing_uploads_and_write_through_give_the_very_listing_that_nix_writes() {
    let lab = Lab::new();
    let odd = Tree::dir([("\"\\\n\u{1}ü", Tree::symlink("é\t")), ("z", Tree::file(""))]);
    let listed = need!(Listed::holding(&lab, &[package_of("tool"), odd, Tree::program("x")]));
    let Listed { cache, store, key, paths, .. } = &listed;
    let all = Vec::from_iter(paths.iter().map(StorePath::to_string)).join(" ");

    let published = BinaryCache::published(&lab, cache, key, paths);
    let [uploaded, near] = ["uploaded", "near"].map(|it| BinaryCache::at(&lab, &lab.mkdir(it)));
    let server = lab.serve(&format!("--writable --store {uploaded} {key} --cache-dir own"));
    store.sh(&format!("nix copy --to {server} {all}")).ok();
    lab.write(
        "pair.toml",
        format!("stores.root = {{type='combined', near='{near}', far='{cache}'}}"),
    );
    lab.run(&format!("narfs prefetch --config pair.toml {key} {all}")).ok();

    for written in [&published, &uploaded, &near] {
        for path in paths {
            assert_eq!(lab.read(&written.listing_file(path)), lab.read(&cache.listing_file(path)));
        }
        let shown = store.sh(&format!("nix store ls --store {written} {}/bin", paths[0])).ok();
        assert_mentions(&shown, &["alias"]);
    }
}

#[test]
fn publishing_a_cache_onto_itself_adds_listings() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &[package_of("tool")]));
    let publish = format!(
        "narfs publish --store {cache} --to {cache} --secret-key {} {}",
        key.secret_file, paths[0]
    );
    // The second time, the path has its index already.
    for _ in 0..2 {
        lab.run(&publish).ok();
        assert_mentions(&lab.read(&cache.listing_file(&paths[0])), &["alias"]);
        std::fs::remove_file(cache.listing_file(&paths[0])).unwrap();
    }
}

#[test]
fn the_doctor_says_whether_a_source_has_listings_and_what_their_lack_costs() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let Listed { cache, store, key, paths, .. } = &listed;
    let doctor = |flags: String| lab.run(&format!("narfs doctor {flags}")).stdout;
    assert_mentions(&doctor(listed.to_string()), &["narfs doctor STOREPATH"]);
    assert_mentions(&doctor(format!("{listed} {}", paths[0])), &["has listings", "probe"]);
    assert_mentions(
        &doctor(format!("--store {cache} {key} --listings off")),
        &["but they are off"],
    );
    let (plain, s3) = (BinaryCache::of(&lab, store, "none"), need!(S3::start(&lab)));
    lab.run(&format!("cp -rT {} {}", plain.dir, s3.bucket.dir)).ok();
    let daemon = store.daemon();
    for source in [plain.to_string(), s3.to_string(), daemon.to_string()] {
        let said = s3.run(&lab, &format!("narfs doctor --store {source} {key}")).stdout;
        assert_mentions(&said, &["no listings", "downloads all of it", "narfs publish"]);
    }
}
