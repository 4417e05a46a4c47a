//! These tests cover `narfs unpack`.

use crate::support::*;

/// Prints the name, kind, mode, time, target and contents of all below a folder.
fn describe(lab: &Lab, dir: &str) -> String {
    lab.sh(&format!("cd {dir}; find . -mindepth 1 -name .links -prune -o -printf '%p %y %m %T@ %l\\n' | sort; find . -name .links -prune -o -type f -print0 | sort -z | xargs -0 sha256sum")).ok()
}

/// Makes a cache in which `paths[2]` refers to the two others.
fn set_up(lab: &Lab) -> Option<Listed> {
    let store = NixStore::any(lab)?;
    let odd = Tree::dir([
        ("-\n *", Tree::file("odd\n")),
        ("big", Tree::file(noise(1, 3 * MIB))),
        ("empty", Tree::file("")),
        ("out", Tree::symlink(lab.path("outside"))),
        ("up", Tree::symlink("../../../../outside")),
    ]);
    let (library, file) =
        (store.add("library", &odd), store.add("file", &Tree::program("#!/bin/sh\n")));
    let top = store.add_referring("top", &package_of("tool"), &[&library, &file]);
    let key = Key::new(lab, &store.nix, "upstream-1");
    Some(Listed::of(lab, store, key, vec![library, file, top]))
}

#[test]
fn a_user_gets_the_very_files_that_nix_writes_whatever_the_umask() {
    let lab = need!(Lab::as_root());
    let (listed, user) = (need!(set_up(&lab)), User::of(&lab));
    let (cache, key, top) = (&listed.cache, &listed.key, &listed.paths[2]);
    let published = BinaryCache::published(&lab, cache, key, &listed.paths);
    user.sh(&format!("umask 077; narfs unpack --to one {listed} {top}")).ok();
    user.sh(&format!(
        "umask 000; narfs unpack --to other --cache-dir own --store {published} {key} {top}"
    ))
    .ok();
    assert_eq!(describe(&lab, "one/nix"), describe(&lab, "other/nix"));
    let copy = format!(
        "nix --extra-experimental-features nix-command copy --no-check-sigs --from {cache} --to $PWD/by-nix {top}"
    );
    listed.store.nix.sh(&lab, &copy).ok();
    assert_eq!(describe(&lab, "one/nix/store"), describe(&lab, "by-nix/nix/store"));
    assert!(!lab.exists("outside"));
}

#[test]
fn after_a_failure_a_kill_or_a_full_disk_each_path_is_whole_or_absent_and_it_resumes() {
    let lab = need!(Lab::as_root());
    let listed = need!(set_up(&lab));
    let [library, file, top] = &listed.paths[..] else { unreachable!() };
    let unpack = |dir: &str| {
        format!("narfs unpack --to {dir} --cache-dir {} {listed} {top}", lab.fresh("own"))
    };
    let mut others = [file, top].map(StorePath::base_name);
    others.sort();
    lab.run(&unpack("whole")).ok();
    let assert_resumes = |dir: &str| {
        let sent = listed.nars_sent();
        assert_mentions(&lab.run(&unpack(dir)).ok(), &["3 paths, new: 1"]);
        assert_eq!(listed.nars_sent(), sent + 1);
        assert_eq!(describe(&lab, &format!("{dir}/nix")), describe(&lab, "whole/nix"));
    };

    let broken = listed.cache.field(library, "URL");
    listed.server.intercept(move |request, response| {
        if request.target.ends_with(&broken) {
            response.body[2 * MIB] ^= 1;
        }
    });
    lab.run(&unpack("corrupt")).fails(1, &["library", "1 of 3 paths"]);
    assert_eq!(lab.list("corrupt/nix/store"), others);
    listed.server.repair();
    assert_resumes("corrupt");

    lab.sh("mkdir small; mount -t tmpfs -o size=1M tmpfs small").ok();
    lab.run(&unpack("small")).fails(1, &["library", "no space"]);
    assert!(lab.list("small/nix/store").iter().all(|name| others.contains(name)));
    lab.run("mount -o remount,size=8M small").ok();
    lab.run(&unpack("small")).ok();
    assert_eq!(describe(&lab, "small/nix"), describe(&lab, "whole/nix"));

    // The kill comes as the last file of the library is written.
    let strace = need!(program("strace"));
    lab.sh(&format!("cp -a whole killed; rm -r killed{library}")).ok();
    lab.run(&format!(
        "{strace} -f -o /dev/null -e inject=symlinkat:signal=KILL:when=2 {}",
        unpack("killed")
    ));
    assert_eq!(lab.list("killed/nix/store").len(), 3);
    assert!(!lab.exists(&format!("killed{library}")));
    assert_resumes("killed");
}

#[test]
fn it_follows_no_link_in_the_folder_and_leaves_other_stores_alone() {
    let lab = Lab::new();
    let listed = need!(set_up(&lab));
    lab.mkdir("outside");
    for (before, cause) in [
        ("ln -s ../outside nix", "link"),
        ("mkdir nix; ln -s ../../outside nix/store", "link"),
        ("mkdir nix; ln -s ../../outside nix/var", "link"),
        ("mkdir -p nix/var/nix/db", "Nix's own"),
        ("mkdir -p nix/store/theirs", "did not make"),
    ] {
        let dir = lab.fresh("root");
        lab.sh(&format!("mkdir {dir}; cd {dir}; {before}")).ok();
        lab.run(&format!("narfs unpack --to {dir} {listed} {}", listed.paths[2]))
            .fails(1, &[cause]);
        assert!(
            lab.list("outside").is_empty() && !lab.exists(&format!("{dir}{}", listed.paths[2]))
        );
    }
    let unsigned = format!("narfs unpack --to lax {listed} {}", listed.paths[1]);
    lab.run(&format!("{unsigned} --no-check-sigs")).ok();
    lab.run(&unsigned).fails(1, &["--no-check-sigs"]);
    lab.run(&format!("narfs unpack --to none {listed} {}", path_named("absent")))
        .fails(1, &["absent", "no configured store"]);
}

with_each_backend!(with_a_profile_it_writes_only_what_the_job_read);
fn with_a_profile_it_writes_only_what_the_job_read(lab: Lab) {
    let listed = need!(set_up(&lab));
    let [library, file, top] = &listed.paths[..] else { unreachable!() };
    // The second time, all that it reads is there already.
    for dir in ["cold", "warm"] {
        lab.sh(&format!("narfs run {listed} --record profile --path {top} -- sh -c 'tool; [ ! -e {library}/absent ]'")).ok();
        lab.run(&format!("narfs unpack --to {dir} {listed} --profile profile {top}")).ok();
        assert_eq!(lab.list(&format!("{dir}/nix/store")), [top.base_name()]);
    }
    lab.run(&format!("narfs unpack --to other {listed} --profile profile {file}"))
        .fails(1, &["record it again"]);
}
