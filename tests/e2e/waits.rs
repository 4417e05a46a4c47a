//! These tests cover what a user is shown of waits, their costs, and a mount's health.

use crate::support::*;

with_each_backend!(a_terminal_shows_the_wait_and_the_line_is_gone_before_the_command_goes_on);
fn a_terminal_shows_the_wait_and_the_line_is_gone_before_the_command_goes_on(lab: Lab) {
    let listed = need!(Listed::tools(&lab, 1));
    let gate = listed.stall_nars();
    let run =
        format!("narfs run {listed} --path {} -- sh -c 'printf begun; tool0'", listed.paths[0]);
    let mut job =
        lab.spawn(lab.command(&format!("{} /dev/null -qefc", need!(program("script")))).arg(run));
    wait_until("the rate shows", || job.stdout().contains("s left"));
    assert_mentions(&job.stdout(), &["begun\x1b7", "fetching item-0", " of ", "/s"]);
    gate.open();
    assert!(job.wait().ok().ends_with("\x1b8\x1b[Ktool0\r\n"), "{:?}", job.stdout());
}

with_each_backend!(off_a_terminal_a_long_wait_gets_one_plain_line);
fn off_a_terminal_a_long_wait_gets_one_plain_line(lab: Lab) {
    let listed = need!(Listed::tools(&lab, 1));
    let gate = listed.stall_nars();
    let mut job = lab.spawn(
        &mut lab.command(&format!("narfs run {listed} --path {} -- tool0", listed.paths[0])),
    );
    wait_until("the line is there", || job.stderr().contains("fetching item-0"));
    gate.open();
    let outcome = job.wait();
    assert_eq!((outcome.ok().as_str(), outcome.stderr.lines().count()), ("tool0\n", 1));
    assert!(!outcome.stderr.contains('\x1b'));
}

#[test]
fn a_summary_and_the_status_name_the_program_and_the_file_behind_each_fetch() {
    let lab = need!(Lab::as_root());
    let listed = need!(Listed::tools(&lab, 2));
    let [read, probed] = [0, 1].map(|number| &listed.paths[number]);
    let run = format!("narfs run {listed} --summary --path {read} --path {probed} --");
    let outcome = lab.sh(&format!("{run} sh -c 'cksum {read}/share/data; exit 3'"));
    let cause = ["of item-0; cksum waited", "for /share/data"];
    outcome.fails(
        3,
        &[&cause[..], &["fetched 1 path,", "closure:  2 paths", "saved 1 download,"]].concat(),
    );

    let mut job =
        lab.spawn(&mut lab.shell(&format!("exec {run} sh -c 'echo ready; exec sleep 60'")));
    wait_until("the job runs", || job.stdout() == "ready\n");
    job.signal(Signal::TERM);
    job.wait().fails(143, &["fetched 0 paths"]);

    let mount = lab.mount(&format!("{listed} --cache-dir own"));
    lab.run(&format!("cksum {}/share/data", mount.at(read))).ok();
    assert_mentions(&lab.run(&format!("narfs status {}", mount.dir)).ok(), &cause);
    assert_eq!(mount.status()["costliest_fetches"][0]["program"], "cksum");
}

with_each_backend!(a_log_file_keeps_the_log_out_of_the_jobs_stderr);
fn a_log_file_keeps_the_log_out_of_the_jobs_stderr(lab: Lab) {
    let job = format!("cat {} 2>/dev/null; true", path_named("any"));
    let outcome = lab.sh(&format!("narfs run --store daemon --log-file log -- sh -c '{job}'"));
    assert_eq!((outcome.ok().as_str(), outcome.stderr.as_str()), ("", ""));
    assert_mentions(&lab.read("log"), &["cannot fetch", "default.socket"]);
}

#[test]
fn status_fails_while_every_source_does_even_after_a_restart() {
    let lab = Lab::new();
    let (listed, port) = (need!(Listed::tools(&lab, 1)), free_port());
    let mount = lab.mount(&format!("{listed} --metrics 127.0.0.1:{port}"));
    let (gate, status) = (listed.stall_nars(), format!("narfs status {}", mount.dir));
    let mut reader = mount.cat(format!("{}/bin/tool0", listed.paths[0]));
    let waited = || mount.status()["waiting_seconds"].as_f64().unwrap();
    wait_until("the wait is counted while it lasts", || waited() > 0.3);
    gate.open();
    reader.wait().ok();
    let metrics = || lab.run(&format!("curl -sSf http://127.0.0.1:{port}/")).ok();
    assert_mentions(&metrics(), &["fetch_duration_seconds_count 1", "worker_restarts_total 0"]);

    listed.server.intercept(|_, response| *response = Response::new(503, ""));
    mount.replace_worker(Signal::KILL);
    lab.run(&status).fails(1, &["every source is failing"]);
    assert_eq!(mount.status()["sources"][0]["healthy"], false);
    assert_mentions(&metrics(), &["worker_restarts_total 1"]);
    listed.server.repair();
    lab.run(&status).ok();
}

#[test]
fn sighup_opens_the_log_again() {
    let lab = Lab::new();
    let dir = lab.mkdir("mnt");
    let _guard = Detached(&lab, &dir);
    lab.run("narfs mount mnt --daemon --store daemon --log-file log").ok();
    let supervisor = lab.run("narfs status mnt --json").json()["supervisor_pid"].as_u64().unwrap();
    lab.run("mv log rotated").ok();
    send(supervisor as u32, Signal::HUP);
    wait_until("errors go to the new file", || {
        !lab.exists(&format!("mnt/{}", path_named("any").base_name()))
            && lab.exists("log")
            && lab.read("log").contains("cannot fetch")
    });
}

#[test]
fn a_summary_leaves_a_job_under_nohup_alone() {
    let lab = need!(Lab::as_root());
    let job = "kill -HUP $PPID $$; sleep 0.2; echo alive";
    let outcome = lab.sh(&format!("nohup narfs run --offline --summary -- sh -c '{job}'"));
    assert_eq!(outcome.ok(), "alive\n");
}

#[test]
fn a_summary_counts_the_answers_that_were_dropped() {
    let lab = need!(Lab::as_root());
    let listed = need!(Listed::holding(&lab, &[Tree::file(noise(1, 20 << 10))]));
    let (mut has_failed, (sent, lens)) = (false, std::sync::mpsc::channel());
    listed.server.intercept(move |request, response| {
        if request.is_for_nar() && !std::mem::replace(&mut has_failed, true) {
            response.status = 503;
        }
        if response.status != 200 {
            response.body = vec![b'x'; 10 << 10];
        }
        _ = sent.send(response.body.len() as u64);
    });
    let absent = [1, 2, 3].map(|it| format!("test ! -e {}", path_named(&format!("absent-{it}"))));
    let job = format!("{}; cksum {}", absent.join("; "), listed.paths[0]);
    let outcome = lab.sh(&format!("narfs run {listed} --listings off --summary -- sh -ec '{job}'"));
    outcome.ok();
    let total = lens.try_iter().sum();
    assert!(total > 60 << 10, "the NAR takes 20 KiB, and each of four error pages takes 10");
    let shown = format!(" {} downloaded", narfs_config::format_size(total));
    assert_mentions(&outcome.stderr, &[&shown]);
}
