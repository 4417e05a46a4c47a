//! These tests use `narfs run` as an unprivileged user.

use std::os::unix::process::ExitStatusExt;

use crate::support::*;

/// Returns a user, the start of a `narfs run` command line, and the two packages in its source.
fn set_up(lab: &Lab) -> Option<(User, String, Vec<StorePath>)> {
    let package = |word| {
        let script = Tree::program(format!("#!/bin/sh\necho {word}\n"));
        Tree::dir([("bin", Tree::dir([("greet", script.clone()), (word, script)]))])
    };
    let Upstream { cache, key, paths, .. } =
        Upstream::holding(lab, &["hello", "ahoy"].map(package))?;
    Some((User::of(lab), format!("narfs run --store {cache} {key}"), paths))
}

with_each_backend!(a_command_sees_a_lazy_store_and_nothing_is_left_but_the_cache);
fn a_command_sees_a_lazy_store_and_nothing_is_left_but_the_cache(lab: Lab) {
    let (user, run, paths) = need!(set_up(&lab));
    let (had_nix, mounts) = (lab.exists("/nix"), mount_table());
    let outcome = user.sh(&format!("mkdir tmp; TMPDIR=$PWD/tmp {run} -- {}/bin/greet", paths[0]));
    assert_eq!((outcome.ok().as_str(), outcome.stderr.as_str()), ("hello\n", ""));
    assert!(lab.is_fetched(&paths[0]) && !lab.is_fetched(&paths[1]));
    assert_eq!((lab.exists("/nix"), mount_table()), (had_nix, mounts));
    assert!(lab.list("tmp").is_empty() && lab.list("home").is_empty());
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

with_each_backend!(path_puts_each_bin_on_the_path_in_order);
fn path_puts_each_bin_on_the_path_in_order(lab: Lab) {
    let (user, run, paths) = need!(set_up(&lab));
    let run = format!("{run} --path {} --path {}", paths[1], paths[0]);
    assert_eq!(
        user.sh(&format!("{run} -- greet; {run} -- sh -c 'hello | cat'")).ok(),
        "ahoy\nhello\n"
    );
}

with_each_backend!(the_hosts_program_does_not_stand_in_for_one_that_is_absent_or_has_no_loader);
fn the_hosts_program_does_not_stand_in_for_one_that_is_absent_or_has_no_loader(lab: Lab) {
    let absent = path_named("absent");
    let script = Tree::program(format!("#!{absent}/bin/sh\n"));
    let package = Tree::dir([("bin", Tree::dir([("true", script)]))]);
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &[package]));
    let (user, run) = (User::of(&lab), format!("narfs run --store {cache} {key}"));
    user.sh(&format!("{run} --path {absent} -- true"))
        .fails(1, &[&absent.to_string(), "no configured store"]);
    user.sh(&format!("{run} --path {} -- true", paths[0])).fails(127, &["/bin/true", "loader"]);
    assert_eq!(user.sh(&format!("{run} --path {} -- echo host", paths[0])).ok(), "host\n");
}

with_each_backend!(a_failure_to_start_is_always_explained);
fn a_failure_to_start_is_always_explained(lab: Lab) {
    lab.write("taken/notes", "");
    for _ in 0..20 {
        lab.run("narfs run --store memory:// --cache-dir taken -- true").fails(1, &["taken"]);
    }
}

with_each_backend!(files_directory_identity_environment_and_input_are_as_without_it);
fn files_directory_identity_environment_and_input_are_as_without_it(lab: Lab) {
    let (user, run, _) = need!(set_up(&lab));
    let probe = "id -u; id -g; pwd; umask; ulimit -n; env | grep -v ^_= | sort; cat; cat <&5
                 ls /proc/self/fd /etc /dev/null; grep -E '^(Sig(Blk|Ign)|Cap(Eff|Amb))' /proc/self/status
                 ls -A / | grep -vx nix; readlink /bin; echo written > new";
    lab.write("probe", probe);
    let under = |prefix: &str| {
        let script = format!(
            "mkdir -p sub; cd sub; umask 027; echo in | A='b c' {prefix} bash ../probe 5<<<five"
        );
        user.sh(&script).ok()
    };
    let inside = under(&format!("{run} --"));
    assert_eq!(lab.read("sub/new"), "written\n");
    assert_eq!(inside, under(""));
}

