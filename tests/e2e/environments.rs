//! These tests cover `--env` and `--pure`.

use serde_json::json;

use crate::support::*;
use crate::versions::Nixpkgs;

with_each_backend!(a_flox_lock_gives_its_packages_and_variables_and_runs_its_hook);
fn a_flox_lock_gives_its_packages_and_variables_and_runs_its_hook(lab: Lab) {
    let (listed, user) = (need!(Listed::tools(&lab, 1)), User::of(&lab));
    let nasty = "'; touch spliced; \"; touch spliced; \\";
    let system = format!("{}-linux", std::env::consts::ARCH);
    let lock = json!({
        "lockfile-version": 1,
        "manifest": {"vars": {"NASTY": nasty}, "hook": {"on-activate": "echo hook; export TOOL=$(tool0); shift"}},
        "packages": [
            {"install_id": "tool", "system": system, "outputs": {"out": listed.paths[0]}},
            {"install_id": "xcode", "system": "aarch64-darwin", "outputs": {"out": path_named("x")}},
        ],
    });
    lab.write("manifest.lock", format!("\u{feff}{lock:#}").replace('\n', "\r\n"));
    let outcome =
        user.sh(&format!("narfs run {listed} --env manifest.lock -- printenv TOOL NASTY"));
    assert_eq!(outcome.ok(), format!("tool0\n{nasty}\n"));
    assert_mentions(&outcome.stderr, &["hook", "leaving out xcode", &system]);
    assert!(!lab.exists("spliced"));
    assert_eq!(user.sh(&format!("narfs run {listed} -- sh -c 'echo ${{TOOL:-no}}'")).ok(), "no\n");
    lab.write("cut", &lock.to_string()[..50]);
    user.sh(&format!("narfs run {listed} --env cut -- true")).fails(1, &["--env cut", "cut short"]);
}

with_each_backend!(what_real_nix_prints_for_a_shell_a_build_and_a_profile_is_an_environment);
fn what_real_nix_prints_for_a_shell_a_build_and_a_profile_is_an_environment(lab: Lab) {
    let (corpus, nix) = (need!(Corpus::find()), need!(Nix::any()));
    let (bash, jq) = (corpus.path("bash"), corpus.path("jq"));
    lab.write("setup", "greet() { echo \"hello $1\"; }; export PATH=$tools/bin");
    lab.write(
        "shell.nix",
        format!(
            r#"derivation {{ name = "shell"; system = builtins.currentSystem; outputs = [ "out" ];
                 builder = "${{builtins.storePath {bash}}}/bin/bash"; tools = builtins.storePath {jq};
                 stdenv = builtins.path {{ path = ./.; name = "stdenv"; filter = p: _: baseNameOf p == "setup"; }};
                 ANSWER = "42"; shellHook = "greet $ANSWER"; }}"#
        ),
    );
    let run = format!("narfs run {} --backend fuse --overlay layer", corpus.flags());
    let nix = format!("{run} -- {}/nix --extra-experimental-features nix-command", nix.bin);
    lab.sh(&format!(
        "{nix} print-dev-env --json -f shell.nix > shell.json
         {nix} build --json --no-link {jq} > build.json
         {nix} profile install --profile profile {jq}
         {run} -- cat profile/manifest.json > manifest.json"
    ))
    .ok();
    let with = |file| format!("narfs run {} --pure --env {file} --", corpus.flags());
    let shown = lab.run(&format!("{} jq -nr env.ANSWER,env.HOME", with("shell.json"))).ok();
    assert_eq!(shown, format!("hello 42\n42\n{}\n", lab.path("home")));
    for file in ["build.json", "manifest.json"] {
        assert_eq!(lab.run(&format!("{} jq -n env.NIX_CONFIG", with(file))).ok(), "null\n");
        lab.run(&format!("{} ls", with(file))).fails(127, &["ls"]);
    }
}

fn system() -> String {
    format!("{}-linux", std::env::consts::ARCH)
}

with_each_backend!(a_flox_lock_is_applied_by_floxs_rules);
fn a_flox_lock_is_applied_by_floxs_rules(lab: Lab) {
    let nixpkgs = need!(Nixpkgs::new(&lab));
    let package = |id: &str, outputs: &[(&str, &str)]| {
        let outputs = serde_json::Map::from_iter(
            outputs.iter().map(|(output, name)| ((*output).into(), json!(path_named(name)))),
        );
        json!({"install_id": id, "system": system(), "outputs": outputs, "outputs_to_install": ["out"]})
    };
    let hook = r#"test -e "$FLOX_ENV/include/zlib.h" && "$FLOX_ENV/bin/named" >"$FLOX_ENV_CACHE/seen"; return; exit 9"#;
    let mut lock = json!({
        "lockfile-version": 1,
        "manifest": {"version": 1, "vars": {"A": "$Z/a", "Z": "${FLOX_ENV_PROJECT}/$GIVEN"}, "hook": {"on-activate": hook}},
        "packages": [
            package("bind", &[("out", "bind-9.18"), ("dnsutils", "bind-9.18-dnsutils"), ("debug", "no-debug"), ("doc", "no-doc")]),
            package("zlib", &[("out", "zlib-1.3"), ("dev", "zlib-1.3-dev")]),
        ],
    });
    let (project, file) =
        (lab.path("project"), format!("{}/manifest.lock", lab.mkdir("project/.flox/env")));
    let run = format!(
        "GIVEN=given narfs run {nixpkgs} --env {file} -- sh -c 'dig; printenv A CPATH; cat project/.flox/cache/seen'"
    );
    let expected = format!(
        "bind-9.18-dnsutils\n{project}/given/a\n{}/include\nbind-9.18\n",
        path_named("zlib-1.3-dev")
    );
    lab.write(&file, lock.to_string());
    assert_eq!(lab.sh(&run).ok(), expected);
    lab.sh(&format!("rm {}/packages/completion-*", lab.cache_dir())).ok();
    lab.sh(&format!("NARFS_OFFLINE=1 {run}")).fails(1, &["cannot look into"]);
    lab.write("plain.lock", lock.to_string().replace("FLOX_ENV/", "NOTHING/"));
    lab.run(&format!("narfs run {nixpkgs} --offline --env plain.lock -- dig"))
        .fails(0, &["leaving out no-doc"]);
    lock["manifest"]["version"].take();
    lock["manifest"]["install"] = json!({"bind": {"outputs": "all"}, "zlib": {"outputs": ["dev"]}});
    lab.write(&file, lock.to_string());
    assert_eq!(lab.sh(&run).ok(), expected);
}

