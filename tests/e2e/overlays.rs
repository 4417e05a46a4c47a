//! These tests cover everyday work inside `narfs run`: ssh, nesting, and sharing what was built.

use crate::support::*;

#[test]
fn ssh_accepts_the_configuration_files_of_root() {
    let (lab, _) = (need!(Lab::as_root()), need!(program("ssh")));
    let user = User::of(&lab);
    let elsewhere = lab.write("policy.conf", "Port 2222\n");
    lab.write("etc/ssh_config", "Include ssh_config.d/*.conf\n");
    lab.write("etc/ssh_config.d/site.conf", format!("User site\nInclude {elsewhere}\n"));
    lab.run("mount --bind etc /etc/ssh").ok();
    let shown = user.sh("narfs run --store memory:// -- ssh -G example.invalid").ok();
    assert_mentions(&shown, &["user site", "port 2222"]);
}

#[test]
fn a_dangling_nix_link_is_named() {
    let lab = need!(Lab::as_root());
    let host = need!(with_nix_at(&lab, "none")).replace("--bind none /nix", "--symlink /gone /nix");
    lab.run(&format!("{host} narfs run --store memory:// -- true")).fails(1, &["link to /gone"]);
}

#[test]
fn runs_nest_to_any_depth_and_inside_an_overlay() {
    let lab = need!(Lab::as_root());
    let (listed, user) = (need!(Listed::tools(&lab, 5)), User::of(&lab));
    let nested = String::from_iter(
        listed.paths.iter().map(|it| format!("narfs run {listed} --path {it} -- ")),
    );
    for outer in [String::new(), format!("narfs run {listed} --overlay layer --")] {
        assert_eq!(
            user.sh(&format!("{outer} {nested} sh -c 'tool0; tool4'")).ok(),
            "tool0\ntool4\n"
        );
    }
}

#[test]
fn a_second_terminal_joins_the_run_that_has_the_overlay() {
    let lab = need!(Lab::as_root());
    let (listed, user) = (need!(Listed::tools(&lab, 1)), User::of(&lab));
    let run = format!("narfs run {listed} --overlay layer --path {} --", listed.paths[0]);
    let job =
        "echo first > /nix/store/a; echo ready; until test -e /nix/store/b; do sleep 0.05; done";
    let mut first = lab.spawn(&mut user.shell(&format!("{run} sh -c '{job}'")));
    wait_until("the first runs", || first.stdout() == "ready\n");
    let job = "cat /nix/store/a; tool0; id -u; pwd; touch /nix/store/b";
    let second = user.sh(&format!("{} sh -c '{job}'", run.replace("--path", "--record p --path")));
    assert_mentions(&second.stderr, &["--record has no effect"]);
    assert_eq!(
        second.ok(),
        format!("first\ntool0\n65534\n{}\n", lab.path("").trim_end_matches('/'))
    );
    first.wait().ok();
    wait_until("no process is left", || processes_of(&lab).is_empty());
}

#[test]
fn what_was_built_is_published_with_just_the_references_that_the_target_lacks() {
    let (lab, corpus, nix) = (need!(Lab::as_root()), need!(Corpus::find()), need!(Nix::any()));
    let (key, target) = (Key::new(&lab, &nix, "team-1"), BinaryCache::at(&lab, "target"));
    let (glibc, library) = (corpus.path("glibc"), corpus.path("libonig5"));
    let expression = crate::serving::derivation_over(&corpus);
    lab.write("answer.nix", expression.replace("jq -n 6*7", &format!("echo {library}")));
    let run = format!("narfs run {} --overlay layer --", corpus.flags());
    let output = lab.run(&format!("{run} {}/nix-build --no-out-link answer.nix", nix.bin)).ok();
    let output: StorePath = output.trim().parse().unwrap();
    let builder = Key::new(&lab, &nix, "builder-1");
    let sign = format!("store sign --key-file {} {output}", builder.secret_file);
    lab.run(&format!("{run} {}/nix --extra-experimental-features nix-command {sign}", nix.bin))
        .ok();
    corpus.store(&lab, &nix).sh(&format!("nix copy --to {target}?compression=none {glibc}")).ok();

    let flags = format!("{} --secret-key {} --cache-dir own", corpus.flags(), key.secret_file);
    lab.run(&format!("narfs publish --overlay layer --to {target} {flags}")).ok();
    assert_eq!(target.field(&output, "References"), library.base_name());
    assert_mentions(&lab.read(&target.narinfo_file(&output)), &["Sig: team-1", "Sig: builder-1"]);
    assert!(target.has(&library) && !lab.exists(&format!("own/paths/{}", glibc.hash())));
    let mount = lab.mount(&format!("--store {target} {key} --cache-dir reader"));
    assert_eq!(mount.read(&output), Ok(format!("{library}\n")));
    lab.run(&format!("narfs publish --overlay home --to {target} {flags}"))
        .fails(1, &["run --overlay"]);
}

#[test]
fn a_second_run_joins_one_that_is_slow_to_start() {
    let lab = need!(Lab::as_root());
    lab.sh("mkfifo env.json").ok();
    let run = "narfs run --offline --overlay layer";
    let job = "until test -e /nix/store/b; do sleep 0.05; done";
    let mut first =
        lab.spawn(&mut lab.shell(&format!("exec {run} --env env.json -- sh -c '{job}'")));
    wait_until("the first has the overlay", || lab.exists("layer/namespace"));
    let mut second = lab.spawn(&mut lab.command(&format!("{run} -- touch /nix/store/b")));
    lab.sh(r#"sleep 6; echo '{"version":3,"elements":{}}' >env.json"#).ok();
    second.wait().ok();
    first.wait().ok();
}

#[test]
fn a_run_never_joins_another_overlay_that_has_taken_its_namespaces_number() {
    let lab = need!(Lab::as_root());
    let job = "sh -c 'echo ready; exec sleep 60'";
    let other =
        lab.spawn(&mut lab.shell(&format!("exec narfs run --offline --overlay other -- {job}")));
    wait_until("the other runs", || other.stdout() == "ready\n");
    // This is how a folder looks between the end of a run's command and that of its supervisor.
    let lock = std::fs::File::open(lab.mkdir("layer")).unwrap();
    lock.lock().unwrap();
    lab.write("layer/namespace", lab.read("other/namespace"));
    lab.run("narfs run --offline --overlay layer -- touch /nix/store/a").fails(1, &["layer"]);
    assert!(!lab.exists("other/upper/a"));
}
