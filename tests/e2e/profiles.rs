//! These tests cover `--record` and `--profile`.

use crate::support::*;

/// Returns the store paths in a profile, in order.
fn recorded(lab: &Lab, file: &str) -> Vec<StorePath> {
    let parse = |word: &str| StorePath::from_base_name(word.trim_start_matches("/nix/store/")).ok();
    lab.read(file).split_whitespace().filter_map(parse).collect()
}

/// Records a mount that touches `paths`, in a cache of its own.
fn record(lab: &Lab, flags: &str, paths: &[StorePath]) {
    let mount = lab.mount(&format!("{flags} --record profile --cache-dir {}", lab.fresh("own")));
    paths.iter().for_each(|path| mount.touch(path).unwrap());
    mount.stop();
}

#[test]
fn what_was_touched_is_recorded_in_order_however_the_mount_ends() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 4));
    let touched = [2, 0, 3].map(|number| paths[number].clone());
    let endings: [&dyn Fn(&Mount); 4] = [
        &|mount| mount.process.signal(Signal::TERM),
        &|mount| mount.process.signal(Signal::INT),
        &|mount| _ = lab.run(&format!("narfs unmount {}", mount.dir)).ok(),
        &|mount| _ = lab.run(&format!("fusermount3 -u {}", mount.dir)).ok(),
    ];
    for end in endings {
        let file = lab.fresh("profile");
        let mut mount = lab.mount(&format!("--store {cache} {key} --record {file}"));
        mount.touch(&touched[0]).unwrap();
        send(mount.worker(), Signal::KILL);
        touched.iter().for_each(|path| mount.touch(path).unwrap());
        assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
        assert_eq!(lab.run(&format!("ls {}", mount.dir)).ok().lines().count(), 3);
        end(&mount);
        mount.process.wait().ok();
        assert_eq!(recorded(&lab, &file), touched);
        assert_mentions(lab.read(&file).lines().next().unwrap(), &["narfs", "1"]);
    }
}

#[test]
fn run_records_a_job_that_fails_and_not_what_its_profile_fetched() {
    let lab = need!(Lab::as_root());
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 3));
    record(&lab, &format!("--store {cache} {key}"), &paths);
    let job = format!("cat {}; exit 3", paths[1]);
    let run = format!("narfs run --store {cache} {key} --profile profile --record profile");
    lab.sh(&format!("{run} -- sh -c '{job}'")).fails(3, &[]);
    assert_eq!(recorded(&lab, "profile"), paths[1..2]);
}

#[test]
fn a_profile_is_fetched_in_parallel_and_a_waiting_program_goes_first() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let paths = Vec::from_iter((0..100).map(|n| daemon.add(&format!("p{n}"), &Tree::file("x"))));
    record(&lab, &format!("--store {daemon}"), &paths);
    paths[..99].iter().for_each(|path| daemon.inject(path, Fault::StallAt(50)));
    let mount = lab.mount(&format!("--store {daemon} --profile profile --timeout 1h"));
    wait_until("the first two are on their way", || {
        paths[..2].iter().all(|p| daemon.downloads(p) == 2)
    });
    let unlisted = daemon.add("unlisted", &Tree::file("y"));
    assert_eq!(lab.run(&format!("cat {} {}", mount.at(&paths[99]), mount.at(unlisted))).ok(), "xy");

    paths.iter().for_each(|path| daemon.repair(path));
    wait_until("all of the profile is cached", || paths.iter().all(|path| lab.is_cached(path)));
    assert!(paths.iter().all(|path| daemon.downloads(path) == 2));
}

#[test]
fn prefetch_takes_a_profile_however_it_was_saved() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 3));
    record(&lab, &format!("--store {cache} {key}"), &paths[..2]);
    lab.write("profile", format!("\u{feff}{}", lab.read("profile").replace('\n', "\r\n")));
    lab.run(&format!("narfs prefetch --profile profile --store {cache} {key}")).ok();
    assert_eq!(Vec::from_iter(paths.iter().map(|path| lab.is_cached(path))), [true, true, false]);
}

#[test]
fn a_stale_profile_costs_nothing_but_time() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 3));
    record(&lab, &format!("--store {cache} {key}"), &paths);
    std::fs::remove_file(cache.narinfo_file(&paths[0])).unwrap();
    cache.replace_nar(&paths[1], "none", Tree::file("X").nar());
    let mount = lab.mount(&format!("--store {cache} {key} --profile profile"));
    wait_until("the rest is fetched", || lab.is_cached(&paths[2]));
    let read = Vec::from_iter(paths.iter().map(|path| mount.read(path)));
    assert_eq!(read, [Err(Errno::NOENT), Err(Errno::IO), Ok("2".into())]);
}

#[test]
fn a_file_that_is_no_profile_or_of_a_later_version_is_named() {
    let lab = Lab::new();
    record(&lab, "--store memory://", &[]);
    lab.write("later", lab.read("profile").replacen('1', "2", 1));
    lab.write("alien", "#!/bin/sh\n");
    for file in ["later", "alien", "missing"] {
        lab.run(&format!("narfs prefetch --profile {file} --store memory://")).fails(1, &[file]);
    }
}

#[test]
fn a_stalled_fetch_that_a_program_waits_for_does_not_starve_the_profile() {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let large = daemon.add("large", &Tree::file(vec![1; 40 * MIB]));
    let hanging = daemon.add("hanging", &Tree::file("never"));
    [&large, &hanging].iter().for_each(|path| daemon.inject(path, Fault::StallAt(50)));
    lab.write("profile", format!("narfs-profile 1\n{large}\n"));
    let mount = lab.mount(&format!("--store {daemon} --profile profile --timeout 1h"));
    let mut reader = lab.spawn(&mut lab.command(&format!("cat {}", mount.at(&hanging))));
    [&large, &hanging].iter().for_each(|path| daemon.wait_for_download(path));
    daemon.repair(&large);
    wait_until("the profile is fetched", || lab.is_cached(&large));
    daemon.repair(&hanging);
    reader.wait().ok();
}

#[test]
fn recording_does_not_overwrite_a_file_that_is_no_profile() {
    let lab = Lab::new();
    let dir = lab.mkdir("mnt");
    lab.write("job.sh", "echo precious\n");
    lab.run("narfs mount mnt --store memory:// --record job.sh").fails(1, &["job.sh", "remove it"]);
    assert_eq!(lab.read("job.sh"), "echo precious\n");
    assert!(!is_mounted(&dir));
}

#[test]
fn a_run_that_does_not_start_keeps_the_profile_that_it_would_record_over() {
    let lab = need!(Lab::as_root());
    let listed = need!(Listed::tools(&lab, 1));
    let run = format!("narfs run {listed} --profile p --record p --path {}", listed.paths[0]);
    lab.run(&format!("{run} -- tool0")).ok();
    let recorded = lab.read("p");
    assert_mentions(&recorded, &[&listed.paths[0].to_string()]);
    lab.run(&format!("{run} --offline --cache-dir empty -- tool0")).fails(1, &["not started"]);
    assert_eq!(lab.read("p"), recorded);
}
