//! These tests cover what an operator sees: readiness, logs, metrics, status and the doctor.

use std::os::unix::net::UnixDatagram;

use crate::support::*;

#[test]
fn systemd_is_told_once_the_mount_works() {
    let lab = Lab::new();
    let (dir, socket) = (lab.mkdir("mnt"), UnixDatagram::bind(lab.path("notify")).unwrap());
    socket.set_read_timeout(Some(HANG_LIMIT)).unwrap();
    let mut command = lab.command("narfs mount mnt --store memory://");
    let _narfs = lab.spawn(command.env("NOTIFY_SOCKET", lab.path("notify")));
    let mut message = [0; 256];
    let len = socket.recv(&mut message).unwrap();
    assert_mentions(str::from_utf8(&message[..len]).unwrap(), &["READY=1"]);
    assert!(is_mounted(&dir));
    lab.run("narfs status mnt").ok();
}

#[test]
fn json_logs_are_one_object_a_line() {
    let lab = Lab::new();
    let mount = lab.mount("--store daemon --log-format json -v");
    mount.assert_refuses(&path_named("unreachable"), &["default.socket"]);
    for line in mount.log().lines() {
        assert!(serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string());
    }
}

#[test]
fn metrics_count_fetches_bytes_errors_waiting_and_evictions_and_hide_credentials() {
    let lab = Lab::new();
    let trees = Vec::from_iter((0..4).map(|seed| Tree::file(noise(seed, MIB))));
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &trees));
    let (server, port) = (FakeHttp::serving(&cache.dir), free_port());
    let source = format!("127.0.0.1:{}", server.port);
    let flags = format!("--store http://a:hunter2@{source} {key} --cache-size 2500K");
    let mount = lab.mount(&format!("{flags} --metrics 127.0.0.1:{port}"));
    paths[..3].iter().for_each(|path| mount.touch(path).unwrap());
    wait_until("the paths are out of use", || mount.count("evictions") > 0);
    server.intercept(|_, response| *response = Response::new(500, ""));
    assert_eq!(mount.touch(&paths[3]), Err(Errno::IO));

    let scrape = format!("curl -sSf --retry 5 --retry-connrefused http://127.0.0.1:{port}/metrics");
    let metrics = lab.run(&scrape).ok();
    let value = |parts: &[&str]| {
        let is_it =
            |line: &&str| line.starts_with("narfs_") && parts.iter().all(|p| line.contains(p));
        let line = metrics.lines().find(is_it).unwrap_or_else(|| panic!("no {parts:?}: {metrics}"));
        line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()
    };
    assert_eq!(value(&["narfs_fetches"]), 3.0);
    assert_eq!(value(&["download", "bytes"]), 3.0 * trees[0].nar().len() as f64);
    assert!(value(&["errors", &source]) >= 1.0 && value(&["evictions"]) >= 1.0);
    assert!(value(&["wait", "seconds"]) > 0.0);
    assert!(metrics.contains("# TYPE") && !metrics.contains("hunter2"));
    send(mount.worker(), Signal::KILL);
    assert_eq!(mount.touch(path_named("any")), Err(Errno::IO));
    assert_mentions(&lab.run(&scrape).ok(), &["narfs_"]);
}

#[test]
fn status_shows_downloads_the_health_of_sources_and_why_eio_was_given() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let [hanging, failing] =
        ["hanging", "failing"].map(|name| daemon.add(name, &Tree::file(noise(1, MIB))));
    daemon.inject(&hanging, Fault::StallAt(MIB / 2));
    daemon.inject(&failing, Fault::InfoIs(error_reply("the disk is on fire")));
    let mount = lab.mount(&format!("--store {daemon}"));
    let mut reader = lab.spawn(&mut lab.command(&format!("stat {}", mount.at(&hanging))));
    wait_until("progress shows", || mount.status()["downloads"][0]["bytes"].as_u64() > Some(0));
    assert_eq!(mount.touch(&failing), Err(Errno::IO));
    let source = &mount.status()["sources"][0];
    assert_eq!((&source["healthy"], &source["errors"]), (&true.into(), &1.into()));
    let shown = lab.run(&format!("narfs status {}", mount.dir)).ok();
    assert_mentions(
        &shown,
        &[&hanging.base_name(), &failing.base_name(), "on fire", daemon.socket()],
    );

    [&hanging, &failing].iter().for_each(|path| daemon.repair(path));
    reader.wait().ok();
    mount.touch(&failing).unwrap();
    let status = mount.status();
    assert_eq!(
        (&status["sources"][0]["healthy"], &status["downloads"]),
        (&true.into(), &serde_json::json!([]))
    );
}

