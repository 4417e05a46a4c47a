//! These tests run the container examples with real podman and buildah.

use crate::support::*;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/containers");
/// Even a restricted virtual machine allows these limits.
const LIMITS: &str = "--ulimit nofile=1024:1024 --ulimit nproc=1024:1024";

/// Runs a script in which podman and buildah keep all their state in the lab.
#[track_caller]
fn with_containers(lab: &Lab, script: &str) -> Outcome {
    let state = lab.mkdir("containers");
    let storage = format!(
        "[storage]\ndriver = 'vfs'\ngraphroot = '{state}/graph'\nrunroot = '{state}/run'\n"
    );
    let engine = format!(
        "[engine]\nruntime = 'runc'\ncgroup_manager = 'cgroupfs'\nevents_logger = 'none'\ntmp_dir = '{state}/tmp'\n"
    );
    let script =
        format!("for dir in /run /var/lib /dev/shm; do mount -t tmpfs tmpfs $dir; done\n{script}");
    let mut command = lab.command("unshare --mount bash -euc");
    command.arg(script).env("TMPDIR", &state);
    command.env("CONTAINERS_STORAGE_CONF", lab.write("storage.conf", storage));
    lab.finish(command.env("CONTAINERS_CONF", lab.write("containers.conf", engine)))
}

#[test]
fn a_container_with_an_empty_root_runs_from_the_mount() {
    let (lab, corpus) = (need!(Lab::as_root()), need!(Corpus::find()));
    need!(program("podman").and(program("runc")));
    let mount = lab.mount(&format!("--allow-other {}", corpus.flags()));
    let run = format!("{EXAMPLES}/run-empty {} --network none {LIMITS}", mount.dir);
    let script = format!("{run} --user 1000 -- {}/bin/jq -n '6 * 7'", corpus.env);
    assert_eq!(with_containers(&lab, &script).ok(), "42\n");
    assert!(mount.listing().contains(&corpus.path("jq")) && mount.listing().len() < 10);
}

#[test]
fn an_image_is_built_with_tools_from_the_mount_which_stay_out_of_it() {
    let (lab, corpus) = (need!(Lab::as_root()), need!(Corpus::find()));
    need!(program("buildah"));
    let mount = lab.mount(&format!("--allow-other {}", corpus.flags()));
    let script = format!(
        "{EXAMPLES}/build-image {} {} {LIMITS} --tag answer >&2
         cd $(buildah mount $(buildah from --pull-never localhost/answer))
         find . -type f -size +0; cat answer",
        mount.dir, corpus.env
    );
    assert_eq!(with_containers(&lab, &script).ok(), "./answer\n42\n");
}

#[test]
fn the_cdi_spec_replaces_a_stale_one_outlasts_a_worker_and_goes_with_the_mount() {
    let (lab, corpus) = (need!(Lab::as_root()), need!(Corpus::find()));
    need!(program("podman").and(program("runc")));
    let (spec, dir) = (lab.write("cdi/narfs-default.json", "{ stale"), lab.path("cdi"));
    let mount = lab.mount_with(&format!("--cdi {}", corpus.flags()), |narfs| {
        narfs.env("NARFS_CDI_DIR", &dir);
    });
    wait_until("the spec is there", || lab.read(&spec).contains(&mount.dir));
    mount.replace_worker(Signal::KILL);
    let script = format!(
        "cp -r {dir} /run/cdi; mkdir empty; podman run --rm --network none {LIMITS} --user 1000 \
           --device narfs/store=default --rootfs $PWD/empty {}/bin/jq -n '6 * 7'",
        corpus.env
    );
    assert_eq!(with_containers(&lab, &script).ok(), "42\n");
    assert!(!lab.read(&spec).contains("buildkit"));
    let second = format!("NARFS_CDI_DIR={dir} narfs mount {} --offline", lab.mkdir("second"));
    lab.sh(&format!("{second} --cdi")).fails(1, &[&mount.dir, "--cdi=NAME"]);
    lab.sh(&format!("{second} --cdi=../up")).fails(2, &["letters and digits"]);
    mount.stop();
    assert_eq!(lab.list("cdi"), [""; 0]);
}
