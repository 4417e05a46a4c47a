//! These tests cover machines that are not as narfs would like them.

use crate::support::*;

fn set_up(lab: &Lab) -> Option<(Listed, String)> {
    let listed = Listed::tools(lab, 1)?;
    let run = format!("narfs run {listed} --path {}", listed.paths[0]);
    Some((listed, run))
}

/// Returns the prefix of a command in which a system call fails with this error.
fn failing(call: &str, error: &str) -> Option<String> {
    Some(format!(
        "{} -f --seccomp-bpf -o /dev/null -e trace={call} -e inject={call}:error={error}",
        program("strace")?
    ))
}

/// Covers /etc with a copy that can be changed, for this test alone.
fn copy_etc(lab: &Lab) {
    lab.sh("cp -a /etc etc; mount --bind etc /etc").ok();
}

#[test]
fn where_the_root_cannot_be_pivoted_a_run_changes_it() {
    let lab = need!(Lab::as_root());
    let (listed, run) = need!(set_up(&lab));
    for error in ["EINVAL", "EPERM"] {
        let prefix = need!(failing("pivot_root", error));
        let outcome = lab.sh(&format!(
            "{prefix} {run} -- sh -c 'tool0; stat -f -c %T /nix/store; pwd; ls -d /proc/1'"
        ));
        assert_eq!(
            (outcome.ok(), outcome.stderr.as_str()),
            (format!("tool0\nfuseblk\n{}\n/proc/1\n", lab.path("").trim_end_matches('/')), "")
        );
        assert_mentions(
            &lab.sh(&format!("{prefix} narfs doctor {listed}")).ok(),
            &["backend: fuse"],
        );
    }
}

/// Docker 20.10 and containerd 1.6 forbid these calls by default.
#[test]
fn where_process_vm_readv_is_forbidden_unpacking_stays_lazy() {
    let lab = need!(Lab::as_root()).on_backend("unpack");
    let listed = need!(Listed::tools(&lab, 2));
    let prefix = need!(failing("process_vm_readv,process_vm_writev", "EPERM"));
    let [used, unused] = [0, 1].map(|it| &listed.paths[it]);
    let outcome =
        lab.sh(&format!("{prefix} narfs run {listed} --path {used} --path {unused} -- tool0"));
    assert_eq!((outcome.ok(), outcome.stderr.as_str()), ("tool0\n".into(), ""));
    assert!(lab.is_fetched(used) && !lab.is_fetched(unused));
}

#[test]
fn in_a_chroot_a_run_unpacks_and_the_doctor_says_so() {
    let lab = need!(Lab::as_root());
    let (listed, run) = need!(set_up(&lab));
    let prepare = format!(
        "mkdir root; cd root; mkdir usr proc dev etc tmp; for dir in usr proc dev etc; do mount --rbind /$dir $dir; done
         ln -s usr/bin usr/lib usr/lib64 .; cp {NARFS} ."
    );
    lab.sh(&prepare).ok();
    let outcome = lab.sh(&format!("chroot root /{run} -- tool0"));
    assert_eq!(outcome.ok(), "tool0\n");
    assert_mentions(&outcome.stderr, &["unpacking each package"]);
    assert_mentions(
        &lab.sh(&format!("chroot root /narfs doctor {listed}")).ok(),
        &["backend: unpack"],
    );
    lab.sh(&format!("umount -l root/proc; chroot root /{run} -- tool0")).fails(1, &["needs /proc"]);
}

#[test]
fn a_nix_folder_that_is_closed_to_the_user_is_no_obstacle() {
    let lab = need!(Lab::as_root());
    let ((_listed, run), host, _user) =
        (need!(set_up(&lab)), need!(with_nix_at(&lab, "host/nix")), User::of(&lab));
    lab.run("chmod 700 host/nix").ok();
    assert_eq!(lab.sh(&format!("{host} {AS_NOBODY} bin/{run} -- tool0")).ok(), "tool0\n");
}

#[test]
fn no_program_that_narfs_starts_waits_for_its_own_mount() {
    let lab = need!(Lab::as_root());
    let store = need!(NixStore::any(&lab));
    let (path, point) = (store.add("item", &Tree::file("read\n")), lab.mkdir("point"));
    let inside = |name: &str| format!("{point}/{}/bin", path_named(name).base_name());
    // This ssh also looks into the mount by itself, as one with a ProxyCommand there would.
    let daemon = format!(
        "{}/nix-daemon --stdio --store {}",
        store.nix.bin,
        store.real("").trim_end_matches('/')
    );
    lab.write("own/ssh", format!("#!/bin/sh\n[ -e {}/proxy ]\nexec {daemon}", inside("proxy")));
    lab.sh(&format!("chmod +x own/ssh; ln -s {} profile", inside("linked"))).ok();
    let mut command =
        lab.command(&format!("{NARFS} mount {point} --store ssh-ng://host --no-check-sigs"));
    command.env(
        "PATH",
        format!("{}:{}:{}:/usr/bin:/bin", inside("direct"), lab.path("profile"), lab.path("own")),
    );
    let mount = Mount::start(&lab, &point, &mut command);
    assert_eq!(mount.cat(&path).wait().ok(), "read\n");
}

