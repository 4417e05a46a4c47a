//! A fleet can be set up with no Nix, and its bucket may expire files or hang.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

fn generate(lab: &Lab) -> Key {
    let printed = lab.run("narfs key generate team-1 --secret key.sec --public key.pub").ok();
    assert_eq!(printed.trim(), lab.read("key.pub"));
    Key { secret_file: lab.path("key.sec"), public: lab.read("key.pub") }
}

fn combined(lab: &Lab, near: &str, far: &Listed) -> String {
    let stores =
        format!("[stores.root]\ntype = 'combined'\nnear = '{near}'\nfar = '{}'", far.server);
    format!("--config {} {}", lab.write(&lab.fresh("config"), stores), far.key)
}

with_each_nix!(nix_signs_and_verifies_with_a_generated_key);
fn nix_signs_and_verifies_with_a_generated_key(nix: Nix) {
    let lab = Lab::new();
    let (key, store) = (generate(&lab), nix.store(&lab));
    let path = store.add("signed", &Tree::file("x"));
    store.sign_all(&key);
    store
        .sh(&format!("nix store verify -n 1 --option trusted-public-keys {} {path}", key.public))
        .ok();
    assert_eq!(nix.sh(&lab, "nix key convert-secret-to-public < key.sec").ok().trim(), key.public);
}

#[test]
fn a_generated_key_is_private_and_new_and_overwrites_nothing() {
    let lab = Lab::new();
    let (key, secret) = (generate(&lab), lab.read("key.sec"));
    assert_eq!(std::fs::metadata(&key.secret_file).unwrap().permissions().mode() & 0o777, 0o600);
    std::os::unix::fs::symlink("nowhere", lab.path("link")).unwrap();
    let again = |words: &str| lab.run(&format!("narfs key generate {words}"));
    again("a --secret key.sec --public new").fails(1, &["key.sec exists"]);
    again("a --secret new --public key.pub").fails(1, &["key.pub exists"]);
    again("a --secret link --public new").fails(1, &["link exists"]);
    again("a --secret new --public none/new").fails(1, &["none/new", "no such file"]);
    again("a --secret new --public new").fails(2, &["different files"]);
    again("a:b --secret new --public new.pub").fails(2, &["key name", "a:b"]);
    assert!(!lab.exists("new") && !lab.exists("nowhere"));
    assert_eq!((lab.read("key.sec"), lab.read("key.pub")), (secret, key.public.clone()));
    assert_ne!(again("team-1 --secret new --public new.pub").ok().trim(), key.public);
}

#[test]
fn a_lock_is_published_and_its_bundle_put_in_the_bucket_with_narfs_alone() {
    let lab = Lab::new();
    let (upstream, s3, key) =
        (need!(Listed::tools(&lab, 2)), need!(S3::start(&lab)), generate(&lab));
    lab.write("narfs.lock", lock_of(&upstream.paths, &["tool0"]));
    let published = s3.run(
        &lab,
        &format!("narfs publish --to {s3} --env narfs.lock --secret-key key.sec {upstream}"),
    );
    assert_mentions(&published.ok(), &["published: 2"]);

    let job = |flags: &str| {
        let flags = format!("--env narfs.lock {key} --cache-dir {} {flags}", lab.fresh("cache"));
        assert_eq!(s3.run(&lab, &format!("narfs run {flags} -- tool0")).ok(), "tool0\n");
    };
    job(&format!("--store {s3} --record job.profile"));
    let url = format!("s3://bucket/jobs/test.bundle?endpoint={}", s3.endpoint);
    let bundle = |flags: &str| {
        s3.run(&lab, &format!("narfs bundle --profile job.profile --store {s3} {key} {flags}"))
    };
    bundle(&format!("--output {url}")).fails(2, &["--secret-key"]);
    bundle(&format!("--output {}/a --secret-key key.sec", upstream.server)).fails(1, &["s3://"]);
    bundle(&format!("--output {url} --secret-key key.sec")).ok();
    assert!(!lab.exists("s3:"));
    job(&format!("--offline --bundle {url}"));

    // Publishing again brings back a NAR that has expired.
    std::fs::remove_file(s3.bucket.nar_file(&upstream.paths[1])).unwrap();
    let again = s3.run(
        &lab,
        &format!("narfs publish --to {s3} --env narfs.lock --secret-key key.sec {upstream}"),
    );
    assert_mentions(&again.ok(), &["published: 1"]);
    assert!(lab.exists(&s3.bucket.nar_file(&upstream.paths[1])));
}

