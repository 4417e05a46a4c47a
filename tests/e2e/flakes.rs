//! These tests cover flakes over the corpus, and compare their shells with those of `nix develop`.

use crate::support::*;
use crate::versions::write_package_index;

/// Prints what a shell has, and what its hook has seen and done.
const PROBE: &str = r#"echo "$out $LDFLAGS $SEEN $ANSWER"; test -d "$NIX_BUILD_TOP" -a "$TMPDIR" = "$NIX_BUILD_TOP" && local-tool; jq -n 6*7"#;

/// Writes the flake, and returns the flags for its sources.
fn set_up(lab: &Lab) -> Option<String> {
    let corpus = Corpus::find()?;
    let [bash, jq, coreutils] = ["bash", "jq", "coreutils"].map(|name| corpus.path(name));
    lab.mkdir("project");
    lab.write("project/setup", r#"[ ! -e "$NIX_ATTRS_SH_FILE" ] || { . "$NIX_ATTRS_SH_FILE"; out=${outputs[out]}; export out; }
        greet() { echo "hello $1"; }; list=(a "b 'c'"); declare -A map=([k]='$(v)'); plain="x y"
        export PATH=$tool/bin:$jq/bin:$bash/bin LDFLAGS="-rpath $out/lib" LIBRARY=$coreutils/bin"#);
    lab.write("project/flake.nix", format!(r#"{{ outputs = {{ self }}: let
        system = "{}-linux";
        path = it: builtins.appendContext it {{ ${{it}} = {{ path = true; }}; }};
        base = rec {{ inherit system; bash = path "{bash}"; jq = path "{jq}"; coreutils = path "{coreutils}"; builder = "${{bash}}/bin/bash"; }};
        tool = derivation (base // {{ name = "local-tool"; args = [ "-c" ''
            export PATH=$coreutils/bin; mkdir -p $out/bin
            printf '#!%s\necho built here\n' $builder >$out/bin/local-tool; chmod +x $out/bin/local-tool; exit'' ]; }});
        shell = more: derivation (base // {{
            name = "shell"; outputs = [ "out" ]; inherit tool; ANSWER = "42"; PROMPT_COMMAND = ":";
            stdenv = builtins.path {{ path = ./.; name = "stdenv"; filter = p: _: baseNameOf p == "setup"; }};
            shellHook = ''export SEEN="$(greet "''${{list[1]}}") ''${{map[k]}} $plain"; alias hi="greet alias"'';
        }} // more);
    in {{
        devShells.${{system}} = {{ default = shell {{}}; structured = shell {{ __structuredAttrs = true; }}; }};
        packages.${{system}}.tool = tool;
    }}; }}"#, std::env::consts::ARCH));
    lab.sh("cd project; git init -q; git add .").ok();
    lab.write("probe", PROBE);
    Some(corpus.flags())
}

/// Runs a script in the project. The only Nix on PATH is the one in `nix_bin`.
fn in_project(lab: &Lab, nix_bin: &str, script: &str) -> Outcome {
    let tmp = lab.mkdir("tmp");
    lab.sh(&format!("export TMPDIR={tmp} PATH={nix_bin}:$PATH; cd project; {script}"))
}

with_each_nix!(a_shell_is_that_of_nix_develop_and_is_evaluated_once);
fn a_shell_is_that_of_nix_develop_and_is_evaluated_once(nix: Nix) {
    let (lab, recent) = (need!(Lab::as_root()), need!(Nix::any()));
    let mut flags = need!(set_up(&lab));
    let is_too_old = nix.sh(&lab, "nix --version").ok().contains(" 2.8");
    if is_too_old {
        // Then narfs takes the package `nix`.
        let store = recent.store(&lab);
        let program = Tree::program(format!("#!/bin/sh\nexec {}/nix \"$@\"\n", recent.bin));
        store.add_referring("nix-2.26", &Tree::dir([("bin", Tree::dir([("nix", program)]))]), &[]);
        write_package_index(&lab, "index", &[("nix", "out", "nix-2.26", &["nix"])]);
        flags += &format!(
            " --store {}?trusted=true --package-index ../index",
            BinaryCache::of(&lab, &store, "none")
        );
    }
    let reference = if is_too_old { &recent } else { &nix };
    // With a registry, Nix would look for the bash of nixpkgs on the network.
    let develop = format!(
        "narfs run {flags} --overlay ../layer -- {}/nix --extra-experimental-features 'nix-command flakes' --option flake-registry '' develop",
        reference.bin
    );
    let attributes = r#"bash -c 'jq -r .ANSWER "$NIX_ATTRS_JSON_FILE"; echo $out'"#;
    for (shell, command, part) in [
        (".#", "bash ../probe", "/project/outputs/out/lib hello b 'c' $(v) x y 42\nbuilt here"),
        (".#structured", attributes, "42\n"),
    ] {
        let expected = in_project(
            &lab,
            &nix.bin,
            &format!("{develop} {} --command {command}", shell.trim_end_matches('#')),
        )
        .ok();
        assert_mentions(&expected, &[part]);
        for is_first in [true, false] {
            let outcome =
                in_project(&lab, &nix.bin, &format!("narfs shell {flags} {shell} -- {command}"));
            assert_eq!(
                (outcome.ok(), outcome.stderr.contains("evaluating")),
                (expected.clone(), is_first)
            );
        }
    }
}

