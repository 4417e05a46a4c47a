//! The mount outlives the process that serves it.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::support::*;

fn package(seed: u64) -> Tree {
    Tree::dir([("data", Tree::file(noise(seed, 400_000))), ("link", Tree::symlink("data"))])
}

#[test]
fn a_hundred_kills_cost_readers_no_error_no_byte_and_no_inode_number() {
    let lab = Lab::new();
    let trees = Vec::from_iter((0..24).map(package));
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &trees));
    let mount = lab.mount(&format!("--store {cache} {key} --cache-size 4M"));
    let data = |number: usize| format!("{}/data", paths[number]);
    let inodes = Vec::from_iter((0..12).map(|number| mount.stat(data(number)).unwrap().ino()));
    let (is_over, reads) = (AtomicBool::new(false), AtomicUsize::new(0));
    let read = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        while !is_over.load(Ordering::Relaxed) {
            let number = rng.usize(..24);
            mount.assert_holds(&paths[number], &trees[number]);
            mount.drop_pages(data(number));
            assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
            reads.fetch_add(1, Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| {
        (0..3).for_each(|seed| _ = scope.spawn(move || read(seed)));
        let killer = scope.spawn(|| {
            let (mut rng, mut worker) = (fastrand::Rng::with_seed(100), mount.worker());
            for _ in 0..100 {
                let due = reads.load(Ordering::Relaxed) + rng.usize(..4);
                wait_until("the readers go on", || reads.load(Ordering::Relaxed) >= due);
                send(worker, Signal::KILL);
                worker = mount.wait_for_next_worker(worker);
            }
        });
        let result = killer.join();
        is_over.store(true, Ordering::Relaxed);
        result.unwrap();
    });
    // Only a new lookup shows what number narfs gives now.
    for (number, inode) in inodes.into_iter().enumerate() {
        let listed = std::fs::read_dir(mount.at(&paths[number])).unwrap().next().unwrap().unwrap();
        assert_eq!(std::os::unix::fs::DirEntryExt::ino(&listed), inode);
    }
    mount.stop();
}

#[test]
fn a_command_that_is_waiting_for_a_mount_when_that_dies_says_that_it_is_dead() {
    let lab = Lab::new();
    let mut mount = lab.mount("--store memory://");
    let worker = mount.worker();
    send(worker, Signal::STOP);
    wait_until("the worker has stopped", || is_stopped(worker));
    let mut status = lab.spawn(&mut lab.command(&format!("narfs status {}", mount.dir)));
    wait_until("it waits for the mount", || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", status.pid())).unwrap().flatten();
        let mut calls = threads.flat_map(|it| std::fs::read_to_string(it.path().join("syscall")));
        let asking = [libc::SYS_openat, libc::SYS_ioctl].map(|number| format!("{number} "));
        calls.any(|call| asking.iter().any(|it| call.starts_with(it)))
    });
    mount.process.kill();
    status.wait().fails(1, &["is dead"]);
}

#[test]
fn open_files_mappings_and_waiting_lookups_see_only_a_pause() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let [open, mapped] =
        ["open", "mapped"].map(|name| daemon.add(name, &Tree::file(noise(1, MIB))));
    let awaited = daemon.add("awaited", &Tree::file("at last"));
    daemon.inject(&awaited, Fault::StallAt(100));
    let mount = lab.mount(&format!("--store {daemon}"));
    let (file, expected) =
        (File::open(mount.at(&open)).unwrap(), lab.write("expected", noise(1, MIB)));
    let script = format!(
        "import mmap; file = open('{}'); pages = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)\n\
         print('mapped', flush=True); input(); assert pages[:] == open('{expected}', 'rb').read()",
        mount.at(&mapped)
    );
    let mut mapper =
        lab.spawn(lab.command("python3 -c").arg(script).stdin(std::process::Stdio::piped()));
    let mut waiter = lab.spawn(&mut lab.command(&format!("cat {}", mount.at(&awaited))));
    wait_until("the file is mapped", || mapper.stdout() == "mapped\n");
    daemon.wait_for_download(&awaited);

    send(mount.worker(), Signal::KILL);
    daemon.repair(&awaited);
    mapper.stdin().write_all(b"\n").unwrap();
    let mut contents = vec![0; MIB];
    file.read_exact_at(&mut contents, 0).unwrap();
    assert!(contents == noise(1, MIB));
    mapper.wait().ok();
    assert_eq!(waiter.wait().ok(), "at last");
}