#[test]
fn devbox_json_is_applied_and_its_hook_runs_only_if_it_is_named() {
    let lab = Lab::new();
    let (nixpkgs, project) = (need!(Nixpkgs::new(&lab)), lab.mkdir("project"));
    let package = |outputs: &[(&str, &str)]| {
        let outputs = outputs.iter().map(|(output, name)| json!({"name": output, "path": path_named(name), "default": *output == "out"}));
        json!({"systems": {system(): {"outputs": Vec::from_iter(outputs)}}})
    };
    lab.write("project/devbox.lock", json!({"lockfile_version": "1", "packages": {
        "a@20": package(&[("out", "nodejs-20.9.0")]), "z@22": package(&[("out", "nodejs-22.1.0")]),
        "bind@9": package(&[("out", "bind-9.18"), ("dnsutils", "bind-9.18-dnsutils")]), "mac@1": package(&[("out", "absent")]),
        "jq": {"source": "nixpkg", "resolved": "github:NixOS/nixpkgs/0#jq", "version": "1.6"},
    }}).to_string());
    lab.write("project/devbox.json", r#"{ // The order counts.
        "packages": {"z": "22", "a": "20", "jq": "", "bind": {"version": "9", "outputs": ["dnsutils"]},
                     "mac": {"version": "1", "platforms": ["aarch64-darwin"]},},
        "include": null, "env": {"BASH_ENV": "/dev/null", "PATH": "$PWD/first:$PATH:$PWD/last", "DATA": "${PWD}/$(touch spliced)"},
        "shell": {"init_hook": ["export HOOKED=$PWD", "test -e $DEVBOX_PACKAGES_DIR/bin/dig || exit", "return"]},
    }"#);
    lab.write(
        "job",
        r#"node; dig; jq; echo "${PATH%%:*} ${PATH##*:} $DATA"; ls job; echo "$HOOKED""#,
    );
    let common = format!(
        "nodejs-22.1.0\nbind-9.18-dnsutils\njq-1.6-bin\n{project}/first {project}/last {project}/$(touch spliced)\njob\n"
    );
    let run = |file: &str| lab.run(&format!("narfs run {nixpkgs} --env project/{file} -- sh job"));
    assert_eq!(run("devbox.json").ok(), format!("{common}{project}\n"));
    let by_lock = run("devbox.lock");
    assert_eq!(by_lock.ok(), format!("{common}\n"));
    assert_mentions(
        &by_lock.stderr,
        &["leaving out init_hook", "leaving out the variable BASH_ENV", "name devbox.json"],
    );
    assert!(!lab.exists("spliced") && !lab.exists("project/spliced"));
}

with_each_backend!(a_package_that_no_source_has_can_be_left_out_and_its_commands_then_fail);
fn a_package_that_no_source_has_can_be_left_out_and_its_commands_then_fail(lab: Lab) {
    let listed = need!(Listed::tools(&lab, 1));
    lab.write("lock", lock_of(&[path_named("uname-1.0"), listed.paths[0].clone()], &["id"]));
    let run = |words: &str| lab.sh(&format!("narfs run {listed} --env lock {words}"));
    run("-- tool0").fails(1, &["uname-1.0", "--without uname"]);
    assert_eq!(run("--without uname -- tool0").ok(), "tool0\n");
    for command in ["uname", "sh -c id"] {
        run(&format!("--without uname -- {command}")).fails(126, &["--without"]);
    }
    let by_shims =
        format!("eval \"$(narfs env {listed} --env lock --without uname)\"; tool0 && uname");
    lab.sh(&by_shims).fails(126, &["--without"]);
    run("-p uname --without uname -- uname").fails(126, &["--without"]);
    run("--without nothing -- tool0").fails(2, &["no such package"]);
}

#[test]
fn a_flox_lock_fetches_no_package_that_the_job_does_not_use() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 3));
    let outputs = json!({"out": listed.paths[0], "dev": listed.paths[1], "doc": path_named("absent"), "lib": listed.paths[2]});
    let package = json!({"install_id": "tool", "system": system(), "outputs": outputs, "outputs_to_install": ["out"]});
    lab.write(
        "lock",
        json!({"lockfile-version": 1, "manifest": {"version": 1}, "packages": [package]})
            .to_string(),
    );
    let mount = lab.mount(&format!("{listed} --prefetch off --cache-dir of-mount"));
    for (flags, downloads) in
        [(format!("{listed} --prefetch off"), 1), (format!("--mount {}", mount.dir), 2)]
    {
        assert_eq!(lab.run(&format!("narfs run {flags} --env lock -- tool0")).ok(), "tool0\n");
        assert_eq!(listed.nars_sent(), downloads);
    }
}
