//! These tests cover what only the `unpack` backend has. Those of `run` cover both backends.

use std::collections::BTreeSet;

use crate::support::*;

/// Returns the start of a script that is on a machine with no /dev/fuse, no namespaces, and the lab's
/// folder `volume/nix` as /nix.
fn in_container(lab: &Lab) -> Option<String> {
    let host = with_nix_at(lab, "volume/nix")?;
    lab.write(
        "confine",
        r#"mount -t tmpfs tmpfs /dev; mknod -m 666 /dev/null c 1 3
           exec unshare --map-root-user sh -ec 'echo 0 >/proc/sys/user/max_user_namespaces
             exec setpriv --bounding-set -all --inh-caps -all "$@"' sh "$@""#,
    );
    Some(format!("{host} unshare --mount sh -e confine"))
}

#[test]
fn in_a_container_it_falls_back_keeps_all_under_nix_once_and_downloads_nothing_again() {
    let lab = need!(Lab::as_root());
    let (listed, container) = (need!(Listed::tools(&lab, 3)), need!(in_container(&lab)));
    lab.write("narfs.lock", lock_of(&listed.paths, &[]));
    let run =
        format!("{container} narfs run {listed} --env narfs.lock -- sh -c 'tool1; expr 1 + 1'");
    let outcome = lab.sh(&run);
    assert_eq!(outcome.ok(), "tool1\n2\n");
    assert_eq!(
        outcome.stderr,
        "narfs: unpacking each package at its first use, for want of FUSE (/dev/fuse is missing)\n"
    );
    assert_eq!(lab.list("volume/nix/store"), [".narfs-guard".into(), listed.paths[1].base_name()]);
    assert!(
        lab.list("volume/nix/var/narfs/cache/paths").is_empty()
            && !lab.exists("xdg")
            && lab.list("home").is_empty()
    );

    // The server writes down what it has checked after the command has ended.
    wait_until("the server has gone", || processes_of(&lab).is_empty());
    let requests = listed.server.requests(|_| true).len();
    assert_eq!(lab.sh(&run).ok(), "tool1\n2\n");
    assert_eq!((listed.nars_sent(), listed.server.requests(|_| true).len()), (1, requests));
    let report = lab.sh(&format!("{container} narfs doctor {listed}")).ok();
    assert_mentions(&report, &["ok    backend: unpack, into /nix/store", "no    /dev/fuse"]);
    lab.sh(&format!("{container} narfs run {listed} --overlay layer -- true"))
        .fails(1, &["/dev/fuse"]);
}

#[test]
fn it_never_writes_into_another_store() {
    let lab = need!(Lab::as_root());
    let (listed, container) = (need!(Listed::tools(&lab, 1)), need!(in_container(&lab)));
    lab.mkdir("volume/nix/var/nix/db");
    for (backend, cause) in [("auto", "/dev/fuse"), ("unpack", "another store")] {
        let flags = format!("{listed} --backend {backend}");
        lab.sh(&format!("{container} narfs run {flags} --path {} -- tool0", listed.paths[0]))
            .fails(1, &[cause]);
        assert_mentions(
            &lab.sh(&format!("{container} narfs doctor {flags}")).stdout,
            &["FAIL  backend"],
        );
    }
    assert_eq!(
        (lab.list("volume/nix/store").len(), lab.list("volume/nix/var")),
        (0, vec!["nix".into()])
    );
}

#[test]
fn with_namespaces_and_no_fuse_a_user_gets_a_read_only_store_in_the_cache_folder() {
    let lab = need!(Lab::as_root());
    let (listed, user) = (need!(Listed::tools(&lab, 2)), User::of(&lab));
    lab.run("chmod 600 dev/fuse").ok();
    let (cached, run) = (&listed.paths[1], format!("narfs run {listed} --"));
    user.sh(&format!("narfs prefetch {listed} {cached}; {run} {cached}/bin/tool1")).ok();
    assert!(lab.is_cached(cached));
    let outcome = user.sh(&format!(
        "narfs run {listed} --path {} -- sh -c 'tool0; mkdir /nix/store/new'",
        listed.paths[0]
    ));
    outcome.fails(1, &["unpacking each package", "cannot open /dev/fuse", "read-only"]);
    assert_eq!(outcome.stdout, "tool0\n");
    assert!(
        lab.clone().on_backend("unpack").is_fetched(&listed.paths[0])
            && !lab.is_cached(&listed.paths[0])
    );
}

