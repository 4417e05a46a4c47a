//! These tests cover what makes a first touch fast: guesses from a program's file, frames that come
//! with their index, and `run --mount`.

use std::time::Duration;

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

const FAR: Duration = Duration::from_millis(20);
const PROGRAM_LEN: usize = 300_000;

/// Publishes a large package that starts with `bin/tool`, and then a link to that program.
fn published_program(lab: &Lab) -> Option<Published> {
    let bin = Tree::dir([("tool", Tree::program(noise(1, PROGRAM_LEN)))]);
    let package = Tree::dir([("bin", bin), ("share", Tree::file(noise(2, 16 * MIB)))]);
    let link = Tree::symlink(format!("{}/bin/tool", path_named("item-0")));
    let published = Published::holding(lab, &[package, Tree::dir([("tool", link)])])?;
    published.server.intercept(|_, response| response.latency = FAR);
    Some(published)
}

/// Mounts on an empty cache, and follows the link, which leads out of a mount that is elsewhere.
fn mount_and_follow_link(lab: &Lab, published: &Published) -> (Mount, String) {
    let mount = lab.mount(&format!("{published} --cache-dir {}", lab.fresh("own")));
    mount.measure_link();
    let target = std::fs::read_link(mount.at(format!("{}/tool", published.paths[1]))).unwrap();
    (mount, target.display().to_string())
}

#[test]
fn a_programs_first_frames_come_beside_its_index_and_are_not_asked_for_again() {
    let lab = Lab::new();
    let (published, gate) = (need!(published_program(&lab)), Gate::default());
    let (mount, program) = mount_and_follow_link(&lab, &published);
    let watcher = gate.watcher();
    published.server.intercept(move |request, response| {
        response.latency = FAR;
        response.unfinished_until = request.target.ends_with("-index").then(|| watcher.clone());
    });
    let expected = lab.write("expected", noise(1, PROGRAM_LEN));
    let mut reader = lab.spawn(&mut lab.command(&format!("cmp {} {expected}", mount.at(program))));
    let ranges =
        || Vec::from_iter(published.nar_requests(&published.paths[0]).iter().map(Request::range));
    wait_until("frames are asked for while the index is not there", || !ranges().is_empty());
    gate.open();
    reader.wait().ok();
    assert!(mount.count("bytes_guessed") >= PROGRAM_LEN);
    assert!(
        matches!(&ranges()[..], [Some(it)] if it.start == 0 && it.end < 8 * MIB),
        "{:?}",
        ranges()
    );
}

#[test]
fn first_frames_that_fail_or_are_false_never_reach_a_program() {
    let lab = Lab::new();
    let published = need!(published_program(&lab));
    type Fault = fn(&mut Response);
    let faults: [(Fault, bool); 5] = [
        (|response| response.status = 500, true),
        (|response| response.ignores_range = true, true),
        (|response| response.range_starts_at = Some(1), true),
        (|response| response.cut_at = Some(1000), true),
        (|response| response.body[1000] ^= 1, false),
    ];
    for (fault, is_passing) in faults {
        let (mount, program) = mount_and_follow_link(&lab, &published);
        let (url, mut has_failed) = (published.cache.field(&published.paths[0], "URL"), false);
        published.server.intercept(move |request, response| {
            response.latency = FAR;
            if request.target.ends_with(&url) && !std::mem::replace(&mut has_failed, is_passing) {
                fault(response);
            }
        });
        let expected = if is_passing { Ok(noise(1, PROGRAM_LEN)) } else { Err(Errno::IO) };
        // A lookup reads nothing, so this request is the one that goes beside the index.
        let requests = || published.nar_requests(&published.paths[0]).len();
        let before = requests();
        mount.touch(&program).unwrap();
        wait_until("the first frames are asked for", || requests() > before);
        assert!(mount.bytes(program) == expected, "{}", mount.log());
    }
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