#[test]
fn a_cache_folder_with_no_locks_is_refused_with_the_remedy() {
    let lab = need!(Lab::as_root());
    let ((listed, run), prefix) = (need!(set_up(&lab)), need!(failing("flock", "ENOLCK")));
    lab.sh(&format!("{prefix} {run} -- tool0")).fails(1, &["cannot lock files", "--cache-dir"]);
    assert_mentions(
        &lab.sh(&format!("{prefix} narfs doctor {listed}")).stdout,
        &["FAIL  cache folder", "cannot lock files"],
    );
}

with_each_backend!(nixs_programs_get_the_hosts_tls_roots_wherever_it_keeps_them);
fn nixs_programs_get_the_hosts_tls_roots_wherever_it_keeps_them(lab: Lab) {
    let (_listed, run) = need!(set_up(&lab));
    let shown = |before: &str| {
        lab.sh(&format!("{before} {run} -- /bin/sh -c 'echo ${{NIX_SSL_CERT_FILE:-none}}'")).ok()
    };
    assert_eq!(shown(""), "none\n");
    copy_etc(&lab);
    lab.sh("mkdir -p etc/pki/tls/certs; mv etc/ssl/certs/ca-certificates.crt etc/pki/tls/certs/ca-bundle.crt").ok();
    assert_eq!(shown(""), "/etc/pki/tls/certs/ca-bundle.crt\n");
    assert_eq!(shown("SSL_CERT_FILE=mine"), "none\n");
}

with_each_backend!(an_account_from_a_name_service_is_in_the_files_that_nixs_glibc_reads);
fn an_account_from_a_name_service_is_in_the_files_that_nixs_glibc_reads(lab: Lab) {
    let ((_listed, run), user) = (need!(set_up(&lab)), User::of(&lab));
    copy_etc(&lab);
    lab.write(
        "getent",
        "#!/bin/sh\n[ $1 = passwd ] && echo ldap:*:$2:$2::/home/ldap:/bin/sh || echo staff:*:$2:",
    );
    lab.sh("sed -i /:65534:/d etc/passwd etc/group; chmod +x getent; mount --bind getent /usr/bin/getent").ok();
    assert_eq!(
        user.sh(&format!("{run} -- sh -c 'id -un; id -gn; id -un 0'")).ok(),
        "ldap\nstaff\nroot\n"
    );
    assert!(!lab.read("/etc/passwd").contains("ldap"));
}

#[test]
fn proxies_are_chosen_as_curl_chooses_them() {
    let lab = Lab::new();
    let (listed, curl) = (need!(Listed::tools(&lab, 1)), need!(program("curl")));
    let (proxy, other) =
        (FakeHttp::serving(&lab.mkdir("empty")), FakeHttp::serving(&lab.path("empty")));
    for variables in [
        format!("http_proxy={proxy} HTTP_PROXY={other}"),
        format!("HTTP_PROXY={proxy}"),
        format!("all_proxy={proxy} ALL_PROXY={other}"),
        format!("ALL_PROXY={proxy} https_proxy={other}"),
        format!("http_proxy={proxy} no_proxy=127.0.0.1 NO_PROXY=example.org"),
        format!("http_proxy={proxy} no_proxy=example.org NO_PROXY=127.0.0.1"),
        format!("http_proxy={proxy} NO_PROXY='*'"),
    ] {
        let asked = |command: &str| {
            let count = || [&listed.server, &proxy, &other].map(|it| it.requests(|_| true).len());
            let (before, _, after) = (count(), lab.sh(&format!("{variables} {command}")), count());
            [0, 1, 2].map(|it| after[it] > before[it])
        };
        let by_curl = asked(&format!("{curl} {}/nix-cache-info", listed.server));
        assert_eq!(
            asked(&format!(
                "narfs prefetch {listed} --cache-dir {} {}",
                lab.fresh("own"),
                listed.paths[0]
            )),
            by_curl,
            "{variables}"
        );
    }
}