#[test]
fn sighup_picks_up_a_new_configuration_unless_it_is_broken() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    lab.write("config.toml", "[stores.root]\ntype = 'memory'\n");
    let mount = lab.mount(&format!("--config config.toml {key}"));
    let first = mount.worker();
    lab.write("config.toml", format!("[stores.root]\ntype = 'chain'\nstores = ['{cache}']\n"));
    mount.process.signal(Signal::HUP);
    let second = mount.wait_for_next_worker(first);
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    wait_until("the old process has ended", || !is_alive(first));

    lab.write("config.toml", "[stores.root]\ntype = 'mistyped'\n");
    mount.process.signal(Signal::HUP);
    wait_until("the mistake is logged", || mount.log().contains("mistyped"));
    assert_eq!((mount.read(&paths[1]), mount.worker()), (Ok("1".into()), second));
}

#[test]
fn sighup_picks_up_a_new_binary_unless_it_cannot_start() {
    let lab = Lab::new();
    let dir = lab.mkdir("mnt");
    let install = |source: &str| lab.sh(&format!("cp {source} new; mv new narfs")).ok();
    install(NARFS);
    let line = format!("{} mount {dir} --store memory://", lab.path("narfs"));
    let mount = Mount::start(&lab, &dir, &mut lab.command(&line));
    let first = mount.worker();
    install(NARFS);
    mount.process.signal(Signal::HUP);
    let second = mount.wait_for_next_worker(first);
    let inode = |file: String| std::fs::metadata(file).unwrap().ino();
    assert_eq!(inode(format!("/proc/{second}/exe")), inode(lab.path("narfs")));

    install("/bin/false");
    let logged = mount.log().len();
    mount.process.signal(Signal::HUP);
    wait_until("the failure is logged", || mount.log()[logged..].contains("ERROR"));
    assert_eq!((mount.touch(path_named("absent")), mount.worker()), (Err(Errno::NOENT), second));
}

#[test]
fn a_process_that_keeps_failing_to_start_ends_in_a_clean_unmount_and_a_message() {
    let lab = Lab::new();
    let mut mount = lab.mount("--store memory://");
    let worker = mount.worker();
    lab.write("xdg/narfs/format", "narfs-cache 999\n");
    send(worker, Signal::KILL);
    mount.process.wait().fails(1, &["five times", "format"]);
    assert!(!is_mounted(&mount.dir));
}

#[test]
fn the_socket_beside_a_mount_comes_back_too() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (mount, socket) = lab.mount_serving(&format!("--store {cache} {key}"));
    let mut worker = mount.worker();
    for (pid, signal) in [(worker, Signal::KILL), (mount.process.pid(), Signal::HUP)] {
        send(pid, signal);
        let old = worker;
        worker = mount.wait_for_next_worker(old);
        wait_until("the old process has ended", || !is_alive(old));
        assert!(WireClient::connect(&socket, 38).info(&paths[0]).is_some());
    }
}

#[test]
fn on_a_kernel_without_resend_a_waiting_program_gets_an_error_and_the_mount_lives() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let path = daemon.add("awaited", &Tree::file("at last"));
    daemon.inject(&path, Fault::StallAt(100));
    let mount =
        lab.mount_with(&format!("--store {daemon}"), |narfs| _ = narfs.env("NARFS_NO_RESEND", "1"));
    let mut waiter = lab.spawn(&mut lab.command(&format!("cat {}", mount.at(&path))));
    daemon.wait_for_download(&path);
    send(mount.worker(), Signal::KILL);
    waiter.wait().fails(1, &["abort"]);
    daemon.repair(&path);
    assert_eq!(mount.read(&path), Ok("at last".into()));
}

#[test]
fn a_process_that_keeps_crashing_at_once_ends_in_a_clean_unmount_and_a_message() {
    let lab = Lab::new();
    let mut mount = lab.mount("--store memory://");
    wait_until("narfs gives up", || {
        let status = lab.run(&format!("narfs status --json {}", mount.dir));
        if status.status.success() {
            send(status.json()["pid"].as_u64().unwrap() as u32, Signal::ALARM);
        }
        !mount.process.is_running()
    });
    mount.process.wait().fails(1, &["twenty times"]);
    assert!(!is_mounted(&mount.dir));
}
