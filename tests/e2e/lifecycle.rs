//! These tests start and end mounts.

use std::fs::File;

use crate::support::*;

#[test]
fn sigint_and_sigterm_unmount_and_exit_0_even_while_the_mount_is_busy() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    for signal in [Signal::INT, Signal::TERM] {
        let path = daemon.add("hanging", &Tree::file("never"));
        daemon.inject(&path, Fault::StallAt(100));
        let mut mount = lab.mount(&format!("--store {daemon} --timeout 1h"));
        let (worker, _open) = (mount.worker(), File::open(&mount.dir).unwrap());
        let mut reader = lab.spawn(&mut lab.command(&format!("cat {}", mount.at(&path))));
        daemon.wait_for_download(&path);
        mount.process.signal(signal);
        assert_eq!(mount.process.wait().ok(), "");
        assert!(!is_mounted(&mount.dir) && !is_alive(worker));
        let outcome = reader.wait();
        assert!(!outcome.status.success() && !outcome.stderr.contains("No such file"));
    }
}

#[test]
fn unmounted_from_outside_it_exits_0() {
    let lab = Lab::new();
    for unmount in ["narfs unmount", "fusermount3 -u"] {
        let mut mount = lab.mount("--store daemon");
        let worker = mount.worker();
        lab.run(&format!("{unmount} {}", mount.dir)).ok();
        mount.process.wait().ok();
        assert!(!is_mounted(&mount.dir) && !is_alive(worker));
    }
}

#[test]
fn with_daemon_it_returns_once_the_mount_works_and_lets_go_of_its_pipes() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (path, daemon) = (store.add("hello", &Tree::file("hello")), store.daemon());
    let dir = lab.mkdir("my store");
    let _guard = Detached(&lab, &dir);
    let script = format!(
        "narfs mount 'my store' --daemon --store {daemon} --cache-dir relative 2>&1 | cat >&2
         cat 'my store/{}'",
        path.base_name()
    );
    assert_eq!(lab.sh(&script).ok(), "hello");
    assert_eq!(lab.list("relative/paths").len(), 1);
    assert_mentions(&lab.sh("narfs status 'my store/'").ok(), &["fetched", "cache"]);
    let status = lab.sh("narfs status 'my store' --json").json();
    lab.sh("narfs unmount './my store/'").ok();
    assert!(!is_mounted(&dir));
    assert!(
        ["pid", "supervisor_pid"].iter().all(|key| !is_alive(status[key].as_u64().unwrap() as u32))
    );
}

#[test]
fn with_daemon_a_failure_is_reported_and_later_errors_go_to_the_log_file() {
    let lab = Lab::new();
    let dir = lab.mkdir("mnt");
    let _guard = Detached(&lab, &dir);
    lab.write("a-file", "");
    lab.run("narfs mount mnt --daemon --store daemon --cache-dir a-file/cache")
        .fails(1, &["a-file"]);
    assert!(!is_mounted(&dir));

    lab.run("narfs mount mnt --daemon --store daemon --log-file log").ok();
    let name = path_named("unreachable").base_name();
    lab.run(&format!("cat mnt/{name}")).fails(1, &["Input/output error"]);
    assert_mentions(&lab.read("log"), &["ERROR", &name]);
}

#[test]
fn unmounting_a_mount_in_use_explains_itself_and_offers_to_detach() {
    let lab = Lab::new();
    let mut mount = lab.mount("--store daemon");
    let user = lab.spawn(lab.command("sleep 100").current_dir(&mount.dir));
    lab.run(&format!("narfs unmount {}", mount.dir)).fails(1, &["in use", "--lazy"]);
    assert!(is_mounted(&mount.dir));
    lab.run(&format!("narfs unmount {} --lazy", mount.dir)).ok();
    assert!(!is_mounted(&mount.dir));
    drop(user);
    mount.process.wait().ok();
}

#[test]
fn a_dead_mount_is_cleared_by_the_next_mount_or_by_unmount() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let (path, daemon) = (store.add("hello", &Tree::file("hello")), store.daemon());
    let mut dead = lab.mount(&format!("--store {daemon}"));
    dead.crash();
    lab.run(&format!("narfs status {}", dead.dir)).fails(1, &[&dead.dir]);

    let again = format!("narfs mount {} --store {daemon}", dead.dir);
    let mut mount = Mount::start(&lab, &dead.dir, &mut lab.command(&again));
    assert_eq!(mount.read(&path), Ok("hello".into()));
    mount.crash();
    lab.run(&format!("narfs unmount {}", dead.dir)).ok();
    assert!(!is_mounted(&dead.dir));
}

