//! These tests cover `-p`, `shell`, `search` and `lock`, with a database that nix-index wrote.

use crate::support::*;

pub const DATABASE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/package-index/database");

/// Makes a cache that has two of the database's packages, and serves the database as `/index`.
pub fn set_up(lab: &Lab) -> Option<Listed> {
    let store = NixStore::any(lab)?;
    let share = Tree::dir([("man", Tree::dir([("page", Tree::file("the manual\n"))]))]);
    let bin = Tree::dir([("rg", Tree::program("#!/bin/sh\necho rg\n"))]);
    let ripgrep = store.add("ripgrep-14.1.0", &Tree::dir([("bin", bin), ("share", share)]));
    let jq = store.add("jq-1.7.1-bin", &package_of("jq"));
    let key = Key::new(lab, &store.nix, "upstream-1");
    let listed = Listed::of(lab, store, key, vec![ripgrep, jq]);
    lab.run(&format!("cp {DATABASE} {}/index", listed.cache.dir)).ok();
    Some(listed)
}

with_each_backend!(a_user_with_no_nix_runs_a_package_by_its_attribute_or_command);
fn a_user_with_no_nix_runs_a_package_by_its_attribute_or_command(lab: Lab) {
    let (listed, user) = (need!(set_up(&lab)), User::of(&lab));
    let flags = format!("{listed} --package-index {}/index", listed.server);
    assert_eq!(
        user.sh(&format!("narfs run {flags} -p rg -p jq -- sh -c 'rg; jq'")).ok(),
        "rg\njq\n"
    );
    assert_eq!(user.sh(&format!("narfs run {flags} --offline -p ripgrep -- rg")).ok(), "rg\n");
    user.sh(&format!("narfs run {flags} -p ripgerp -- rg")).fails(1, &["did you mean ripgrep"]);
    user.sh(&format!("narfs run {flags} -p ls -- ls")).fails(1, &["busybox", "coreutils"]);
    user.sh(&format!("narfs run {flags} -p gnused -- sed"))
        .fails(1, &["gnused-4.9", "no configured store"]);
    user.sh(&format!("narfs prefetch {flags} --cache-dir own -p jq")).ok();
    assert_eq!(lab.list("own/paths"), [listed.paths[1].hash().to_string()]);
}

