//! These tests cover `narfs nar`.

use narfs_test_data::{data, files};

use crate::support::*;

fn sample() -> Tree {
    let bin = Tree::dir([("run", Tree::program("#!/bin/sh\n"))]);
    Tree::dir([("bin", bin), ("link", Tree::symlink("bin/run")), ("z", Tree::file(noise(1, MIB)))])
}

#[test]
fn ls_json_is_the_listing_that_nix_writes() {
    let lab = Lab::new();
    for nar in files(&data!("nar/valid"), "nar") {
        let expected = std::fs::read(nar.with_extension("ls")).unwrap();
        let expected: serde_json::Value = serde_json::from_slice(&expected).unwrap();
        assert_eq!(lab.sh(&format!("narfs nar ls --json {nar:?}")).json(), expected, "{nar:?}");
    }
}

#[test]
fn ls_prints_one_line_a_node_whatever_its_name() {
    let lab = Lab::new();
    lab.write("a.nar", sample().nar());
    let listing = lab.sh("narfs nar ls - < a.nar").ok();
    assert_eq!(listing.lines().count(), 5);
    assert_mentions(&listing, &["bin/run", "link -> bin/run", "1048576"]);

    lab.write(
        "odd.nar",
        Tree::Directory([(b"a\n\xff".to_vec(), Tree::symlink(b"\xfe"))].into()).nar(),
    );
    let listing = lab.run("narfs nar ls odd.nar").ok();
    assert_eq!(listing.lines().count(), 2);
    assert_mentions(&listing, &["\\xff", "\\xfe"]);
    assert_mentions(&lab.run("narfs nar ls --json odd.nar").json().to_string(), &["xff", "xfe"]);
}

#[test]
fn cat_prints_one_file_and_names_what_is_none() {
    let lab = Lab::new();
    lab.write("a.nar", sample().nar());
    lab.write("lone.nar", Tree::file("lone").nar());
    lab.write("expected", noise(1, MIB));
    lab.sh("narfs nar cat a.nar z | cmp - expected").ok();
    assert_eq!(lab.sh("cat a.nar | narfs nar cat - /bin/run || test $? = 141").ok(), "#!/bin/sh\n");
    assert_eq!(lab.run("narfs nar cat lone.nar /").ok(), "lone");
    for path in ["absent", "bin", "link"] {
        lab.run(&format!("narfs nar cat a.nar {path}")).fails(1, &[path]);
    }
}

#[test]
fn a_closed_pipe_ends_the_output_quietly() {
    let lab = Lab::new();
    lab.write("a.nar", sample().nar());
    sample().save(lab.path("tree").as_ref());
    for command in ["cat a.nar z", "pack tree"] {
        assert_eq!(lab.sh(&format!("narfs nar {command} | head -c 1")).stderr, "");
    }
}

#[test]
fn pack_writes_what_nix_store_dump_writes() {
    let (lab, nix) = (Lab::new(), need!(Nix::any()));
    for seed in 0..10 {
        let tree = Tree::random(&mut fastrand::Rng::with_seed(seed), 3, 100_000);
        tree.save(lab.path(&seed.to_string()).as_ref());
        nix.sh(&lab, &format!("narfs nar pack {seed} | cmp - <(nix-store --dump {seed})")).ok();
    }
    lab.run("narfs nar pack missing").fails(1, &["missing"]);
}

#[test]
fn a_malformed_archive_is_refused_with_the_offset() {
    let lab = Lab::new();
    for nar in files(&data!("nar/invalid"), "nar") {
        lab.sh(&format!("narfs nar ls {nar:?}")).fails(1, &["at byte", "expected"]);
    }
}

#[test]
fn a_compressed_archive_is_refused_with_the_program_that_unpacks_it() {
    let lab = Lab::new();
    lab.write("a.nar", sample().nar());
    for name in ["xz", "zstd", "bzip2"] {
        need!(program(name));
        let script = format!("{name} <a.nar >packed; narfs nar ls packed");
        lab.sh(&script).fails(1, &[&format!("{name} -dc")]);
    }
}
