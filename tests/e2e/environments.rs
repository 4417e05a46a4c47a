//! These tests cover `--env` and `--pure`.

use serde_json::json;

use crate::support::*;

with_each_backend!(a_flox_lock_gives_its_packages_and_variables_and_runs_its_hook);
fn a_flox_lock_gives_its_packages_and_variables_and_runs_its_hook(lab: Lab) {
    let (listed, user) = (need!(Listed::tools(&lab, 1)), User::of(&lab));
    let nasty = "$(touch spliced) `touch spliced` '; touch spliced; \"";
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