#[test]
fn a_job_whose_packages_narfs_unpack_has_written_runs_with_no_filter() {
    let lab = need!(Lab::as_root());
    let (listed, container) = (need!(Listed::tools(&lab, 2)), need!(in_container(&lab)));
    lab.run(&format!("narfs unpack --to volume {listed} {}", listed.paths[0])).ok();
    let filters = |number: usize| {
        let job = format!(
            "--path {} -- sh -c 'tool{number} >&2; grep Seccomp_filters /proc/self/status'",
            listed.paths[number]
        );
        lab.sh(&format!("{container} narfs run {listed} {job}")).ok()
    };
    let none = lab.run("grep Seccomp_filters /proc/self/status").ok();
    assert!(filters(0) == none && filters(1) != none && filters(1) != none);
}

#[test]
fn a_failure_is_eio_a_slow_fetch_stalls_only_its_caller_and_a_listing_spares_a_download() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 3));
    let [slow, quick, probed] = &listed.paths[..] else { unreachable!() };
    let (gate, stalled) = (Gate::default(), listed.cache.field(slow, "URL"));
    let watcher = gate.watcher();
    listed.server.intercept(move |request, response| {
        response.slow_until = request.target.ends_with(&stalled).then(|| watcher.clone())
    });
    let job = format!(
        "{AWAIT}; {slow}/bin/tool0 & await go; {quick}/bin/tool1; [ -e {probed}/bin/../share/absent ] || echo absent; wait"
    );
    lab.write("job", job);
    let mut job = lab.spawn(&mut lab.command(&format!("narfs run {listed} -- sh job")));
    wait_until("the slow fetch has begun", || listed.nars_sent() == 1);
    lab.write("go", "");
    wait_until("the rest is done", || job.stdout() == "tool1\nabsent\n");
    gate.open();
    assert_eq!((job.wait().ok().as_str(), listed.nars_sent()), ("tool1\nabsent\ntool0\n", 2));

    listed.refuse_nars();
    lab.run(&format!("narfs run {listed} -- cat {probed}/share/data"))
        .fails(1, &["Input/output error", "400"]);
    lab.run(&format!("narfs run {listed} -- cat {}", path_named("absent")))
        .fails(1, &["No such file"]);
    // A link is not followed unless the call does so.
    lab.sh(&format!("ln -s {probed} result; narfs run {listed} -- sh -c 'ls -l result; readlink result; rm result'")).ok();
}

#[test]
fn a_full_disk_or_a_false_listing_is_eio_and_leaves_no_part_of_a_path() {
    let lab = need!(Lab::as_root());
    let big = Tree::dir([("bin", Tree::dir([("sed", Tree::program(noise(1, 2 * MIB)))]))]);
    let listed = need!(Listed::holding(&lab, &[big, package_of("tool")]));
    lab.sh("mkdir volume; mount -t tmpfs -o size=1M tmpfs volume").ok();
    let run = format!("{} narfs run {listed} --cache-dir own", need!(in_container(&lab)));
    let outcome = lab.sh(&format!("{run} --path {} -- sh -c 'sed --version'", listed.paths[0]));
    outcome.fails(126, &["cannot unpack", "no space"]);
    assert_eq!(
        (outcome.stdout.as_str(), lab.list("volume/nix/store")),
        ("", vec![".narfs-guard".into()])
    );

    let (path, file) = (&listed.paths[1], listed.cache.listing_file(&listed.paths[1]));
    lab.write(&file, lab.read(&file).replace(r#""tool":"#, r#""tooo":"#));
    lab.sh(&format!("{run} -- sh -c '[ -e {path}/bin/tool ] || cat {path}/share/data'"))
        .fails(1, &["listing", "Input/output"]);
    assert_eq!(lab.sh(&format!("{run} -- {path}/bin/tool")).ok(), "tool\n");
}

#[test]
fn if_its_server_is_killed_the_job_ends_with_an_error() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 1));
    let mut job =
        lab.spawn(&mut lab.shell(&format!(
            "exec narfs run {listed} -- sh -c 'narfs status --json; exec sleep 60'"
        )));
    wait_until("the job runs", || job.stdout().ends_with("}\n"));
    send(
        serde_json::from_str::<serde_json::Value>(&job.stdout()).unwrap()["pid"].as_u64().unwrap()
            as u32,
        Signal::KILL,
    );
    job.wait().fails(1, &["unpacks the store has failed"]);
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

