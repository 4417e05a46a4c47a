//! `narfs mount --take-over` replaces a narfs under running programs.

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use narfs_fs::{Channel, Session};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};

use crate::support::*;

const TOOK_OVER: &str = "took over the mount";

fn take_over(lab: &Lab, mount: &Mount, prefix: &str, flags: &str) -> Process {
    lab.spawn(&mut lab.command(&format!("{prefix} narfs mount {} --take-over {flags}", mount.dir)))
}

#[track_caller]
fn await_log(process: &mut Process, text: &str) {
    wait_until(&format!("it logs {text:?}"), || {
        let is_running = process.is_running();
        let is_logged = process.stderr().contains(text);
        assert!(is_running || is_logged, "{}", process.stderr());
        is_logged
    });
}

/// Has `new` stand for the mount, and checks that the old narfs has left it well.
#[track_caller]
fn finish_succession(mount: &mut Mount, mut new: Process) {
    await_log(&mut new, TOOK_OVER);
    mount.process.wait().ok();
    mount.process = new;
}

#[test]
fn open_files_mapped_programs_and_waiting_reads_go_on_in_other_namespaces() {
    let (lab, corpus) = (need!(Lab::as_root()), need!(Corpus::find()));
    let upstream = need!(Listed::tools(&lab, 3));
    let flags = format!("{upstream} {} --prefetch off", corpus.flags());
    let mut mount = lab.mount(&format!("{flags} --take-over"));
    let tool = |number: usize| format!("{}/bin/tool{number}", upstream.paths[number]);
    let (file, text) =
        (std::fs::File::open(mount.at(tool(0))).unwrap(), mount.read(tool(0)).unwrap());
    let bash = format!("narfs run --mount {} --path {} -- bash", mount.dir, corpus.path("bash"));
    let mut shell = lab.spawn(lab.command(&bash).stdin(Stdio::piped()));
    let mut input = shell.stdin();
    writeln!(input, "echo started").unwrap();
    wait_until("the shell runs", || shell.stdout() == "started\n");
    let _stalled = upstream.stall_nars();
    let mut waiting = mount.cat(tool(1));
    wait_until("a read waits", || upstream.nars_sent() == 2);
    upstream.server.repair();

    for prefix in ["unshare --mount --pid --fork --mount-proc", ""] {
        let own_cache = format!("{flags} --cache-dir {}", lab.fresh("cache"));
        let new = take_over(&lab, &mount, prefix, &own_cache);
        finish_succession(&mut mount, new);
        mount.drop_pages(tool(0));
        let mut bytes = vec![0; text.len()];
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert_eq!(bytes, text.as_bytes());
        assert_eq!(file.metadata().unwrap().ino(), mount.stat(tool(0)).unwrap().ino());
    }
    assert_mentions(&waiting.wait().ok(), &["tool1"]);
    writeln!(input, "{}/bin/jq -n 6*7; exit", corpus.path("jq")).unwrap();
    assert_eq!(shell.wait().ok(), "started\n42\n");
    mount.replace_worker(Signal::KILL);
    mount.assert_holds(&upstream.paths[2], &package_of("tool2"));
    assert_eq!(mount_table().iter().filter(|(point, _)| *point == *mount.dir).count(), 1);
    assert!(!lab.list("").iter().any(|name| name.starts_with(".narfs")));
    drop(file);
    mount.stop();
}

#[test]
fn the_ids_of_callers_are_not_looked_up_in_another_pid_namespace() {
    let lab = need!(Lab::as_root());
    let upstream = need!(Listed::tools(&lab, 2));
    let (mut mount, [first, second]) = (lab.mount(&upstream.to_string()), &upstream.paths[..])
    else {
        unreachable!()
    };
    let program_of = |mount: &Mount, path: &StorePath| {
        mount.cat(format!("{path}/share/data")).wait().ok();
        mount.status()["costliest_fetches"][0]["program"].clone()
    };
    assert_eq!(program_of(&mount, first), "cat");
    // With the outer /proc, the id would lead to the right program, which shows that it was used.
    let new = take_over(&lab, &mount, "unshare --pid --fork", &upstream.to_string());
    finish_succession(&mut mount, new);
    assert_eq!(program_of(&mount, second), "a program");
}