with_each_backend!(shell_starts_the_users_shell_with_a_mark_man_pages_and_completions);
fn shell_starts_the_users_shell_with_a_mark_man_pages_and_completions(lab: Lab) {
    let (listed, user) = (need!(set_up(&lab)), User::of(&lab));
    lab.write("typed", r#"rg; echo "$NARFS_SHELL ${BASH_VERSION:+bash}"; cat "${MANPATH%%:*}/page"; ls "${XDG_DATA_DIRS%%:*}""#);
    let shell = format!("narfs shell {listed} --package-index {}/index rg jq", listed.cache.dir);
    assert_eq!(
        user.sh(&format!("SHELL=/bin/bash {shell} <typed")).ok(),
        "rg\nrg jq bash\nthe manual\nman\n"
    );
    let zsh = need!(program("zsh"));
    let shown = user.sh(&format!("echo 'print -l $fpath' | SHELL={zsh} {shell}")).ok();
    assert!(
        shown.starts_with(&format!("{}/share/zsh/site-functions\n", listed.paths[0])),
        "{shown}"
    );
    assert_mentions(&shown, &["/usr/share/zsh"]);
}

#[test]
fn search_lists_packages_versions_and_commands() {
    let lab = Lab::new();
    let search = format!("narfs search --package-index {DATABASE}");
    assert_mentions(&lab.run(&format!("{search} grep")).ok(), &["ripgrep", "14.1.0", "rg"]);
    let found = lab.run(&format!("{search} rehash --json")).json();
    assert_eq!((&found[0]["name"], &found[0]["version"]), (&"openssl".into(), &"3.0.13".into()));
    assert_eq!(found[0]["path"], path_named("openssl-3.0.13-bin").to_string());
    lab.run(&format!("{search} nothing")).fails(1, &["no package"]);
    lab.run("narfs search jq --package-index /etc/passwd").fails(1, &["/etc/passwd", "NIXI"]);
    lab.run("narfs search jq --offline --package-index http://127.0.0.1:1/x")
        .fails(1, &["offline"]);
}

#[test]
fn the_index_is_refreshed_by_a_conditional_request_when_it_is_a_week_old() {
    let lab = Lab::new();
    lab.run(&format!("cp {DATABASE} {}/index", lab.mkdir("site"))).ok();
    let nginx = need!(Nginx::serving(&lab, &lab.path("site")));
    let search = format!("narfs search rg --package-index {nginx}/index");
    let age = |days| {
        _ = lab.sh(&format!("touch -d '{days} days ago' {}/packages/*", lab.cache_dir())).ok()
    };
    lab.run(&search).ok();
    for days in [6, 8] {
        age(days);
        (0..2).for_each(|_| _ = lab.run(&search).ok());
    }
    assert_eq!(Vec::from_iter(nginx.requests().iter().map(|it| it[2].clone())), ["200", "304"]);
    drop(nginx);
    age(8);
    lab.run(&search).fails(0, &["using the old package index"]);
}

with_each_backend!(a_lock_has_the_paths_for_each_system_and_needs_no_index);
fn a_lock_has_the_paths_for_each_system_and_needs_no_index(lab: Lab) {
    let listed = need!(set_up(&lab));
    lab.sh(&format!("cp {DATABASE} x86_64-linux; cp {DATABASE} aarch64-linux")).ok();
    lab.run("narfs lock rg jq --package-index {system}").ok();
    let text = lab.read("narfs.lock");
    assert_mentions(&text, &["\"narfs-lock\": 1", "x86_64-linux", "aarch64-linux"]);
    lab.run(&format!("narfs lock rg jq --package-index {DATABASE}")).ok();
    assert_eq!(lab.read("narfs.lock"), text);
    let run = format!("narfs run {listed} --package-index /missing --env narfs.lock -- rg");
    assert_eq!(lab.run(&run).ok(), "rg\n");

    lab.write("notes", "precious");
    lab.run("narfs lock rg --package-index {system} --output notes")
        .fails(1, &["notes", "remove it"]);
    lab.run("narfs lock rg nothing --package-index {system}").fails(1, &["nothing"]);
    assert_eq!((lab.read("notes"), lab.read("narfs.lock")), ("precious".into(), text));
}

#[test]
fn indexes_that_differ_only_in_their_query_are_kept_apart() {
    let lab = Lab::new();
    let listed = need!(set_up(&lab));
    for query in ["a", "b", "a"] {
        lab.run(&format!("narfs search jq --package-index {}/index?{query}", listed.server)).ok();
    }
    assert_eq!(listed.server.requests(|it| it.target.starts_with("/index")).len(), 2);
}

#[test]
fn a_file_that_nothing_signs_is_not_followed_to_plain_http() {
    let lab = Lab::new();
    let [server, proxy] = [(); 2].map(|()| FakeHttp::serving(&lab.mkdir(&lab.fresh("site"))));
    server.intercept(|_, response| {
        *response = Response::new(302, "");
        response.headers.push("Location: http://elsewhere.invalid/index".into());
    });
    let search = format!("narfs search jq --package-index {server}/index");
    let prefetch = format!("narfs prefetch {} --store {server}?trusted=true", path_named("any"));
    for command in [search, prefetch] {
        lab.sh(&format!("http_proxy={proxy} no_proxy=127.0.0.1 {command}"))
            .fails(1, &["plain HTTP"]);
    }
    assert!(proxy.requests(|_| true).is_empty());
}

#[test]
fn a_package_is_pinned_and_unpinned_by_its_name() {
    let lab = Lab::new();
    let listed = need!(set_up(&lab));
    let flags = format!("{listed} --package-index {}/index -p jq", listed.server);
    for (verb, stays) in [("pin", true), ("unpin", false)] {
        lab.sh(&format!("narfs cache {verb} {flags}; narfs cache gc --all {listed}")).ok();
        assert_eq!(lab.is_cached(&listed.paths[1]), stays);
    }
}