#[test]
fn static_programs_are_followed_and_those_that_cannot_be_get_the_packages_whole() {
    let lab = need!(Lab::as_root());
    let (listed, container) = (need!(Listed::tools(&lab, 3)), need!(in_container(&lab)));
    lab.write(
        "main.c",
        r#"#include <errno.h>
        #include <stdio.h>
        #include <sys/prctl.h>
        #include <unistd.h>
        int main(int count, char **words) {
            if (count > 2) prctl(PR_SET_DUMPABLE, 0);
            printf("%d %d\n", access(words[1], R_OK), syscall(425, 1, 0) < 0 && errno == ENOSYS);
        }"#,
    );
    lab.run("gcc -static main.c -o probe").ok();
    let [first, second, third] = &listed.paths[..] else { unreachable!() };
    let run = format!("{container} narfs run {listed} --path {first} --path {second} --");
    assert_eq!(
        (lab.sh(&format!("{run} ./probe {third}/share")).ok().as_str(), listed.nars_sent()),
        ("0 1\n", 1)
    );
    let outcome = lab.sh(&format!("{run} ./probe {first}/share closed"));
    assert_eq!((outcome.ok().as_str(), listed.nars_sent()), ("0 1\n", 3));
    assert_mentions(&outcome.stderr, &["probe", "forbids reading its memory", "packages whole"]);
    let offline = run.replace("narfs run", "narfs run --offline");
    assert_eq!(lab.sh(&format!("{offline} ./probe {second}/share closed")).ok(), "0 1\n");
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_32_bit_call_gets_the_packages_whole() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 1));
    // This makes the 32-bit call `access`, and exits with its error.
    let source = format!(
        r#"int main() {{ int out; asm volatile("int $0x80" : "=a"(out) : "a"(33), "b"("{}/share"), "c"(0)); return -out; }}"#,
        listed.paths[0]
    );
    lab.write("main.c", source);
    lab.run("gcc -static -no-pie main.c -o probe").ok();
    if lab.run("./probe").status.code() != Some(2) {
        return narfs_test_data::leave_out("this kernel has no 32-bit calls");
    }
    lab.run(&format!("narfs run {listed} --path {} -- ./probe", listed.paths[0]))
        .fails(0, &["32-bit"]);
}

#[test]
fn it_holds_in_a_sandbox_that_shows_the_store_elsewhere() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 1));
    let bwrap = format!(
        "{} --ro-bind /usr /usr --symlink usr/bin /bin --symlink usr/lib /lib --symlink usr/lib64 /lib64 --ro-bind /nix/store /other --unshare-pid --proc /proc",
        need!(program("bwrap"))
    );
    let job = format!("{bwrap} /../other/{}/bin/tool0", listed.paths[0].base_name());
    assert_eq!(lab.run(&format!("narfs run {listed} -- {job}")).ok(), "tool0\n");
}