with_each_backend!(the_exit_code_is_the_commands);
fn the_exit_code_is_the_commands(lab: Lab) {
    let (user, run, _) = need!(set_up(&lab));
    user.sh(&format!("{run} -- sh -c 'exit 42'")).fails(42, &[]);
    user.sh(&format!("{run} -- no-such-program")).fails(127, &["no-such-program"]);
    user.sh(&format!("{run} -- /etc/passwd")).fails(126, &["/etc/passwd"]);
    let killed = user.sh(&format!("exec {run} -- sh -c 'kill -USR1 $$'"));
    assert_eq!(killed.status.signal(), Some(Signal::USR1.as_raw()));
}

with_each_backend!(signals_reach_the_command_and_the_store_works_while_it_handles_them);
fn signals_reach_the_command_and_the_store_works_while_it_handles_them(lab: Lab) {
    let (user, run, paths) = need!(set_up(&lab));
    for (name, signal) in [("INT", Signal::INT), ("TERM", Signal::TERM), ("HUP", Signal::HUP)] {
        let trap = format!(
            "trap '{}/bin/greet; exit 7' {name}; echo ready; while :; do sleep 0.05; done",
            paths[0]
        );
        lab.write("job", trap);
        let mut job =
            lab.spawn(&mut user.shell(&format!("exec env --default-signal {run} -- sh job")));
        wait_until("the job runs", || job.stdout() == "ready\n");
        job.signal(signal);
        let outcome = job.wait();
        assert_eq!(
            (outcome.status.code(), &*outcome.stdout),
            (Some(7), "ready\nhello\n"),
            "{name}"
        );
    }
}

with_each_backend!(the_terminal_is_the_commands_and_ctrl_c_does_not_take_the_store_away);
fn the_terminal_is_the_commands_and_ctrl_c_does_not_take_the_store_away(lab: Lab) {
    need!(program("script"));
    let (user, run, paths) = need!(set_up(&lab));
    let job = format!(
        "trap '{}/bin/greet; touch greeted; exit' INT; test -t 0 && : </dev/tty && touch ready; while :; do sleep 0.05; done",
        paths[0]
    );
    lab.write("job", job);
    let press = "await() { timeout 30 sh -c \"until test -e $1; do sleep 0.05; done\"; }
                 await ready; printf '\\003'; await greeted";
    let script =
        format!("({press}) | env --default-signal script -qc 'exec {run} -- sh job' /dev/null");
    assert_mentions(&user.sh(&script).stdout, &["hello"]);
}

