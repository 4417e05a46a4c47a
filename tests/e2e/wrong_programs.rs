//! A job must fail, and never run the host's program in place of one that it asked for.

use crate::support::*;

/// Makes the packages `tool` and `sed`, and an environment of links to the latter.
fn set_up(lab: &Lab) -> Option<Listed> {
    let link = Tree::symlink(format!("{}/bin/sed", path_named("item-1")));
    let links = Tree::dir([("bin", Tree::dir([("sed", link)]))]);
    Listed::holding(lab, &[package_of("tool"), package_of("sed"), links])
}

with_each_backend!(every_requested_path_is_checked_before_the_command_starts_and_with_no_nar);
fn every_requested_path_is_checked_before_the_command_starts_and_with_no_nar(lab: Lab) {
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

with_each_backend!(a_download_that_fails_later_fails_the_search_and_other_programs_still_run);
fn a_download_that_fails_later_fails_the_search_and_other_programs_still_run(lab: Lab) {
    let listed = need!(set_up(&lab));
    let (user, paths) = (User::of(&lab), &listed.paths);
    let broken = listed.cache.field(&paths[1], "URL");
    listed.server.intercept(move |request, response| {
        if request.target.ends_with(&broken) {
            *response = Response::new(400, "");
        }
    });
    for (layer, path) in
        [("", &paths[1]), ("", &paths[2]), ("--overlay layer --backend fuse", &paths[1])]
    {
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

with_each_backend!(offline_a_link_to_a_path_that_is_not_cached_fails_the_search);
fn offline_a_link_to_a_path_that_is_not_cached_fails_the_search(lab: Lab) {
    let listed = need!(set_up(&lab));
    lab.run(&format!("narfs prefetch {listed} {}", listed.paths[2])).ok();
    let run = format!("narfs run --offline {} --path {} --", listed.key, listed.paths[2]);
    lab.sh(&format!("{run} sh -c 'sed --version'")).fails(126, &["cannot run sed", "item-1"]);
    lab.sh(&format!("{run} env sed --version")).fails(126, &["cannot run sed"]);
}

/// Starts `before; after` in bash, and returns once `before` is done. The rest waits for the file `go`.
fn start_job(lab: &Lab, run: &str, before: &str, after: &str) -> Process {
    lab.run("rm -f ready go").ok();
    lab.write("job", format!("{AWAIT}\n{before}\n: >ready; await go\n{after}"));
    let job = lab.spawn(&mut lab.shell(&format!("exec {run} -- /bin/bash job")));
    wait_until("the job is ready", || lab.exists("ready"));
    job
}

fn finish_job(lab: &Lab, mut job: Process) -> Outcome {
    lab.write("go", "");
    job.wait()
}

/// Returns the worker or the supervisor that a job has noted with `narfs status --json >status`.
fn noted_process(lab: &Lab, key: &str) -> u32 {
    let status: serde_json::Value = serde_json::from_str(&lab.read("status")).unwrap();
    status[key].as_u64().unwrap() as u32
}

with_each_backend!(a_command_that_is_a_link_to_a_missing_path_exits_126_with_the_cause);
fn a_command_that_is_a_link_to_a_missing_path_exits_126_with_the_cause(lab: Lab) {
    let listed = need!(set_up(&lab));
    std::fs::remove_file(listed.cache.narinfo_file(&listed.paths[1])).unwrap();
    let job = format!("--path {} -- sed --version", listed.paths[2]);
    lab.run(&format!("narfs run {listed} {job}"))
        .fails(126, &["cannot run sed", "item-1", "no configured store"]);
    lab.run(&format!("narfs run --offline {} {job}", listed.key))
        .fails(126, &["item-1", "offline"]);
}

#[test]
fn a_runs_supervisor_serves_its_job_to_the_end_after_one_sigterm() {
    let lab = need!(Lab::as_root());
    let listed = need!(set_up(&lab));
    let run = format!("narfs run {listed} --listings off --path {}", listed.paths[1]);
    let job = start_job(&lab, &run, &format!("{NARFS} status --json >status"), "sed");
    ["supervisor_pid", "pid"]
        .into_iter()
        .for_each(|key| send(noted_process(&lab, key), Signal::TERM));
    wait_until("the worker has gone", || !is_alive(noted_process(&lab, "pid")));
    assert_eq!(finish_job(&lab, job).ok(), "sed\n");
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

#[test]
fn the_stand_ins_outlive_the_mount() {
    let lab = need!(Lab::as_root());
    let listed = need!(set_up(&lab));
    let mount = lab.mount(&listed.to_string());
    let run = format!("narfs run --mount {} --path {}", mount.dir, listed.paths[1]);
    let job = start_job(&lab, &run, "", "expr 1 + 1; sed --version");
    mount.stop();
    let outcome = finish_job(&lab, job);
    outcome.fails(126, &["cannot run sed", "is dead"]);
    assert_eq!(outcome.stdout, "2\n");
}

with_each_backend!(a_search_that_sigint_interrupts_ends_at_once_and_never_finds_the_hosts_program);
fn a_search_that_sigint_interrupts_ends_at_once_and_never_finds_the_hosts_program(lab: Lab) {
    let listed = need!(set_up(&lab));
    // With a listing, the wait is for a name inside the path, and without one for the path itself.
    for mode in ["probe", "off"] {
        let (gate, sent) = (listed.stall_nars(), listed.nars_sent());
        let own = lab.fresh("own");
        let run = format!(
            "env --default-signal narfs run {listed} --cache-dir {own} --listings {mode} --path {}",
            listed.paths[1]
        );
        // Bash 5.2 spins for ever if SIGINT comes just as it starts to wait for a child. So the
        // signals begin after its last child, and a late one is ignored.
        let search = ": >searching; hash sed; trap '' INT; echo searched; await sent; sed; sed";
        let job = start_job(&lab, &run, "trap : INT", search);
        lab.write("go", "");
        wait_until("the download has begun", || {
            lab.exists("searching") && listed.nars_sent() > sent
        });
        wait_until("the search is over", || {
            job.signal(Signal::INT);
            job.stdout().contains("searched")
        });
        gate.open();
        lab.write("sent", "");
        assert_eq!(finish_job(&lab, job).ok(), "searched\nsed\nsed\n", "{mode}");
        lab.run("rm searching sent").ok();
    }
}

/// Looks for a command in each folder of PATH, as a shell does. A signal takes back the lookups
/// with the given numbers before the server, which is stopped meanwhile, has heard of them.
const LOSSY_SEARCH: &str = r#"
import glob, json, os, signal, sys, time
name, lost = sys.argv[1], [int(number) for number in sys.argv[2:]]
server = json.load(open("status"))["pid"]
threads = [os.open(f"{it}/stat", os.O_RDONLY) for it in glob.glob(f"/proc/{server}/task/*")
           if open(f"{it}/comm").read() == "narfs-calls\n"]
signal.signal(signal.SIGALRM, lambda *_: None)
for number, folder in enumerate(os.environ["PATH"].split(":")):
    if number in lost:
        os.kill(server, signal.SIGSTOP)
        while not all(b") T " in os.pread(it, 100, 0) for it in threads):
            time.sleep(0.001)
        signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    is_found = os.access(f"{folder}/{name}", os.X_OK)
    signal.setitimer(signal.ITIMER_REAL, 0)
    os.kill(server, signal.SIGCONT)
    if is_found:
        print(["package", "stand-in", "guard", "host"][min(number, 3)])
        break
else:
    print("none")
"#;

#[test]
fn a_search_that_loses_its_lookups_to_signals_finds_only_those_of_the_hosts_programs_that_it_may() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(set_up(&lab));
    lab.write("search.py", LOSSY_SEARCH);
    let search = |arguments: &str| {
        let run = format!("narfs run {listed} --listings off --path {}", listed.paths[1]);
        let job = format!("{NARFS} status --json >status; /usr/bin/python3 search.py {arguments}");
        lab.sh(&format!("{run} -- /bin/sh -c '{job}'"))
    };
    listed.refuse_nars();
    for (arguments, found) in
        [("sed", "guard\n"), ("sed 0 1", "guard\n"), ("sed 2", "none\n"), ("sed 1 2", "none\n")]
    {
        assert_eq!(search(arguments).ok(), found, "{arguments}");
    }
    listed.server.repair();
    let outcome = search("sed 0 2");
    assert_eq!(outcome.ok(), "none\n");
    assert_mentions(&outcome.stderr, &["a signal", "/bin/sed"]);
    for (arguments, found) in [("sed 2", "package\n"), ("expr 2", "host\n"), ("expr 0 1", "host\n")]
    {
        assert_eq!(search(arguments).ok(), found, "{arguments}");
    }
    // With no signal, a search may go on past the guard on purpose.
    let every = format!("narfs run {listed} --path {} -- bash -c 'type -ap sed'", listed.paths[1]);
    assert_mentions(&lab.sh(&every).ok(), &[".narfs-guard", "\n/usr/bin/sed\n"]);
}

#[test]
fn the_guard_holds_after_a_crash_under_an_overlay_and_from_another_pid_namespace() {
    let lab = need!(Lab::as_root());
    let listed = need!(set_up(&lab));
    listed.refuse_nars();
    // With no listing, the command is not known ahead, and only the guard in the mount can have it.
    let (flags, path) = (format!("{listed} --listings off"), &listed.paths[1]);
    let before = format!("{NARFS} status --json >status; sed --version");
    let job = start_job(
        &lab,
        &format!("narfs run {flags} --overlay layer --path {path}"),
        &before,
        "hash -r; sed --version",
    );
    send(noted_process(&lab, "pid"), Signal::KILL);
    wait_until("the worker has gone", || !is_alive(noted_process(&lab, "pid")));
    let outcome = finish_job(&lab, job);
    outcome.fails(126, &["cannot run sed", "400"]);
    assert_eq!(outcome.stdout, "");

    let dir = lab.mkdir("point");
    let mut apart =
        lab.command(&format!("unshare --pid --fork --kill-child narfs mount {dir} {flags}"));
    let _mount = lab.spawn(&mut apart);
    wait_until("it is mounted", || is_mounted(&dir));
    lab.sh(&format!("narfs run --mount {dir} --path {path} -- /bin/sh -c 'sed --version'"))
        .fails(126, &["400"]);
}

with_each_backend!(commands_that_no_package_has_run_whatever_has_been_looked_up);
fn commands_that_no_package_has_run_whatever_has_been_looked_up(lab: Lab) {
    let linked = Tree::dir([("bin", Tree::symlink(format!("{}/bin", path_named("item-1"))))]);
    let small = (1..600).map(|number| {
        Tree::dir([("bin", Tree::dir([(&*format!("t{number}"), Tree::program(""))]))])
    });
    let listed = need!(Listed::holding(&lab, &Vec::from_iter([linked].into_iter().chain(small))));
    lab.write("narfs.lock", lock_of(&listed.paths, &[]));
    let run = format!("narfs run {listed} --memory 16M --env narfs.lock");
    let before =
        format!("[ -e {} ]; expr 1 + 1; {NARFS} status --json >status", path_named("absent"));
    let job = start_job(
        &lab,
        &run,
        &before,
        &format!("[ -e {} ]; seq 3 3; nothing", path_named("other")),
    );
    if !lab.unpacks() {
        send(noted_process(&lab, "pid"), Signal::KILL);
    }
    let outcome = finish_job(&lab, job);
    outcome.fails(127, &["nothing: command not found"]);
    assert_eq!(outcome.stdout, "2\n3\n");
}

with_each_backend!(a_stand_in_that_the_shell_has_remembered_runs_the_real_program_once_it_can);
fn a_stand_in_that_the_shell_has_remembered_runs_the_real_program_once_it_can(lab: Lab) {
    let listed = need!(set_up(&lab));
    // Without a listing, the host's `expr` has a stand-in too while the package is out of reach.
    for (mode, expected) in [("probe", "126\n2\nsed\n4\n"), ("off", "126\nsed\n4\n")] {
        listed.refuse_nars();
        let own = lab.fresh("own");
        let run = format!(
            "narfs run {listed} --cache-dir {own} --listings {mode} --path {}",
            listed.paths[1]
        );
        let job = start_job(&lab, &run, "sed; echo $?; expr 1 + 1", "sed; expr 2 + 2");
        listed.server.repair();
        assert_eq!(finish_job(&lab, job).ok(), expected, "{mode}");
    }
}

with_each_backend!(a_false_listing_cannot_hide_a_command_that_the_lock_records);
fn a_false_listing_cannot_hide_a_command_that_the_lock_records(lab: Lab) {
    let listed = need!(set_up(&lab));
    let file = listed.cache.listing_file(&listed.paths[1]);
    lab.write(&file, lab.read(&file).replace(r#""sed":"#, r#""sex":"#));
    let run = format!("narfs run {listed} --env narfs.lock -- sh -c 'sed --version'");
    lab.write("narfs.lock", lock_of(&listed.paths[1..2], &[]));
    assert_mentions(&lab.sh(&run).ok(), &["GNU"]);
    lab.write("narfs.lock", lock_of(&listed.paths[1..2], &["sed", "../outside", ""]));
    lab.sh(&run).fails(126, &["cannot run sed", "--listings off"]);
    assert_eq!(lab.sh("find . -name outside").ok(), "");
}

with_each_backend!(a_long_lock_runs_or_is_refused_before_any_request);
fn a_long_lock_runs_or_is_refused_before_any_request(lab: Lab) {
    let cache = BinaryCache::at(&lab, &lab.mkdir("cache"));
    let server = FakeHttp::serving(&cache.dir);
    let run =
        format!("narfs run --store {server} --no-check-sigs --env narfs.lock -- /bin/echo ran");
    let long = Vec::from_iter((0..1600).map(|it| path_named(&format!("{it:040}"))));
    lab.write("narfs.lock", lock_of(&long, &[]));
    lab.run(&run).fails(1, &["1600 packages", "PATH", "131072"]);
    assert!(server.requests(|_| true).is_empty());

    // These fit on PATH, and not in MANPATH.
    let nar = Tree::dir([]).nar();
    let paths = Vec::from_iter((0..1600).map(|it| path_named(&format!("{it:030}"))));
    for path in &paths {
        let info = narfs_types::PathInfo::new(
            path.clone(),
            narfs_types::NarHash::of(&nar),
            nar.len() as u64,
        );
        cache.add_unsigned(&info, "none", &nar);
    }
    lab.write("narfs.lock", lock_of(&paths, &[]));
    let outcome = lab.run(&run);
    assert_eq!(outcome.ok(), "ran\n");
    assert_mentions(&outcome.stderr, &["leaving out man pages"]);
}
