//! These tests cover the mount that a user's runs share.

use std::collections::HashSet;

use crate::support::*;

/// Prints the id of the supervisor that serves the run.
const WHICH: &str = "narfs status --json | grep -oP '(?<=supervisor_pid\": )[0-9]+'";

/// Returns a user, a source of two tools, and a command line that has both on PATH.
fn set_up(lab: &Lab) -> Option<(User, Listed, String)> {
    let listed = Listed::tools(lab, 2)?;
    let run = format!("narfs run {listed} --path {} --path {}", listed.paths[0], listed.paths[1]);
    lab.write("which", WHICH);
    Some((User::logged_in(lab), listed, run))
}

#[track_caller]
fn supervisor_of(user: &User, run: &str) -> u32 {
    user.sh(&format!("{run} -- sh which")).ok().trim().parse().unwrap()
}

/// Starts a run that goes on with `rest` once the file `go` is there.
fn start_waiting(lab: &Lab, user: &User, run: &str, rest: &str) -> Process {
    let file = lab.write(&lab.fresh("job"), format!("{AWAIT}; echo ready; await go; {rest}"));
    let job = user.spawn(&format!("exec {run} -- sh {file}"));
    wait_until("the job runs", || job.stdout().contains("ready"));
    job
}

#[test]
fn fifty_first_runs_share_one_mount_which_then_ends_by_itself() {
    let lab = need!(Lab::as_root());
    let (user, listed, run) = need!(set_up(&lab));
    let job = format!("{run} --linger 1s -- sh -c '{AWAIT}; tool0; sh which; await go'");
    let mut jobs = Vec::from_iter((0..50).map(|_| user.spawn(&job)));
    wait_until("all have run", || jobs.iter().all(|job| job.stdout().lines().count() == 2));
    lab.write("go", "");
    let outcomes = jobs.iter_mut().map(Process::wait).map(|it| (it.ok(), it.stderr));
    let outcomes = Vec::from_iter(HashSet::<_>::from_iter(outcomes));
    assert!(
        matches!(&outcomes[..], [(out, log)] if out.starts_with("tool0") && log.is_empty()),
        "{outcomes:?}"
    );
    assert_eq!(listed.nars_sent(), 1);
    wait_until("no process is left", || processes_of(&lab).is_empty());
    assert_eq!(lab.list("runtime/narfs"), [""; 0]);
}

#[test]
fn only_the_same_program_settings_and_credentials_share() {
    let lab = need!(Lab::as_root());
    let (user, listed, run) = need!(set_up(&lab));
    let first = supervisor_of(&user, &run);
    let by_variable = format!("NARFS_STORE={} narfs run {}", listed.server, listed.key);
    for same in
        [by_variable, format!("UNRELATED=1 {run} -v --linger 1h"), format!("{run} -- {run}")]
    {
        assert_eq!(supervisor_of(&user, &same), first, "{same}");
    }
    user.sh("cp bin/narfs other; mkdir -p sub; cp which sub/; echo 'machine a login b password c' >netrc").ok();
    let mut all = HashSet::from([first]);
    for other in [
        format!("{run} --linger 0"),
        format!("{run} --no-check-sigs"),
        format!("{run} --listings trust"),
        format!("{run} --offline"),
        format!("{run} --record profile"),
        format!("{run} --overlay layer"),
        format!("{run} --cache-dir own"),
        format!("cd sub; {run} --cache-dir own"),
        format!("NIX_CONFIG='netrc-file = {}' {run}", lab.path("netrc")),
        format!("echo >>netrc; NIX_CONFIG='netrc-file = {}' {run}", lab.path("netrc")),
        format!("no_proxy=example.org {run}"),
        format!("ulimit -t 1000; {run}"),
        run.replacen("narfs", "./other", 1),
        format!("XDG_RUNTIME_DIR=/ {run}"),
    ] {
        assert!(all.insert(supervisor_of(&user, &other)), "{other}");
    }
    // Another user takes neither this user's folder nor its mount.
    let as_root =
        format!("XDG_RUNTIME_DIR={} {run} --cache-dir of-root -- sh which", lab.path("runtime"));
    assert!(all.insert(lab.sh(&as_root).ok().trim().parse().unwrap()));
    assert_eq!(lab.sh("stat -c %a runtime/narfs").ok(), "700\n");
}

#[test]
fn relative_names_mean_what_they_did_to_the_run() {
    let lab = need!(Lab::as_root());
    let (user, listed, _) = need!(set_up(&lab));
    let relative = listed.cache.dir.replace(&lab.path(""), "");
    let run = format!(
        "narfs run --store file://{relative} {} --cache-dir own --path {}",
        listed.key, listed.paths[0]
    );
    let outcome = user.sh(&format!("{run} -- tool0"));
    assert_eq!((outcome.ok().as_str(), outcome.stderr.as_str()), ("tool0\n", ""));
    assert_eq!(
        (supervisor_of(&user, &run), lab.list("own/paths").len()),
        (supervisor_of(&user, &run), 1)
    );
}

