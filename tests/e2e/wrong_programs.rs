//! A job must fail, and never run the host's program in place of one that it asked for.

use crate::support::*;

/// Makes the packages `tool` and `sed`, and an environment of links to the latter.
fn set_up(lab: &Lab) -> Option<Listed> {
    let link = Tree::symlink(format!("{}/bin/sed", path_named("item-1")));
    let links = Tree::dir([("bin", Tree::dir([("sed", link)]))]);
    Listed::holding(lab, &[package_of("tool"), package_of("sed"), links])
}

#[test]
fn every_requested_path_is_checked_before_the_command_starts_and_with_no_nar() {
    let lab = need!(Lab::as_root());
    let listed = need!(set_up(&lab));
    let Listed { server, key, paths, .. } = &listed;
    let job = format!("--path {} --path {} -- touch started", paths[0], paths[1]);
    let down = format!("--store http://127.0.0.1:{} {key}", free_port());
    for (flags, cause) in [
        (format!("--store {server}"), "signed only by upstream-1"),
        (down.clone(), "refused"),
        (format!("--offline {key}"), "offline"),
        (
            format!("{listed} --path {} --path {}", paths[0], path_named("last")),
            "no configured store",
        ),
    ] {
        let own = lab.fresh("own");
        lab.run(&format!("narfs run --cache-dir {own} --log-file log {flags} {job}"))
            .fails(1, &[cause]);
        assert!(!lab.exists("started"));
    }
    let job = job.replace("touch started", "/bin/true");
    lab.run(&format!("narfs run {listed} --listings off {job}")).ok();
    assert_eq!(listed.nars_sent(), 0);
    wait_until("no process is left", || processes_of(&lab).is_empty());
    lab.run(&format!("narfs run {down} {job}")).ok();
}

#[test]
fn a_download_that_fails_later_fails_the_search_and_other_programs_still_run() {
    let lab = need!(Lab::as_root());
    let listed = need!(set_up(&lab));
    let (user, paths) = (User::of(&lab), &listed.paths);
    let broken = listed.cache.field(&paths[1], "URL");
    listed.server.intercept(move |request, response| {
        if request.target.ends_with(&broken) {
            *response = Response::new(400, "");
        }
    });
    for (layer, path) in [("", &paths[1]), ("", &paths[2]), ("--overlay layer", &paths[1])] {
        for shell in ["sh", "bash"] {
            let run = format!("narfs run {listed} {layer} --log-file log --path {path} --");
            let outcome = user
                .sh(&format!("{run} {shell} -c 'sed --version; code=$?; expr 1 + 1; exit $code'"));
            outcome.fails(126, &["cannot run sed", "400 Bad Request"]);
            assert_eq!(outcome.stdout, "2\n");
        }
    }
    user.sh(&format!("narfs run {listed} --path {} -- sed --version", paths[1])).fails(1, &["400"]);
}

#[test]
fn offline_a_link_to_a_path_that_is_not_cached_fails_the_search() {
    let lab = need!(Lab::as_root());
    let listed = need!(set_up(&lab));
    lab.run(&format!("narfs prefetch {listed} {}", listed.paths[2])).ok();
    let run = format!("narfs run --offline {} --path {} --", listed.key, listed.paths[2]);
    lab.sh(&format!("{run} sh -c 'sed --version'")).fails(126, &["cannot run sed", "item-1"]);
    lab.sh(&format!("{run} env sed --version")).fails(126, &["cannot run sed"]);
}