with_each_backend!(killing_it_leaves_no_process);
fn killing_it_leaves_no_process(lab: Lab) {
    let (user, run, _) = need!(set_up(&lab));
    let mut job =
        lab.spawn(&mut user.shell(&format!("exec {run} -- sh -c 'echo ready; exec sleep 60'")));
    wait_until("the job runs", || job.stdout() == "ready\n");
    job.signal(Signal::KILL);
    job.wait();
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

#[test]
fn paths_of_the_hosts_own_store_stay_visible() {
    let lab = need!(Lab::as_root());
    let host = need!(with_nix_at(&lab, "host/nix"));
    let (_user, run, paths) = need!(set_up(&lab));
    let own = path_named("own");
    lab.write(&format!("host{own}/file"), "the host's\n");
    lab.write("host/nix/var/state", "state\n");
    let script = format!(
        "{host} {AS_NOBODY} bin/{run} -- sh -c 'cat {own}/file /nix/var/state; {}/bin/greet'",
        paths[0]
    );
    assert_eq!(lab.sh(&script).ok(), "the host's\nstate\nhello\n");
    assert_eq!(lab.list("host/nix/store"), [own.base_name()]);
}

#[test]
fn a_closed_dev_fuse_or_closed_user_namespaces_are_named_with_the_remedy() {
    let lab = need!(Lab::as_root());
    let (user, run, _) = need!(set_up(&lab));
    let run = format!("{run} --backend fuse");
    // The limit is set inside a namespace of the test's own, and holds only there.
    let without = format!(
        "echo 0 > /proc/sys/user/max_user_namespaces; exec setpriv --bounding-set -all --inh-caps -all {run} -- true"
    );
    user.sh(&format!("unshare --map-root-user sh -ec '{without}'"))
        .fails(1, &["user namespace", "sysctl"]);
    lab.run("chmod 600 dev/fuse").ok();
    user.sh(&format!("{run} -- true")).fails(1, &["/dev/fuse", "chmod"]);
}

with_each_backend!(real_programs_run_from_a_binary_cache);
fn real_programs_run_from_a_binary_cache(lab: Lab) {
    let corpus = need!(Corpus::find());
    let user = User::of(&lab);
    user.grant_access_to(&corpus.dir);
    let run = format!("narfs run {} --path {} --", corpus.flags(), corpus.env);
    let python = "python3.11 -c 'import sys; print(sys.executable)'";
    assert_eq!(
        user.sh(&format!("{run} {python}")).ok(),
        format!("{}/bin/python3.11\n", corpus.env)
    );
}

#[test]
fn with_an_overlay_stock_nix_builds_against_lazy_inputs_and_keeps_its_outputs() {
    let (lab, corpus, nix) = (need!(Lab::as_root()), need!(Corpus::find()), need!(Nix::any()));
    let user = User::of(&lab);
    user.grant_access_to(corpus.dir.trim_end_matches("/corpus"));
    lab.write("answer.nix", crate::serving::derivation_over(&corpus));
    let run = format!("narfs run {} --overlay layer --", corpus.flags());
    let output = user.sh(&format!("{run} {}/nix-build --no-out-link answer.nix", nix.bin)).ok();
    assert!(lab.is_cached(&corpus.path("jq")) && !lab.is_cached(&corpus.path("cmake")));
    let again =
        format!("{run} cat {0}; {run} {1}/nix-store --verify-path {0}", output.trim(), nix.bin);
    assert_eq!(user.sh(&again).ok(), "42\n");
    assert_eq!(lab.sh("find layer -name '*-answer' -exec cat {} +").ok(), "42\n");
    user.sh("rm -rf layer || { chmod -R u+rwX layer; rm -r layer; }").ok();
}

with_each_backend!(sixteen_jobs_on_one_cache_folder_download_each_nar_once);
fn sixteen_jobs_on_one_cache_folder_download_each_nar_once(lab: Lab) {
    let trees = Vec::from_iter((0..8).map(|seed| Tree::file(noise(seed, MIB))));
    let Upstream { cache, store, key, mut paths } = need!(Upstream::holding(&lab, &trees));
    let (user, server) = (User::of(&lab), FakeHttp::serving(&cache.dir));
    server.intercept(|_, response| response.pause = std::time::Duration::from_millis(2));
    let mut start = |seed| {
        fastrand::Rng::with_seed(seed).shuffle(&mut paths);
        let compare: String =
            paths.iter().map(|path| format!("cmp {path} {};", store.real(path))).collect();
        lab.spawn(
            &mut user.shell(&format!("narfs run --store {server} {key} -- sh -ec '{compare}'")),
        )
    };
    Vec::from_iter((0..16).map(&mut start)).iter_mut().for_each(|job| _ = job.wait().ok());
    assert_eq!(server.requests(Request::is_for_nar).len(), 8);
}

with_each_backend!(one_run_works_inside_another);
fn one_run_works_inside_another(lab: Lab) {
    let (user, run, paths) = need!(set_up(&lab));
    let outer = format!("{run} --path {}", paths[0]);
    let inner = format!("narfs run --store memory:// --cache-dir inner --path {}", paths[1]);
    lab.write("job", format!("hello; {run} --path {} -- sh -c 'hello; ahoy'", paths[1]));
    assert_eq!(user.sh(&format!("{outer} -- sh job")).ok(), "hello\nhello\nahoy\n");
    assert_eq!(user.sh(&format!("{outer} -- {inner} -- echo inside")).ok(), "inside\n");
}

with_each_backend!(a_path_uploaded_just_after_a_miss_is_found);
fn a_path_uploaded_just_after_a_miss_is_found(lab: Lab) {
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (user, narinfo, path) = (User::of(&lab), cache.narinfo_file(&paths[0]), &paths[0]);
    lab.run(&format!("chown 65534 {}", cache.dir)).ok();
    let job = format!(
        "mv {narinfo} {narinfo}.away; test ! -e {path}; mv {narinfo}.away {narinfo}
         for try in $(seq 80); do test -e {path} && break; sleep 0.1; done; cat {path}"
    );
    lab.write("job", job);
    // Overlayfs remembers a miss and never asks the layer below again, so there the path stays absent.
    assert_eq!(user.sh(&format!("narfs run --store {cache} {key} -- sh -e job")).ok(), "0");
}

with_each_backend!(a_process_that_the_command_leaves_behind_keeps_its_store_but_not_our_pipes);
fn a_process_that_the_command_leaves_behind_keeps_its_store_but_not_our_pipes(lab: Lab) {
    let (user, run, paths) = need!(set_up(&lab));
    let later = format!("until test -e go; do sleep 0.05; done; {}/bin/greet > greeted", paths[0]);
    lab.write("job", format!("timeout 60 sh -c '{later}' >/dev/null 2>&1 &\necho started"));
    let mut job = lab.spawn(&mut user.shell(&format!("{run} -- sh job | cat")));
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| job.wait()));
    lab.write("go", "");
    assert_eq!(outcome.unwrap().ok(), "started\n");
    wait_until("no process is left", || processes_of(&lab).is_empty());
    assert_eq!(lab.read("greeted"), "hello\n");
}