#[test]
fn signals_from_children_fail_no_call_of_a_busy_shell() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 1));
    lab.write("job", "for i in $(seq 300); do true & /bin/true & hash -r; [ -d /usr ] && [ -x /bin/sh ] && cd /usr && echo a | cat | cat </dev/stdin || echo failed; done; wait");
    let outcome = lab.sh(&format!(
        "narfs run {listed} -- sh -c 'for i in 1 2 3; do sh job & done; wait' | sort | uniq -c"
    ));
    assert_eq!((outcome.ok().trim(), outcome.stderr.as_str()), ("900 a", ""));
}

#[test]
fn random_path_operations_give_what_they_do_on_a_full_store() {
    const COUNT: usize = 60;
    let lab = need!(Lab::as_root());
    let tree = |number: usize| {
        let other = |step: usize| path_named(&format!("item-{}", (number * 7 + step) % COUNT));
        let inner = |depth| {
            Tree::dir([
                ("file", Tree::file(format!("{number} {depth}"))),
                ("rel", Tree::symlink("../file")),
            ])
        };
        let interpreter = if number.is_multiple_of(3) {
            "/bin/sh".into()
        } else {
            format!("{}/run", path_named(&format!("item-{}", number - number % 3)))
        };
        match number % 10 {
            4 => Tree::symlink(other(1).to_string()),
            8 => Tree::file("a plain file"),
            _ => Tree::dir([
                ("a", inner(1)),
                ("b", Tree::symlink(format!("../{}/a", other(2).base_name()))),
                ("d", Tree::dir([("a", inner(2)), ("next", Tree::symlink(other(3).to_string()))])),
                ("file", Tree::file(noise(number as u64, 40_000))),
                ("in", Tree::symlink("d/a")),
                ("loop", Tree::symlink("loop")),
                ("next", Tree::symlink(format!("{}/d/next", other(4)))),
                ("out", Tree::symlink(lab.path(&format!("links/{}", other(5).base_name())))),
                ("run", Tree::program(format!("#!{interpreter}\necho {number}\n"))),
            ]),
        }
    };
    let listed = need!(Listed::holding(&lab, &Vec::from_iter((0..COUNT).map(tree))));
    let names =
        Vec::from_iter(listed.paths.iter().chain([&path_named("absent")]).map(ToString::to_string))
            .join(" ");
    lab.write("random_paths.py", include_str!("programs/random_paths.py"));
    lab.sh(&format!("mkdir links; ln -s {names} links/")).ok();
    lab.write("narfs.lock", lock_of(&listed.paths, &[]));
    lab.run(&format!("narfs unpack --to full {listed} --env narfs.lock")).ok();
    let (full, mut kinds) = (need!(with_nix_at(&lab, "full/nix")), BTreeSet::new());
    for seed in 0..12 {
        let (job, mode) = (
            format!("/usr/bin/python3 random_paths.py {seed} {names}"),
            ["probe", "trust", "off"][seed % 3],
        );
        let expected = lab.sh(&format!("{full} {job}")).ok();
        let lazy = need!(with_nix_at(&lab, &format!("lazy{seed}/nix")));
        let found = lab
            .sh(&format!("{lazy} narfs run --backend unpack --listings {mode} {listed} -- {job}"))
            .ok();
        assert_eq!(
            found.lines().zip(expected.lines()).find(|(found, expected)| found != expected),
            None,
            "seed {seed}"
        );
        assert_eq!(found.lines().count(), 150);
        assert!(
            (10..COUNT).contains(&lab.list(&format!("lazy{seed}/nix/store")).len())
                || mode == "off"
        );
        kinds.extend(expected.lines().map(|line| line.rsplit_once(": ").unwrap().1.to_owned()));
    }
    assert!(
        ["ENOENT", "ENOTDIR", "ELOOP", "True"].iter().all(|it| kinds.contains(*it))
            && kinds.len() > 30,
        "{kinds:?}"
    );
}

#[test]
fn a_job_may_serve_a_mount_of_its_own() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 1));
    let inner = format!("narfs run {listed} --backend fuse --path {} -- tool0", listed.paths[0]);
    assert_eq!(lab.run(&format!("narfs run {listed} -- {inner}")).ok(), "tool0\n");
}

