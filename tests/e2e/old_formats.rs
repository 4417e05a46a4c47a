//! What earlier versions wrote stays readable.

use crate::support::*;

const GREETING: &str = "/nix/store/kqi6bvww8ifakr90p79cw1ii3gvqqdih-greeting";
const PACKAGE: &str = "/nix/store/a90kp7hlc08qwg9mm13knggz29m1y9qn-package";

/// Copies the fixtures into the lab, and gives the flags that reach their published cache.
fn format_1(lab: &Lab) -> String {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/.");
    lab.finish(lab.command("cp -r --no-preserve=mode").args([fixtures, "."])).ok();
    format!("--store file://{} --trusted-public-key {}", lab.path("published"), lab.read("key.pub"))
}

#[track_caller]
fn assert_has_only_the_first_frame(lab: &Lab, mount: &Mount) {
    assert_eq!(lab.run(&mount.at(format!("{GREETING}/link"))).ok(), "hello\n");
    assert_eq!(mount.bytes(format!("{PACKAGE}/first")).map(|bytes| bytes.len()), Ok(36_000));
    assert_eq!(mount.bytes(format!("{PACKAGE}/last")).map(drop), Err(Errno::IO));
}

#[test]
fn a_cache_folder_of_format_1_is_served_completed_and_keeps_its_pin() {
    let lab = Lab::new();
    let flags = format!("{} --cache-dir cache", format_1(&lab));
    lab.run(&format!("narfs cache verify {flags}")).ok();
    assert_has_only_the_first_frame(&lab, &lab.mount(&format!("{flags} --offline")));

    let online = lab.mount(&flags);
    assert!(online.read(format!("{PACKAGE}/last")) == Ok("a line of text\n".repeat(18_000)));
    assert!(online.count("bytes_downloaded") < 1000);
    online.stop();
    lab.run(&format!("narfs cache gc --all {flags}")).ok();
    assert_eq!(lab.list("cache/paths"), [&GREETING[11..43]]);
}

#[test]
fn a_profile_and_a_published_cache_of_format_1_bring_the_recorded_frames() {
    let lab = Lab::new();
    let flags = format_1(&lab);
    lab.run(&format!("narfs prefetch --profile profile {flags}")).ok();
    assert_has_only_the_first_frame(&lab, &lab.mount(&format!("{flags} --offline")));
}

fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn a_bundle_of_format_1_serves_its_job_offline_and_its_profile_gives_it_again() {
    let lab = Lab::new();
    let (dir, flags) = (fixture("bundle-1"), format_1(&lab));
    let key = lab.read(&format!("{dir}/key.pub"));
    let mount = lab.mount(&format!("--offline --trusted-public-key {key} --bundle {dir}/bundle"));
    assert_has_only_the_first_frame(&lab, &mount);
    assert_eq!(mount.touch(format!("/nix/store/{}-absent", "0".repeat(32))), Err(Errno::NOENT));
    let written = lab.run(&format!("narfs bundle --profile {dir}/profile --output again {flags}"));
    assert_mentions(&written.ok(), &["2 paths"]);
}

#[test]
fn a_lock_of_format_1_names_its_paths() {
    let file = fixture("lock-1/narfs.lock");
    let environment = narfs_environments::Environment::read(file.as_ref(), "x86_64-linux").unwrap();
    assert_eq!(environment.packages(), ["ripgrep-14.1.0", "jq-1.7.1-bin"].map(path_named));
}

#[test]
fn a_lock_of_format_2_keeps_its_library_and_its_shell() {
    let file = fixture("lock-2/narfs.lock");
    let lock = narfs_environments::Lock::read(file.as_ref()).unwrap();
    assert_eq!(Vec::from_iter(lock.names()), ["oniguruma@6", ".#"]);
    assert_eq!(lock.to_string(), std::fs::read_to_string(file).unwrap());
}

#[test]
fn a_stored_listing_of_format_1_answers_offline() {
    let lab = Lab::new();
    lab.run(&format!("cp -r --no-preserve=mode {}/. .", fixture("listings-1"))).ok();
    let (path, key) = (lab.read("path"), lab.read("key.pub"));
    let mount = lab.mount(&format!("--offline --cache-dir cache --trusted-public-key {key}"));
    assert_eq!(mount.touch(format!("{}/bin/absent", path.trim())), Err(Errno::NOENT));
    assert_eq!(mount.touch(format!("{}/bin/jq", path.trim())), Err(Errno::IO));
}

#[test]
fn unpacked_stores_of_format_1_run_their_programs_offline() {
    let lab = need!(Lab::as_root());
    let flags = format_1(&lab);
    lab.run(&format!("cp -r {}/. .", fixture("unpacked-1"))).ok();
    lab.sh("sed -i 1s/.*/earlier/ lazily/nix/var/narfs/unsynced/boot").ok();
    for root in ["ahead", "lazily"] {
        let host = need!(with_nix_at(&lab, &format!("{root}/nix")));
        let run =
            format!("narfs run {flags} --backend unpack --offline --path {GREETING} -- hello");
        let outcome = lab.sh(&format!("{host} {run}"));
        assert_eq!((outcome.ok().as_str(), outcome.stderr.as_str()), ("hello\n", ""), "{root}");
    }
    // The notes were of another boot, so the path has passed its check.
    assert!(!lab.exists("lazily/nix/var/narfs/unsynced"));
}

#[test]
fn converted_paths_of_format_1_are_served_with_no_source() {
    let lab = Lab::new();
    format_1(&lab);
    let key = format!("--trusted-public-key {}", lab.read("key.pub"));
    let mut server = CacheServer::start(&lab, &format!("--store memory:// {key}"));
    server.restart(|server| {
        lab.run(&format!("cp -r {}/. {}", fixture("converted-1"), server.dir)).ok();
    });
    let mount = lab.mount(&format!("--store {server} {key}"));
    assert_eq!(lab.run(&mount.at(format!("{GREETING}/link"))).ok(), "hello\n");
}