with_each_backend!(a_detached_server_does_not_keep_the_callers_stderr_open);
fn a_detached_server_does_not_keep_the_callers_stderr_open(lab: Lab) {
    let (user, run, paths) = need!(set_up(&lab));
    lab.write("server", format!("{AWAIT}; await go; {}/bin/greet >greeted", paths[0]));
    let script = format!(
        "said=$({run} -- sh -c 'setsid -f timeout 60 sh server >/dev/null 2>&1; echo started >&2' 2>&1); echo $said"
    );
    let mut job = user.spawn(&script);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| job.wait()));
    lab.write("go", "");
    assert_eq!(outcome.unwrap().ok(), "started\n");
    wait_until("no process is left", || processes_of(&lab).is_empty());
    assert_eq!(lab.read("greeted"), "hello\n");
}

with_each_backend!(an_ignored_sigchld_reaches_the_command_and_loses_no_exit_code);
fn an_ignored_sigchld_reaches_the_command_and_loses_no_exit_code(lab: Lab) {
    let (user, run, _) = need!(set_up(&lab));
    lab.write("job", "import signal, sys\nsys.exit(3 if signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN else 4)");
    for flag in ["", "--summary"] {
        user.sh(&format!("env --ignore-signal=CHLD {run} {flag} -- python3 job")).fails(3, &[]);
    }
}

with_each_backend!(a_pure_run_keeps_the_proxies_that_curl_reads);
fn a_pure_run_keeps_the_proxies_that_curl_reads(lab: Lab) {
    let (user, run, _) = need!(set_up(&lab));
    let kept = user.sh(&format!("HTTPS_PROXY=a NO_PROXY=b ALL_PROXY=c HTTP_PROXY=d {run} --pure -- /usr/bin/env | grep PROXY")).ok();
    assert_eq!(kept, "ALL_PROXY=c\nHTTPS_PROXY=a\nNO_PROXY=b\n");
}

with_each_backend!(a_shell_that_suspends_itself_gives_the_terminal_back_and_goes_on_after_fg);
fn a_shell_that_suspends_itself_gives_the_terminal_back_and_goes_on_after_fg(lab: Lab) {
    let ((user, run, paths), script) = (need!(set_up(&lab)), need!(program("script")));
    let inner = format!("{run} --path {} -- bash --norc", paths[0]);
    lab.write(
        "typed",
        format!(
            "{inner}\nsuspend\ncommand -v greet || touch outside\nfg\ngreet >greeted\nexit\nexit\n"
        ),
    );
    user.sh(&format!(
        "{script} -qec 'bash --norc' /dev/null < <(cat typed; {AWAIT}; await greeted)"
    ))
    .ok();
    assert_eq!((lab.exists("outside"), lab.read("greeted").as_str()), (true, "hello\n"));
}