#[test]
fn a_nested_run_says_that_its_own_sources_do_not_count() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 1));
    let inside = |command: String| lab.run(&format!("narfs run {listed} -- narfs {command}"));
    assert_eq!(inside(format!("run {listed} -- true")).stderr, "");
    inside("run --store file:///nowhere -- true".into()).fails(0, &["not its own"]);
    assert_mentions(
        &inside(format!("doctor {listed}")).ok(),
        &["by the run that this command is in"],
    );
}

#[test]
fn a_job_whose_store_is_deleted_ends_and_runs_nothing_of_the_host() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::holding(&lab, &[package_of("sed")]));
    let outcome = lab.sh(&format!(
        "narfs run {listed} --path {} -- sh -c 'sed; rm -r xdg; hash -r; sed --version'",
        listed.paths[0]
    ));
    outcome.fails(1, &["has been deleted"]);
    assert_eq!(outcome.stdout, "sed\n");
}

#[test]
fn after_a_power_cut_only_the_damaged_paths_are_unpacked_again() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let upstream = need!(Listed::tools(&lab, 4));
    let run = |number: usize| {
        let path = &upstream.paths[number];
        let output =
            lab.run(&format!("narfs run {upstream} --prefetch off -- {path}/bin/tool{number}"));
        assert_eq!(output.ok(), format!("tool{number}\n"));
    };
    run(0);
    let nix = format!("{0}/unpacked/{1}", lab.cache_dir(), lab.list("xdg/narfs/unpacked")[0]);
    let reboot = || lab.sh(&format!("sed -i 1s/.*/earlier/ {nix}/var/narfs/unsynced/boot")).ok();
    reboot();
    (1..4).for_each(run);
    // The first path has passed its check, and so has no note any more.
    assert_eq!(lab.list(&format!("{nix}/var/narfs/unsynced")).len(), 4);
    lab.write(&format!("{nix}/store/{}/bin/tool1", upstream.paths[1].base_name()), "");
    lab.write(&format!("{nix}/var/narfs/unsynced/{}", upstream.paths[2].hash()), "");
    reboot();
    (0..4).for_each(run);
    assert_eq!(upstream.nars_sent(), 6);
}

#[test]
fn a_run_with_fuse_checks_an_unpacked_store_of_the_machine_too() {
    let lab = need!(Lab::as_root());
    let (listed, host) = (need!(Listed::tools(&lab, 2)), need!(with_nix_at(&lab, "volume/nix")));
    let tool = format!("{}/bin/tool1", listed.paths[1]);
    let run = |flags: &str| lab.sh(&format!("{host} narfs run {listed} {flags} -- {tool}"));
    run("--backend unpack").ok();
    lab.write(&format!("volume{tool}"), "");
    lab.sh("sed -i 1s/.*/earlier/ volume/nix/var/narfs/unsynced/boot").ok();
    assert_eq!(run("--backend fuse").ok(), "tool1\n");

    run("--backend unpack --no-check-sigs").ok();
    run("--backend fuse").fails(1, &["/nix", "--no-check-sigs"]);
}

#[test]
fn a_damaged_path_in_a_layer_of_an_image_is_unpacked_again() {
    let lab = need!(Lab::as_root());
    let (listed, host) = (need!(Listed::tools(&lab, 2)), need!(with_nix_at(&lab, "volume/nix")));
    let tool = format!("{}/bin/tool1", listed.paths[1]);
    let run = format!("narfs run {listed} --backend unpack -- {tool}");
    lab.sh(&format!("{host} {run}")).ok();
    lab.write(&format!("volume{tool}"), "");
    let layered = format!(
        "sed -i 1s/.*/earlier/ volume/nix/var/narfs/unsynced/boot; mkdir top
         {host} sh -ec 'mount -t tmpfs tmpfs top; mkdir top/upper top/work
           mount -t overlay -o lowerdir=/nix,upperdir=top/upper,workdir=top/work,redirect_dir=off overlay /nix
           {run}'"
    );
    assert_eq!(lab.sh(&layered).ok(), "tool1\n");
}