#[test]
fn a_second_mount_on_a_live_one_is_refused() {
    let lab = Lab::new();
    let mount = lab.mount("--store daemon");
    let worker = mount.worker();
    lab.run(&format!("narfs mount {} --store daemon", mount.dir)).fails(1, &["narfs unmount"]);
    assert_eq!(mount.worker(), worker);
}

#[test]
fn unmount_leaves_other_filesystems_alone() {
    let lab = need!(Lab::as_root());
    lab.sh("mkdir other; mount -t tmpfs tmpfs other").ok();
    lab.run("narfs unmount other").fails(1, &["other"]);
    assert!(is_mounted(&lab.path("other")));
}

#[test]
fn what_narfs_itself_needs_must_not_lie_under_the_mount_point() {
    let lab = Lab::new();
    let dir = lab.mkdir("mnt");
    lab.sh(&format!(
        "mkdir mnt/{{own,lib,bin}}; ln -s mnt/cache link; mkdir mnt/cache; cp {NARFS} mnt/own/
         cp $(ldd {NARFS} | grep -o '/[^ ]*libgcc_s[^ ]*') mnt/lib/; cp /bin/false mnt/bin/ssh"
    ))
    .ok();
    let mount = "narfs mount mnt --store ssh-ng://127.0.0.1";
    for (script, culprit) in [
        (format!("{mount} --cache-dir mnt/new/cache"), "cache"),
        (format!("{mount} --cache-dir link"), "link"),
        (format!("mnt/own/{mount}"), "own/narfs"),
        (format!("LD_LIBRARY_PATH={dir}/lib {mount}"), "libgcc_s"),
        (format!("PATH={dir}/bin:$PATH {mount}"), "bin/ssh"),
        (format!("narfs mount mnt --store unix://{dir}/socket"), "socket"),
    ] {
        lab.sh(&script).fails(1, &[culprit, "mount point"]);
        assert!(!is_mounted(&dir));
    }
}

#[test]
fn mounting_over_the_source_daemons_own_store_works_or_is_refused() {
    // As root the daemon has a mount namespace of its own, which under systemd gets our mounts.
    for propagation in ["rprivate", "rshared"] {
        let lab = need!(Lab::as_root());
        lab.run(&format!("mount --make-{propagation} /")).ok();
        let store = need!(NixStore::any(&lab));
        let path = store.add("hello", &Tree::file("hello"));
        let (daemon, dir) = (store.daemon(), store.real("/nix/store"));
        let _guard = Detached(&lab, &dir);
        let mounted = lab.run(&format!("narfs mount {dir} --daemon --store {daemon} --timeout 1s"));
        if mounted.status.success() {
            assert_eq!(lab.run(&format!("cat {}", store.real(path))).ok(), "hello");
        } else {
            mounted.fails(1, &["daemon", &dir, "narfs run"]);
        }
    }
}

#[test]
fn ctrl_c_in_a_terminal_reaches_every_process_and_still_ends_cleanly() {
    use std::os::unix::process::CommandExt;
    let lab = Lab::new();
    let mut mount = lab.mount_with("--store memory://", |narfs| _ = narfs.process_group(0));
    let (worker, group) =
        (mount.worker(), rustix::process::Pid::from_raw(mount.process.pid() as i32));
    rustix::process::kill_process_group(group.unwrap(), Signal::INT).unwrap();
    mount.process.wait().ok();
    assert!(!is_mounted(&mount.dir) && !is_alive(worker) && !mount.log().contains("WARN"));
}

#[test]
fn an_ordinary_user_mounts_survives_a_crash_and_unmounts_through_fusermount() {
    let lab = need!(Lab::as_root());
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    let user = User::of(&lab);
    let mut narfs = lab
        .spawn(&mut user.shell(&format!("mkdir mnt; exec narfs mount mnt --store {cache} {key}")));
    wait_until("the mount works", || user.sh("narfs status mnt").status.success());
    let read = |number: usize| user.sh(&format!("cat mnt/{}", paths[number].base_name())).ok();
    assert_eq!(read(0), "0");
    send(user.sh("narfs status mnt --json").json()["pid"].as_u64().unwrap() as u32, Signal::KILL);
    assert_eq!(read(1), "1");
    user.sh("exec 5<mnt; narfs unmount mnt").fails(1, &["in use", "--lazy"]);
    user.sh("narfs unmount mnt").ok();
    narfs.wait().ok();
    assert!(!is_mounted(&lab.path("mnt")));
}