#[test]
fn the_sockets_and_the_recording_go_on() {
    let lab = Lab::new();
    let (upstream, port) = (need!(Listed::tools(&lab, 2)), free_port());
    let socket = lab.path("socket");
    let flags = format!("{upstream} --socket {socket} --metrics 127.0.0.1:{port} --record profile");
    let mut mount = lab.mount(&flags);
    for path in &upstream.paths {
        mount.cat(format!("{path}/share/data")).wait().ok();
        wait_until("the read is recorded", || lab.read("profile").contains(&path.to_string()));
        let new = take_over(&lab, &mount, "", &flags);
        finish_succession(&mut mount, new);
        upstream.store.sh(&format!("nix path-info --store unix://{socket} {path}")).ok();
        assert_mentions(
            &lab.run(&format!("curl -fsS http://127.0.0.1:{port}")).ok(),
            &["narfs_fetches"],
        );
    }
    mount.stop();
    assert!(!lab.exists(&socket));
    assert_mentions(
        &lab.read("profile"),
        &[&upstream.paths[0].to_string(), &upstream.paths[1].to_string()],
    );
}

#[test]
fn a_new_narfs_that_cannot_start_leaves_the_old_one_alone() {
    let lab = Lab::new();
    let (upstream, taken) =
        (need!(Listed::tools(&lab, 1)), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let mut mount = lab.mount(&format!("{upstream} --socket socket"));
    let worker = mount.worker();
    lab.write("foreign/file", "");
    for (flags, cause) in [
        ("--cache-dir foreign".into(), "no narfs cache"),
        (format!("--socket socket --metrics {}", taken.local_addr().unwrap()), "in use"),
        ("--allow-other".into(), "without --allow-other"),
        ("--noexec".into(), "without --noexec"),
    ] {
        let outcome = take_over(&lab, &mount, "", &format!("{upstream} {flags}")).wait();
        outcome.fails(1, &["cannot take over", cause]);
    }
    lab.run(&format!("narfs mount {} {upstream}", mount.dir)).fails(1, &["already", "--take-over"]);
    assert_eq!(mount.worker(), worker);
    assert!(mount.process.is_running() && lab.exists("socket"));
    mount.assert_holds(&upstream.paths[0], &package_of("tool0"));
}

#[test]
fn a_new_narfs_that_is_told_to_stop_leaves_the_mount_to_the_old_one() {
    let lab = Lab::new();
    let mount = lab.mount("--store memory://");
    let worker = mount.worker();
    mount.process.signal(Signal::STOP);
    let mut new = take_over(&lab, &mount, "", "--store memory://");
    wait_until("the new narfs waits for an answer", || has_sent_its_hello(new.pid()));
    new.signal(Signal::TERM);
    mount.process.signal(Signal::CONT);
    new.wait().fails(1, &["told to stop"]);
    assert_eq!(mount.worker(), worker);
}

#[test]
fn a_narfs_that_is_too_old_is_refused_and_gets_no_descriptor() {
    let lab = Lab::new();
    let mount = lab.mount("--store memory://");
    let (worker, listener) =
        (mount.worker(), net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap());
    net::bind(&listener, &SocketAddrUnix::new(lab.path(".narfs-take-over-1")).unwrap()).unwrap();
    net::listen(&listener, 1).unwrap();
    for (hello, reason) in [("narfs-take-over 0", "too old"), ("hello", "no narfs")] {
        mount.ask(r#"{"hand-over":1}"#);
        let old = Channel::from(net::accept(listener.as_fd()).unwrap());
        old.send(hello.as_bytes(), &[]).unwrap();
        assert_mentions(&old.outcome().unwrap_err().to_string(), &[reason]);
        assert!(old.receive().is_err());
    }
    assert_eq!(mount.worker(), worker);
}

#[test]
fn only_root_and_the_owner_can_take_over() {
    let lab = need!(Lab::as_root());
    let user = User::of(&lab);
    let mut mount = lab.mount("--store memory:// --allow-other --cache-dir roots");
    let (worker, line) =
        (mount.worker(), format!("narfs mount {} --take-over --store memory://", mount.dir));
    user.sh(&line).fails(1, &["only root and the mount's owner"]);
    // Root of a user namespace is no root to the mount.
    user.sh(&format!("unshare --map-root-user {line}"))
        .fails(1, &["only root and the mount's owner"]);
    assert!(mount.worker() == worker && mount.process.is_running());

    user.sh("mkdir own; narfs mount own --store memory:// --daemon").ok();
    let pid =
        || user.sh("narfs status own --json").json()["supervisor_pid"].as_u64().unwrap() as u32;
    let first = pid();
    user.sh("narfs mount own --store memory:// --daemon --take-over").ok();
    let second = pid();
    user.sh("narfs unmount own").ok();
    assert_ne!(first, second);
    wait_until("both have ended", || !is_alive(first) && !is_alive(second));
}

#[test]
fn an_earlier_generation_stands_by_until_the_later_one_is_gone() {
    let lab = Lab::new();
    let mut mount = lab.mount_with("--store memory://", |it| _ = it.env("NARFS_GENERATION", "9"));
    let of = |mount: &Mount, generation| {
        take_over(&lab, mount, &format!("env NARFS_GENERATION={generation}"), "--store memory://")
    };
    of(&mount, "x").wait().fails(2, &["NARFS_GENERATION"]);
    let later = of(&mount, "10");
    finish_succession(&mut mount, later);
    let [mut stopped, mut patient] = [(); 2].map(|()| of(&mount, "9"));
    [&mut stopped, &mut patient].into_iter().for_each(|it| await_log(it, "stands by"));
    stopped.signal(Signal::TERM);
    stopped.wait().ok();
    assert_eq!(mount.count("generation"), 10);
    mount.process.kill();
    await_log(&mut patient, "mounted on");
    assert_eq!(mount.count("generation"), 9);
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Victim {
    OldSupervisor,
    NewSupervisor,
    NewWorker,
}

/// A supervisor waits in `recvmsg` for its worker first, and only then asks the mount something.
fn has_sent_its_hello(pid: u32) -> bool {
    let read = |name| std::fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap_or_default();
    let is_receiving = read("syscall").starts_with(&format!("{} ", libc::SYS_recvmsg));
    is_receiving && read("net/unix").contains(".narfs-take-over-")
}

/// Has strace kill `victim` at its first message of the exchange, then at its second, and so on. With
/// `whole_side`, its other process dies too, as when a container is killed.
fn kill_at_each_step(victim: Victim, whole_side: bool) {
    let (lab, strace) = (need!(Lab::as_root()), need!(program("strace")));
    let (upstream, mut kills) = (need!(Listed::tools(&lab, 2)), 0);
    let is_old = victim == Victim::OldSupervisor;
    for call in ["sendmsg", "recvmsg"] {
        for step in 1.. {
            let (cache, dir) = (lab.fresh("cache"), lab.mkdir(&lab.fresh("mnt")));
            let (flags, gate) = (format!("{upstream} --cache-dir {cache}"), lab.fresh("gate"));
            // The first process of a pid namespace takes the others with it.
            let prefix =
                |is_it: bool| if whole_side && is_it { "unshare --pid --fork" } else { "" };
            let supervisor_of =
                |pid: u32, is_it| if whole_side && is_it { children(pid)[0] } else { pid };
            let line = format!("{} narfs mount {dir} {flags}", prefix(is_old));
            let mut mount = Mount::start(&lab, &dir, &mut lab.command(&line));
            let inode = mount.stat(&upstream.paths[0]).unwrap().ino();

            // The new narfs starts its worker and then calls the old one, which is kept from hearing that.
            let old = supervisor_of(mount.process.pid(), is_old);
            send(old, Signal::STOP);
            let mut new = take_over(&lab, &mount, prefix(!is_old), &flags);
            let mut waiting = 0;
            wait_until("the new narfs waits for an answer", || {
                let Some(&child) = children(new.pid()).first() else { return false };
                waiting = if whole_side && !is_old { child } else { new.pid() };
                has_sent_its_hello(waiting)
            });
            let pid = match victim {
                Victim::OldSupervisor => old,
                Victim::NewSupervisor => waiting,
                Victim::NewWorker => children(waiting)[0],
            };
            let inject =
                format!("--inject={call}:signal=KILL:when={step} --trace={call} -o {gate}");
            let mut tracer = lab.spawn(&mut lab.command(&format!("{strace} {inject} -p {pid}")));
            await_log(&mut tracer, "attached");
            send(old, Signal::CONT);

            wait_until("the victim has died, or the take-over is done", || {
                !tracer.is_running()
                    || (!mount.process.is_running() && new.stderr().contains(TOOK_OVER))
            });
            wait_until("the new side has ended or serves", || {
                !new.is_running() || new.stderr().contains(TOOK_OVER)
            });
            if tracer.is_running() {
                tracer.signal(Signal::TERM);
            }
            tracer.wait();
            let was_killed = lab.read(&gate).contains("killed by SIGKILL");
            let story = format!("{victim:?} at {call} {step}:\n{}\n{}", mount.log(), new.stderr());
            let is_dead = rustix::fs::statfs(&dir).is_err();
            // A side that dies whole takes the mount along only while the other has no hold on it.
            let is_alone =
                if is_old { step <= 2 } else { mount.log().contains("has taken the mount over") };
            assert!(!is_dead || (whole_side && is_alone), "{story}");
            if !is_dead {
                mount.assert_holds(&upstream.paths[1], &package_of("tool1"));
                assert_eq!(mount.stat(&upstream.paths[0]).unwrap().ino(), inode, "{story}");
                let sessions =
                    processes_of(&lab).into_iter().filter(|it| Session::is_running_in(*it as i32));
                assert_eq!(sessions.count(), 1, "{story}");
            }
            let old_serves = mount.process.is_running() && !new.stderr().contains(TOOK_OVER);
            assert!(is_old || old_serves || mount.process.wait().status.success(), "{story}");
            // A worker that has lost its supervisor is nobody's child.
            let is_of_this_mount = |pid: &u32| {
                std::fs::read(format!("/proc/{pid}/cmdline"))
                    .is_ok_and(|it| it.ends_with(format!("{cache}\0").as_bytes()))
            };
            detach(dir.as_ref());
            wait_until("all its processes have ended", || {
                !processes_of(&lab).iter().any(is_of_this_mount)
            });
            if !was_killed {
                break;
            }
            kills += 1;
        }
    }
    assert!(
        kills >= if victim == Victim::NewWorker { 3 } else { 5 },
        "only {kills} steps were met"
    );
}

#[test]
fn the_mount_outlasts_the_old_supervisor_at_each_step() {
    kill_at_each_step(Victim::OldSupervisor, false);
}

#[test]
fn the_mount_outlasts_the_whole_old_side_once_that_has_passed_it_on() {
    kill_at_each_step(Victim::OldSupervisor, true);
}

#[test]
fn the_mount_outlasts_the_new_supervisor_at_each_step() {
    kill_at_each_step(Victim::NewSupervisor, false);
}

#[test]
fn the_mount_outlasts_the_new_worker_at_each_step() {
    kill_at_each_step(Victim::NewWorker, false);
}

#[test]
fn the_mount_outlasts_the_whole_new_side_until_that_has_said_done() {
    kill_at_each_step(Victim::NewSupervisor, true);
}