#[test]
fn a_flake_is_evaluated_again_only_when_a_tracked_file_changes() {
    let (lab, nix) = (need!(Lab::as_root()), need!(Nix::any()));
    let flags = need!(set_up(&lab));
    for (change, answer, is_evaluated) in [
        (":", "42", true),
        ("touch setup untracked", "42", false),
        ("sed -i s/42/43/ flake.nix", "43", true),
    ] {
        let outcome = in_project(
            &lab,
            &nix.bin,
            &format!("{change}; narfs run {flags} --flake . -- bash -c 'echo $ANSWER'"),
        );
        assert_eq!(
            (outcome.ok().trim(), outcome.stderr.contains("evaluating")),
            (answer, is_evaluated)
        );
    }
    assert_eq!(in_project(&lab, &nix.bin, &format!("narfs x {flags} .#tool")).ok(), "built here\n");
    in_project(&lab, &nix.bin, &format!("narfs shell {flags} .#nothing"))
        .fails(1, &["nothing", "Nix has not"]);

    let script = format!("eval \"$(narfs env {flags} .#)\"; local-tool; echo $SEEN $TMPDIR");
    assert_eq!(
        in_project(&lab, &nix.bin, &script).ok(),
        format!("built here\nhello b 'c' $(v) x y {}\n", lab.path("tmp"))
    );
    lab.write("typed", "hi; greet \"${list[1]}\"; exit\n");
    let typing =
        format!("SHELL=/bin/bash script -qec 'narfs shell {flags} .#' /dev/null <../typed");
    assert_mentions(&in_project(&lab, &nix.bin, &typing).ok(), &["hello alias", "hello b 'c'"]);
}

#[test]
fn after_one_publish_a_locked_shell_needs_no_nix() {
    let (lab, nix, corpus) = (need!(Lab::as_root()), need!(Nix::any()), need!(Corpus::find()));
    let (flags, key, team) =
        (need!(set_up(&lab)), Key::new(&lab, &nix, "team-1"), BinaryCache::at(&lab, "team"));
    let locked = in_project(&lab, &nix.bin, &format!("narfs lock {flags} --flake ."));
    let path = locked.stderr.split([' ', '`']).find(|word| word.ends_with("-env")).unwrap();
    lab.run(&format!("narfs publish {flags} --to {team} --secret-key {} {path}", key.secret_file))
        .ok();
    lab.sh("rm project/flake.nix").ok();

    let colleague = |script: &str| {
        in_project(
            &lab,
            "/nowhere",
            &script.replace("FLAGS", &format!("--store {team} {key} --cache-dir ../colleague")),
        )
    };
    for env in ["narfs.lock", path] {
        assert_mentions(
            &colleague(&format!("narfs run FLAGS --env {env} -- bash ../probe")).ok(),
            &["hello b", "built here\n42"],
        );
    }
    let unnamed = colleague("narfs shell FLAGS -- bash -c 'echo $SEEN$PROMPT_COMMAND$ANSWER'");
    assert_eq!(unnamed.ok(), "42\n");
    assert_mentions(&unnamed.stderr, &["leaving out the hook"]);
    colleague("narfs cache pin FLAGS --env narfs.lock").ok();
    assert!(lab.exists(&format!("colleague/pins/{}", corpus.path("coreutils").hash())));
}

#[test]
fn each_flake_of_a_repository_and_each_form_of_reference_has_its_own_result() {
    let (lab, nix) = (need!(Lab::as_root()), need!(Nix::any()));
    let flags = need!(set_up(&lab));
    let copy = "mkdir other; cp setup other; sed s/42/43/ flake.nix >other/flake.nix; git add .";
    in_project(&lab, &nix.bin, copy).ok();
    let untracked =
        "mkdir new; cp setup new; sed 's/\"42\"/import .\\/value/' flake.nix >new/flake.nix";
    for (before, reference, answer) in [
        (":", ".", "42"),
        ("cd other", ".", "43"),
        (":", "'.?submodules=1'", "42"),
        ("cd other", "'.?submodules=1'", "43"),
        (&format!("{untracked}; echo 1 >new/value; git add new/flake.nix"), "path:new", "1"),
        ("echo 2 >new/value", "path:new", "2"),
    ] {
        let script =
            format!("{before}; narfs run {flags} --flake {reference} -- bash -c 'echo $ANSWER'");
        assert_eq!(in_project(&lab, &nix.bin, &script).ok().trim(), answer, "{script}");
    }
}