#[test]
fn an_added_tool_works_on_a_second_machine_once_its_references_are_recorded() {
    let lab = Lab::new();
    let (corpus, key) = (need!(Corpus::find()), generate(&lab));
    let (jq, absent) = (corpus.path("jq"), path_named("absent"));
    let (own, team) = (BinaryCache::at(&lab, "own"), BinaryCache::at(&lab, "team"));
    let flags = format!("--store {own} {} {key} --secret-key key.sec", corpus.flags());
    lab.mkdir("own");
    lab.mkdir("tool/bin");
    lab.run(&format!("narfs run {flags} -- cp -L {jq}/bin/jq tool/bin/own-jq")).ok();
    lab.write("tool/README", format!("See {absent}."));
    let on_a_second_machine = |added: &Outcome| {
        let tool = added.ok();
        lab.run(&format!("narfs publish --to {team} {flags} {tool}")).ok();
        let flags = format!("--store {team} {key} --cache-dir {}", lab.fresh("cache"));
        lab.run(&format!("narfs run {flags} --path {tool} -- own-jq -n 6*7"))
    };
    let plain = lab.run(&format!("narfs add tool {flags}"));
    assert_mentions(&plain.stderr, &["--scan-references"]);
    on_a_second_machine(&plain).fails(127, &["loader is missing", "--scan-references"]);
    let scanned = lab.run(&format!("narfs add tool --scan-references {flags}"));
    assert_mentions(&scanned.stderr, &[absent.hash().as_str(), "no source has it"]);
    assert_eq!(on_a_second_machine(&scanned).ok(), "42\n");
    assert_eq!(lab.run(&format!("narfs add key.pub {flags}")).stderr, "");
}

#[test]
fn write_through_brings_back_a_nar_or_an_index_that_has_expired() {
    let lab = Lab::new();
    let (upstream, s3, key) =
        (need!(Listed::tools(&lab, 1)), need!(S3::start(&lab)), generate(&lab));
    let (path, flags) = (&upstream.paths[0], combined(&lab, &s3.to_string(), &upstream));
    let runner = |more: &str| {
        let line = format!(
            "narfs prefetch {path} {flags} {key} {more} --cache-dir {}",
            lab.fresh("cache")
        );
        s3.run(&lab, &line).ok();
    };
    runner("--secret-key key.sec");
    for (round, more) in [(2, "--secret-key key.sec"), (3, "")] {
        std::fs::remove_file(s3.bucket.nar_file(path)).unwrap();
        std::fs::remove_file(s3.bucket.index_file(path)).unwrap();
        runner(more);
        runner(more);
        assert_eq!(upstream.nars_sent(), round, "only the first runner goes upstream");
        assert_mentions(
            &lab.read(&s3.bucket.narinfo_file(path)),
            &["Sig: team-1", "Sig: upstream-1"],
        );
    }
}

#[test]
fn a_bucket_that_hangs_does_not_hold_a_job_up() {
    let lab = Lab::new();
    let (upstream, silent) =
        (need!(Listed::tools(&lab, 3)), TcpListener::bind("127.0.0.1:0").unwrap());
    let bucket =
        |key: &str| format!("s3://bucket{key}?endpoint=http://{}", silent.local_addr().unwrap());
    // A wait for this timeout would count as a hang.
    let flags = format!("{} --timeout 10m", combined(&lab, &bucket(""), &upstream));
    let finish = |line: String| {
        let mut command = lab.command(&line);
        S3::log_in(&mut command);
        lab.finish(&mut command).ok()
    };
    finish(format!("narfs prefetch {} {} {flags}", upstream.paths[0], upstream.paths[1]));
    let bundle = bucket("/job.bundle");
    let output = finish(format!(
        "narfs run {flags} --bundle {bundle} --path {} -- tool2",
        upstream.paths[2]
    ));
    assert_eq!(output, "tool2\n");
}

#[test]
fn a_near_store_whose_nars_hang_does_not_hold_a_job_up() {
    let lab = Lab::new();
    let (upstream, key) = (need!(Listed::tools(&lab, 1)), generate(&lab));
    let near = BinaryCache::published(&lab, &upstream.cache, &key, &upstream.paths);
    // Nobody writes to this pipe, so opening it never ends.
    lab.sh(&format!("rm {0}; mkfifo {0}", near.nar_file(&upstream.paths[0]))).ok();
    let mount =
        lab.mount(&format!("{} {key} --timeout 10m", combined(&lab, &near.to_string(), &upstream)));
    assert_mentions(&mount.cat(format!("{}/bin/tool0", upstream.paths[0])).wait().ok(), &["tool0"]);
}
