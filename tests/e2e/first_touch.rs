//! These tests cover what makes a first touch fast: guesses from a program's file, and `run --mount`.

use crate::support::*;

#[test]
fn reading_a_program_fetches_its_libraries_and_theirs() {
    let lab = Lab::new();
    let corpus = need!(Corpus::find());
    let mount = lab.mount(&corpus.flags());
    let jq = corpus.path("jq");
    mount.bytes(format!("{jq}/bin/jq")).unwrap();
    let libraries = ["libjq1", "libonig5", "glibc"].map(|name| corpus.path(name));
    wait_until("the libraries are there", || libraries.iter().all(|path| lab.is_cached(path)));
    wait_until("they are counted", || mount.count("paths_fetched") > libraries.len());
    assert_eq!(mount.count("paths_fetched"), 1 + libraries.len());
    let unread = mount.count("bytes_guessed_unread");
    assert!(unread > 0 && unread == mount.count("bytes_guessed"));
    corpus.run(&lab, &mount.dir, "jq").ok();
    assert!(mount.count("bytes_guessed_unread") < unread);
}

#[test]
fn a_guess_stays_in_the_closure_and_a_damaged_program_is_no_hint() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let [named, stranger, unnamed] =
        ["named", "stranger", "unnamed"].map(|name| store.add(name, &package_of(name)));
    let damaged = [&std::fs::read("/bin/sh").unwrap()[..100], &noise(1, 9000)].concat();
    let programs = Tree::dir([
        ("damaged", Tree::program(&damaged)),
        ("foreign", Tree::program(format!("#!{stranger}/bin/stranger\n"))),
        ("script", Tree::program(format!("#!{named}/bin/alias -e\n"))),
    ]);
    let top = store.add_referring("top", &programs, &[&named, &unnamed]);
    let key = Key::new(&lab, &store.nix, "upstream-1");
    let listed = Listed::of(&lab, store, key, Vec::new());
    let mount = lab.mount(&listed.to_string());
    assert_eq!(mount.bytes(format!("{top}/damaged")).unwrap(), damaged);
    mount.bytes(format!("{top}/foreign")).unwrap();
    mount.bytes(format!("{top}/script")).unwrap();
    wait_until("the interpreter is there", || lab.is_cached(&named));
    assert!(!lab.is_cached(&stranger) && !lab.is_cached(&unnamed));
}

#[test]
fn a_user_runs_on_a_mount_that_is_up_and_starts_no_process() {
    let lab = need!(Lab::as_root());
    let (listed, user) = (need!(Listed::tools(&lab, 1)), User::of(&lab));
    let (mount, tool) = (lab.mount(&format!("{listed} --allow-other")), &listed.paths[0]);
    let before = processes_of(&lab).len();
    let run = format!("narfs run --mount {} --path {tool}", mount.dir);
    let mut job = user.shell(&format!("exec {run} -- sh -c 'tool0; echo ready; read line'"));
    let mut running = lab.spawn(job.stdin(std::process::Stdio::piped()));
    wait_until("the job has begun", || running.stdout() == "tool0\nready\n");
    assert_eq!((processes_of(&lab).len(), mount.count("paths_fetched")), (before + 1, 1));
    assert!(running.is_running());
    user.sh(&format!("{run} --path {} -- true", path_named("absent"))).fails(1, &["absent"]);
    user.sh(&format!("narfs run --mount {} -- true", lab.mkdir("plain"))).fails(1, &["no narfs"]);
}