#[test]
fn a_killed_supervisor_and_its_stale_socket_stop_neither_running_jobs_nor_new_ones() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    let mut job = start_waiting(&lab, &user, &run, "tool1");
    let killed = supervisor_of(&user, &run);
    send(killed, Signal::KILL);
    wait_until("it has gone", || !is_alive(killed));
    assert_eq!(lab.list("runtime/narfs").len(), 1);
    let next = supervisor_of(&user, &run);
    assert!(next != killed && next == supervisor_of(&user, &run));
    lab.write("go", "");
    assert_eq!(job.wait().ok(), "ready\ntool1\n");
    assert_eq!(user.sh("narfs unmount").ok(), "ended 1 idle mount\n");
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

#[test]
fn after_sigterm_a_mount_takes_no_new_run_and_ends_with_its_last() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    let mut job = start_waiting(&lab, &user, &run, "tool1");
    let old = supervisor_of(&user, &run);
    send(old, Signal::TERM);
    wait_until("its socket has gone", || lab.list("runtime/narfs").is_empty());
    assert_ne!(supervisor_of(&user, &run), old);
    lab.write("go", "");
    assert_eq!(job.wait().ok(), "ready\ntool1\n");
    wait_until("it has ended", || !is_alive(old));
}

#[test]
fn runs_that_start_just_as_the_mount_ends_get_another() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    let again = format!(
        "for i in $(seq 25); do {run} --linger 10ms -- tool0; sleep 0.0$((RANDOM % 4)); done"
    );
    for mut job in [user.spawn(&again), user.spawn(&again)] {
        let outcome = job.wait();
        assert_eq!((outcome.ok(), outcome.stderr.as_str()), ("tool0\n".repeat(25), ""));
    }
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

#[test]
fn the_mount_goes_on_after_its_cache_folder_is_deleted() {
    let lab = need!(Lab::as_root());
    let (user, listed, run) = need!(set_up(&lab));
    let first = supervisor_of(&user, &run);
    assert_eq!(
        user.sh(&format!("{run} -- tool0; rm -r xdg; {run} -- sh -c 'tool0; tool1; expr 1 + 1'"))
            .ok(),
        "tool0\ntool0\ntool1\n2\n"
    );
    assert!(lab.is_cached(&listed.paths[1]) && supervisor_of(&user, &run) == first);
}

#[test]
fn it_holds_nothing_of_its_first_caller() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    lab.sh("mkdir disk; mount -t tmpfs -o mode=777 tmpfs disk").ok();
    // Both the lock and the pipe have to be free again for this to end.
    let script =
        format!("(cd disk; SECRET=1 flock lock {run} -- tool0 2>&1 7>&1 | cat; flock lock true)");
    assert_eq!(user.sh(&script).ok(), "tool0\n");
    let processes = processes_of(&lab);
    assert_eq!(processes.len(), 2);
    for pid in processes {
        let held = lab.sh(&format!("ls -l /proc/{pid}/cwd /proc/{pid}/fd/ || :; ps -o tty= -p {pid}; cat /proc/{pid}/environ")).ok();
        assert!(!["disk", "output", "SECRET", "pts"].iter().any(|it| held.contains(it)), "{held}");
    }
    lab.run("umount disk").ok();
}

#[test]
fn a_run_sees_what_it_would_with_a_mount_of_its_own() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    supervisor_of(&user, &run);
    lab.sh("mkdir later; mount -t tmpfs tmpfs later; touch later/file").ok();
    lab.write("probe", "id; pwd; umask; ls -A / /proc/self/fd later; grep -E '^(Sig(Blk|Ign)|Cap(Eff|Amb))' /proc/self/status; tool0");
    let [shared, own] =
        ["10m", "0"].map(|linger| user.sh(&format!("{run} --linger {linger} -- sh probe")).ok());
    assert_eq!(shared, own);

    let host = need!(with_nix_at(&lab, "host/nix"));
    lab.write(&format!("host{}", path_named("own")), "the host's\n");
    let job = format!("bin/{run} -- sh -c 'cat {}; tool1; expr 1 + 1'", path_named("own"));
    let outcome = lab.sh(&format!("{host} {AS_NOBODY} env XDG_RUNTIME_DIR=$PWD/runtime {job}"));
    assert_eq!((outcome.ok().as_str(), outcome.stderr.as_str()), ("the host's\ntool1\n2\n", ""));
}

