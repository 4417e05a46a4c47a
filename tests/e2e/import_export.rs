//! These tests cover `narfs import`, `export` and `add`.

use narfs_test_data::{data, files};

use crate::support::*;

with_each_nix!(import_and_export_are_interchangeable_with_nixs);
fn import_and_export_are_interchangeable_with_nixs(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let leaf = store.add("leaf", &Tree::file(noise(1, MIB)));
    let top = store.add_referring(
        "top",
        &Tree::dir([("a", Tree::program("x"))]),
        &[&leaf, &path_named("top")],
    );
    let flags = format!("--store file://{}?trusted=true", lab.mkdir("kept"));
    store.sh(&format!("nix-store --export {top} {leaf} > by-nix")).ok();
    let imported = nix.store(&lab).sh("nix-store --import < by-nix").ok();
    assert_eq!(lab.sh(&format!("narfs import {flags} < by-nix")).ok(), imported);
    for order in [format!("{top} {leaf}"), format!("{leaf} {top}")] {
        lab.sh(&format!("narfs export {order} {flags} --cache-dir other | cmp - by-nix")).ok();
    }
    let absent = lab.run(&format!("narfs export {} {flags}", path_named("absent")));
    absent.fails(1, &["absent"]);
}

#[test]
fn the_sample_streams_come_back_as_they_went_in() {
    let lab = Lab::new();
    let flags = format!("--store file://{}?trusted=true", lab.mkdir("kept"));
    let mut streams = files(&data!("export"), "export");
    streams.retain(|stream| !stream.ends_with("three-paths.export"));
    // The names of these paths happen to sort with references first.
    for stream in streams {
        let path = lab.sh(&format!("narfs import {flags} < {stream:?}")).ok();
        lab.sh(&format!("narfs export {} {flags} | cmp - {stream:?}", path.trim())).ok();
    }
}

#[test]
fn a_stream_that_is_cut_of_another_format_or_lacks_a_reference_imports_nothing() {
    let lab = Lab::new();
    let stream = data!("export/544qcchwgcgpz3xi1bbml28f8jj6009p-attic-test-with-deps-b.export");
    let cache = BinaryCache::at(&lab, &lab.mkdir("kept"));
    let import = format!("narfs import --store {cache}?trusted=true");
    lab.sh(&format!("{import} < {stream:?}")).fails(1, &["with-deps-c-final"]);
    lab.sh(&format!("head -c 100 {stream:?} | {import}")).fails(1, &["NAR"]);
    lab.sh(&format!("echo this is no export | {import}")).fails(1, &["--export"]);
    assert_eq!(cache.paths(), []);
}

#[test]
fn add_prints_the_path_that_nix_store_add_prints_and_needs_no_key() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let cache = BinaryCache::at(&lab, &lab.mkdir("kept"));
    let mount = lab.mount(&format!("--store {cache} --cache-dir other"));
    let folder = Tree::dir([("a", Tree::program("x")), ("b", Tree::symlink("a"))]);
    for (name, tree) in
        [("file.txt", Tree::file("x")), ("link", Tree::symlink("file.txt")), ("folder/", folder)]
    {
        tree.save(lab.path(name).as_ref());
        let path = lab.run(&format!("narfs add ./{name} --store {cache}")).ok();
        assert_eq!(path, store.sh(&format!("nix-store --add {}", name.trim_end_matches('/'))).ok());
        mount.assert_holds(&path.trim().parse().unwrap(), &tree);
    }
    lab.write("bad name", "");
    lab.sh(&format!("narfs add 'bad name' --store {cache}")).fails(1, &["bad name", "letters"]);
}
