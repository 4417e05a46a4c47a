//! A process that is stopped while it holds a lock in the cache folder stops no other.
//!
//! The timeout is an hour, so a narfs that waited for it would count as hung.

use crate::support::*;

fn stop(process: &Process) {
    process.signal(Signal::STOP);
    wait_until("the process is stopped", || is_stopped(process.pid()));
}

#[test]
fn nobody_waits_for_a_stopped_process_that_holds_the_usage_lock() {
    let lab = Lab::new();
    let contents = noise(1, 16 * MIB);
    let published = need!(Published::holding(&lab, &[Tree::file(&contents), Tree::file("small")]));
    let mount = lab.mount(&format!("{published} --timeout 1h"));
    let script = "exec 3>>xdg/narfs/usage; flock 3; echo locked; exec sleep 1000";
    let holder = lab.spawn(&mut lab.shell(script));
    wait_until("the lock is held", || holder.stdout() == "locked\n");
    stop(&holder);

    let expected = lab.write("expected", contents);
    lab.run(&format!("cmp {} {expected}", mount.at(&published.paths[0]))).ok();
    assert_eq!(mount.cat(&published.paths[1]).wait().ok(), "small");
    assert!(published.paths.iter().all(|path| lab.is_cached(path)));
}

#[test]
fn nobody_waits_for_a_stopped_process_that_was_downloading_the_same_path() {
    let lab = Lab::new();
    let (daemon, tree) = (FakeDaemon::start(&lab), Tree::file(noise(1, MIB)));
    let path = daemon.add("shared", &tree);
    daemon.inject(&path, Fault::StallAt(MIB / 2));
    let prefetch = format!("narfs prefetch {path} --store {daemon} --timeout 1h");
    let mut first = lab.spawn(&mut lab.command(&prefetch));
    daemon.wait_for_download(&path);
    stop(&first);
    daemon.repair(&path);
    lab.run(&prefetch).ok();

    first.signal(Signal::CONT);
    first.wait().ok();
    lab.assert_no_download_is_left();
    lab.mount(&format!("--store {daemon} --offline")).assert_holds(&path, &tree);
}

#[test]
fn unmount_does_not_wait_for_ever_for_a_stopped_worker() {
    let lab = Lab::new();
    let mount = lab.mount("--offline");
    let worker = mount.worker();
    send(worker, Signal::STOP);
    wait_until("the worker is stopped", || is_stopped(worker));
    let outcome = lab.run(&format!("narfs unmount {}", mount.dir));
    send(worker, Signal::CONT);
    outcome.fails(1, &["not answered", "--lazy"]);
}