#[test]
fn the_doctor_passes_a_sound_set_up_and_gives_a_remedy_for_each_failure() {
    let lab = need!(Lab::as_root());
    let Upstream { cache, key, .. } = need!(Upstream::numbered(&lab, 1));
    let user = User::of(&lab);
    let doctor = format!("narfs doctor --store {cache} {key}");
    let checks =
        ["/dev/fuse", "fusermount", "user namespaces", &lab.cache_dir(), "upstream-1", &cache.dir];
    assert_mentions(&user.sh(&doctor).ok(), &checks);
    let blank = format!("narfs doctor --store file://{} {key}", lab.mkdir("blank"));
    assert_mentions(&user.sh(&blank).ok(), &["no nix-cache-info"]);

    lab.sh("chmod 600 dev/fuse; mkdir -m 777 open").ok();
    let down = format!("http://127.0.0.1:{}", free_port());
    let report = user.sh(&format!("PATH=$PWD/bin {doctor} --store {down} --cache-dir open"));
    report.fails(1, &[]);
    assert_mentions(
        &report.stdout,
        &["chmod 666 /dev/fuse", "fuse3", "chmod -R o-w", &down, "refused"],
    );
}

#[test]
fn a_line_in_fstab_mounts_it_and_then_counts_as_mounted() {
    let lab = need!(Lab::as_root());
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (dir, own) = (lab.mkdir("mnt"), lab.path("own"));
    let _guard = Detached(&lab, &dir);
    let options = format!("ro,nofail,_netdev,x-systemd.automount,allow_other,cache_dir={own}");
    lab.write(
        "fstab",
        format!("{cache} {dir} narfs {options},trusted_public_key={} 0 0\n", key.public),
    );
    lab.sh(&format!(
        "mkdir helpers; ln -s {NARFS} helpers/mount.narfs
         mount -t overlay overlay -o lowerdir=helpers:/sbin/ /sbin/
         trap 'umount --lazy /sbin/' EXIT; mount --fstab fstab {dir}; mount --fstab fstab --all"
    ))
    .ok();
    assert_eq!(lab.run(&format!("{AS_NOBODY} cat mnt/{}", paths[0].base_name())).ok(), "0");
    assert_eq!(lab.list("own/paths").len(), 1);
    lab.run("umount mnt").ok();
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

#[test]
fn systemd_accepts_the_unit_and_its_commands_bring_the_mount_up() {
    let lab = Lab::new();
    need!(program("systemd-analyze"));
    let unit = include_str!("../../packaging/narfs.service").replace("/usr/bin/narfs", NARFS);
    let verdict =
        lab.run(&format!("systemd-analyze verify --man=no {}", lab.write("narfs.service", &unit)));
    verdict.ok();
    assert!(!verdict.stderr.contains("narfs.service"), "{}", verdict.stderr);
    assert_mentions(&unit, &["Type=notify"]);

    let value = |key| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let (lab, script) = (
        need!(Lab::as_root()),
        format!("{}; exec {}", value("ExecStartPre=-"), value("ExecStart=")),
    );
    let (mut command, dir) = (lab.shell(&script), lab.path("new/store"));
    let mount = Mount::start(
        &lab,
        &dir,
        command.env("FLAGS", "").env("MOUNT_POINT", &dir).env("NARFS_STORE", "memory://"),
    );
    assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
    mount.stop();
}

#[test]
fn idle_clients_do_not_keep_the_metrics_from_a_probe() {
    let (lab, port) = (Lab::new(), free_port());
    let _mount = lab.mount(&format!("--store memory:// --metrics 127.0.0.1:{port}"));
    let _idle = Vec::from_iter(
        (0..500).map(|_| std::net::TcpStream::connect(("127.0.0.1", port)).unwrap()),
    );
    assert_mentions(
        &lab.run(&format!("curl -fsS http://127.0.0.1:{port}")).ok(),
        &["narfs_fetches"],
    );
}