#[test]
fn each_run_has_its_own_summary_and_log_even_after_a_crash() {
    let lab = need!(Lab::as_root());
    let (user, listed, run) = need!(set_up(&lab));
    // A download counts for the run that starts it, which may be another one on a guess.
    let run = format!("{run} --prefetch off");
    let broken = listed.cache.field(&listed.paths[1], "URL");
    listed.server.intercept(move |request, response| {
        if request.target.ends_with(&broken) {
            *response = Response::new(400, "");
        }
    });
    let mut idle = start_waiting(&lab, &user, &format!("{run} --summary"), "true");
    let mut fetching = start_waiting(&lab, &user, &format!("{run} --summary"), "tool0");
    let failing = format!("cat {}/share/data 2>/dev/null", listed.paths[1]);
    let mut failing =
        start_waiting(&lab, &user, &format!("{run} --log-file log --log-format json"), &failing);
    let worker = user.sh("narfs status --json").json()["pid"].as_u64().unwrap() as u32;
    send(worker, Signal::KILL);
    wait_until("the worker has gone", || !is_alive(worker));
    lab.write("go", "");
    let [idle, fetching, failing] = [&mut idle, &mut fetching, &mut failing].map(Process::wait);
    idle.fails(0, &["fetched 0 paths"]);
    fetching.fails(0, &["fetched 1 path,", "item-0"]);
    assert_mentions(&lab.read("log"), &[r#""level":"ERROR""#, "item-1", "400"]);
    assert!(![idle, fetching, failing].iter().any(|it| it.stderr.contains("400 Bad")));
}

#[test]
fn the_progress_line_is_on_the_terminal_of_the_run_that_waits() {
    let lab = need!(Lab::as_root());
    let (user, listed, run) = need!(set_up(&lab));
    let (script, gate) = (need!(program("script")), listed.stall_nars());
    lab.write("idle", format!("{AWAIT}; echo ready; await go"));
    let mut idle = user.spawn(&format!("{script} /dev/null -qefc '{run} -- sh idle'"));
    wait_until("the first run has begun", || idle.stdout().contains("ready"));
    let mut waiting = user.spawn(&format!("{script} /dev/null -qefc '{run} -- tool0'"));
    wait_until("the line shows", || waiting.stdout().contains("fetching item-0"));
    gate.open();
    assert!(waiting.wait().ok().ends_with("\x1b[Ktool0\r\n"));
    lab.write("go", "");
    assert_eq!(idle.wait().ok(), "ready\r\n");
}

#[test]
fn a_profile_is_fetched_in_a_shared_mount_too() {
    let lab = need!(Lab::as_root());
    let (user, listed, run) = need!(set_up(&lab));
    user.sh(&format!("{run} --cache-dir own --record profile -- tool1")).ok();
    let first = supervisor_of(&user, &run);
    let _job = start_waiting(&lab, &user, &format!("{run} --profile profile"), "true");
    wait_until("it has been fetched", || lab.is_cached(&listed.paths[1]));
    assert_eq!(user.sh("narfs status --json").json()["supervisor_pid"], first);
    user.sh(&format!("{run} --profile missing -- true")).fails(1, &["missing"]);
}

#[test]
fn gdb_attaches_from_one_run_to_another() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    let gdb = need!(program("gdb"));
    // Yama, where it is on, would allow only a parent to attach.
    lab.write("target", "import ctypes, time\nctypes.CDLL(None).prctl(0x59616d61, ctypes.c_ulong(-1))\nprint('ready', flush=True)\ntime.sleep(60)");
    let job = user.spawn(&format!("exec {run} -- python3 target"));
    wait_until("the job runs", || job.stdout().contains("ready"));
    let attach =
        format!("{gdb} -batch -nx -iex 'set auto-solib-add off' -p {} -ex 'p $pc != 0'", job.pid());
    assert_mentions(&user.sh(&format!("{run} -- {attach}")).ok(), &["$1 = 1"]);
    assert_mentions(&user.sh(&format!("{run} --linger 0 -- {attach}")).stderr, &["not permitted"]);
}

#[test]
fn status_and_unmount_need_no_argument() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    user.sh("narfs status").fails(1, &["no mount"]);
    let idle = supervisor_of(&user, &format!("{run} --cache-dir own"));
    let mut job = start_waiting(&lab, &user, &run, "tool0");
    assert_eq!(user.sh("narfs status").ok().matches("supervisor").count(), 2);
    assert_eq!(user.sh("narfs unmount").ok(), "ended 1 idle mount; 1 still in use\n");
    assert!(!is_alive(idle));
    lab.write("go", "");
    assert_eq!(job.wait().ok(), "ready\ntool0\n");
    assert_eq!(user.sh("narfs status --json").json()["paths_fetched"], 1);
}

#[test]
fn a_fault_in_the_settings_is_named_once() {
    let lab = need!(Lab::as_root());
    let (user, _listed, run) = need!(set_up(&lab));
    lab.write("taken/notes", "");
    let outcome = user.sh(&format!("{run} --cache-dir taken -- true"));
    outcome.fails(1, &["taken"]);
    assert_eq!(outcome.stderr.lines().count(), 1, "{}", outcome.stderr);
    wait_until("no process is left", || processes_of(&lab).is_empty());
}
