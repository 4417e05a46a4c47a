//! These tests cover `env`, direnv and `x`, for a user who sees no /nix/store.

use serde_json::json;

use crate::package_names::DATABASE;
use crate::support::*;

const NASTY: &str = "$(touch spliced) `touch spliced` '; touch spliced; \" \\' \\ (touch spliced) a[$(touch spliced)]\n!é";

/// Makes the packages `sed` and `show`. The latter prints the variable that its argument names.
fn set_up(lab: &Lab) -> Option<(User, Listed)> {
    let show = Tree::dir([(
        "bin",
        Tree::dir([("show", Tree::program("#!/bin/bash -p\nexec printenv \"$1\"\n"))]),
    )]);
    Listed::holding(lab, &[package_of("sed"), show]).map(|listed| (User::logged_in(lab), listed))
}

fn flox_lock(path: &StorePath, manifest: serde_json::Value) -> String {
    let system = format!("{}-linux", std::env::consts::ARCH);
    let package = json!({"install_id": "tool", "system": system, "outputs": {"out": path}});
    json!({"lockfile-version": 1, "manifest": manifest, "packages": [package]}).to_string()
}

with_each_backend!(outside_a_run_path_has_shims_that_never_fall_through);
fn outside_a_run_path_has_shims_that_never_fall_through(lab: Lab) {
    let (user, listed) = need!(set_up(&lab));
    user.sh(&format!("narfs env {listed} {} >variables", listed.paths[0])).ok();
    assert!(
        !lab.read("variables").lines().any(|it| it.contains(" PATH=") && it.contains("/nix/store"))
    );
    assert_eq!(listed.nars_sent(), 0);
    listed.refuse_nars();
    user.sh(". ./variables; sed --version").fails(126, &["cannot run sed", "400"]);
    listed.server.repair();
    assert_eq!(user.sh(". ./variables; cd /; sed -- --help; expr 1 + 1").ok(), "sed\n2\n");
    user.sh(&format!("narfs env {listed} {} >other", listed.paths[1])).ok();
    let odd = "f() { echo function; }; export -f f; env a.b-c=odd BASH_ENV=/etc/passwd show a.b-c; show BASH_FUNC_f%%";
    assert_mentions(&user.sh(&format!(". ./other; {odd}")).ok(), &["odd\n() {", "echo function"]);
    // An editor or cron has the folder, and none of the variables.
    assert_eq!(user.sh(". ./variables; env -i HOME=$HOME XDG_CACHE_HOME=$XDG_CACHE_HOME NARFS_CONFIG=/dev/null NIX_CONF_DIR=$NIX_CONF_DIR $NARFS_ENV/sed").ok(), "sed\n");
    lab.run("mv bin/narfs bin/gone").ok();
    user.sh(". ./variables; env sed --version").fails(127, &["narfs"]);
}

with_each_backend!(no_path_is_printed_unless_every_command_is_known);
fn no_path_is_printed_unless_every_command_is_known(lab: Lab) {
    let (user, listed) = need!(set_up(&lab));
    let env = format!("narfs env {listed} --listings off --env narfs.lock");
    listed.refuse_nars();
    lab.write("narfs.lock", lock_of(&listed.paths[..1], &[]));
    let outcome = user.sh(&env);
    outcome.fails(1, &["cannot tell which commands", "400"]);
    assert_eq!(outcome.stdout, "false\n");
    user.sh(&format!("eval \"$({env})\"; echo went on")).fails(1, &[]);

    let requests = listed.server.requests(|_| true).len();
    lab.write("narfs.lock", lock_of(&listed.paths[..1], &["sed"]));
    assert_mentions(&user.sh(&format!("eval \"$({env})\"; command -v sed")).ok(), &["stand-ins"]);
    assert_eq!(listed.server.requests(|_| true).len(), requests);

    lab.sh("mkdir noexec; mount -t tmpfs -o noexec,mode=777 tmpfs noexec").ok();
    let env = format!("{env} --cache-dir noexec/cache");
    user.sh(&format!("XDG_RUNTIME_DIR= {env}")).fails(1, &["forbids running programs"]);
    assert_mentions(
        &user.sh(&format!("eval \"$({env})\"; command -v sed")).ok(),
        &["runtime/narfs"],
    );
}

#[test]
fn where_the_store_is_in_sight_path_has_the_packages() {
    let lab = need!(Lab::as_root());
    let (user, listed) = need!(set_up(&lab));
    let path = &listed.paths[0];
    lab.write("job", format!("eval \"$(narfs env {listed} {path})\"; before=$PATH; eval \"$(narfs env {listed} {path})\"; [ $PATH = $before ]; sed; echo $?; command -v sed"));
    assert_eq!(
        user.sh(&format!("narfs run {listed} -- sh -e job")).ok(),
        format!("sed\n0\n{path}/bin/sed\n")
    );

    let host = need!(with_nix_at(&lab, "host/nix"));
    lab.sh("mkdir -p host/nix/store; chown 65534 host/nix/store").ok();
    lab.write("own", format!("narfs mount /nix/store {listed} --daemon; . ./job; narfs unmount /nix/store --lazy; hash -r; sed --version"));
    let outcome = lab.sh(&format!("{host} env NARFS_CACHE_DIR=of-root bash -e own"));
    outcome.fails(126, &["cannot run sed", "no narfs is mounted"]);
    assert_eq!(outcome.stdout, format!("sed\n0\n{path}/bin/sed\n"));
}

with_each_backend!(each_shell_reads_back_exactly_what_a_variable_holds);
fn each_shell_reads_back_exactly_what_a_variable_holds(lab: Lab) {
    let (user, listed) = need!(set_up(&lab));
    let vars = json!({"NASTY": NASTY, "RANDOM": NASTY, "SECONDS": NASTY, "a;touch spliced": "x", "SSL_CERT_FILE": format!("{}/roots", listed.paths[1])});
    let vars = vars
        .as_object()
        .unwrap()
        .iter()
        .map(|(name, value)| (name.clone(), json!({"type": "exported", "value": value})));
    lab.write("shell.json", json!({"variables": serde_json::Map::from_iter(vars)}).to_string());
    let env = format!("narfs env {listed} {} --env shell.json", listed.paths[1]);
    let printed = user.sh(&format!("{env} --shell json")).json();
    assert_eq!((&printed["NASTY"], &printed["SSL_CERT_FILE"]), (&NASTY.into(), &json!(null)));
    let posix = format!("eval \"$({env})\"");
    for (shell, load) in [
        ("bash", &posix),
        ("sh", &posix),
        ("zsh", &posix),
        ("fish", &format!("{env} --shell fish | source")),
    ] {
        lab.write("job", format!("{load}\nprintenv NASTY\nshow NASTY\nenv NASTY=mine show NASTY\nenv -u NARFS_ENV NASTY=mine show NASTY\nenv SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt show SSL_CERT_FILE"));
        let outcome = user.sh(&format!("{} job", need!(program(shell))));
        assert_eq!(
            outcome.ok(),
            format!("{NASTY}\n{NASTY}\nmine\n{NASTY}\n{}/roots\n", listed.paths[1]),
            "{shell}"
        );
        assert_mentions(&outcome.stderr, &["leaving out the variable \"RANDOM\""]);
    }
    assert!(!lab.exists("spliced"));
}

with_each_backend!(the_hooks_of_all_named_files_run_once_and_their_effect_stays);
fn the_hooks_of_all_named_files_run_once_and_their_effect_stays(lab: Lab) {
    let (user, listed) = need!(set_up(&lab));
    let hook = |code: &str| json!({"hook": {"on-activate": code}});
    let venv = format!(
        "mkdir -p venv; ln -sf {}/bin/show venv/linked; PATH=$PWD/venv:$PATH",
        listed.paths[1]
    );
    lab.write(
        "first",
        flox_lock(&listed.paths[0], hook("echo ran >>count; echo noise; export ONE=$(sed)")),
    );
    lab.write("second", flox_lock(&listed.paths[1], hook(&format!("export TWO=$ONE-2; {venv}"))));
    let files = format!("{listed} --env first --env second");
    let script = format!("eval \"$(narfs env {files})\"; echo $TWO; sed; linked TWO; cat count");
    assert_eq!(user.sh(&script).ok(), "sed-2\nsed\nsed-2\nran\n");
    assert_eq!(user.sh(&format!("narfs run {files} -- show TWO")).ok(), "sed-2\n");
    lab.write("first", flox_lock(&listed.paths[0], hook("exit")));
    user.sh(&format!("narfs env {files}")).fails(1, &["hook"]);
}

with_each_backend!(
    with_no_packages_the_nearest_lock_is_used_and_is_never_read_as_a_file_with_a_hook
);
fn with_no_packages_the_nearest_lock_is_used_and_is_never_read_as_a_file_with_a_hook(lab: Lab) {
    let (user, listed) = need!(set_up(&lab));
    lab.mkdir("project/deep/down");
    let [env, shell] =
        ["env", "shell"].map(|it| format!("cd project/deep/down; narfs {it} {listed}"));
    user.sh(&env).fails(2, &["no narfs.lock"]);
    let file = lab.write("project/narfs.lock", lock_of(&listed.paths, &[]));
    for (script, expected) in [
        (format!("{shell} <<<sed"), "sed\n"),
        (format!("{shell} -- sed -n"), "sed\n"),
        (format!("eval \"$({env})\"; sed"), "sed\n"),
    ] {
        let outcome = user.sh(&script);
        assert_eq!(
            (outcome.ok().as_str(), outcome.stderr),
            (expected, format!("narfs: using {file}\n"))
        );
    }
    lab.write(
        &file,
        flox_lock(
            &listed.paths[0],
            json!({"hook": {"on-activate": format!("touch {}", lab.path("ran"))}}),
        ),
    );
    [&env, &shell].into_iter().for_each(|it| user.sh(it).fails(1, &[&file, "no narfs lock file"]));
    assert!(!lab.exists("ran"));
    lab.run(&format!("chown 12345 {file}")).ok();
    user.sh(&env).fails(1, &["another user", "--env"]);
}

with_each_backend!(direnv_loads_a_lock_and_reloads_when_it_or_the_cache_folder_changes);
fn direnv_loads_a_lock_and_reloads_when_it_or_the_cache_folder_changes(lab: Lab) {
    let (user, listed) = need!(set_up(&lab));
    need!(program("direnv"));
    lab.write("one", lock_of(&listed.paths[..1], &[]));
    lab.write("other", lock_of(&listed.paths[1..], &[]));
    // direnv tells a change by the second of a file's time.
    let script = format!(
        r#"mkdir -p ~/.config/direnv/lib project; narfs env --print-direnvrc >~/.config/direnv/lib/narfs.sh
           prompt() {{ eval "$(direnv export bash)"; hash -r; }}
           change() {{ cp ../$1 narfs.lock; touch -d "$2 days ago" narfs.lock; prompt; }}
           cd project; echo 'use narfs {listed}' >.envrc; direnv allow
           change one 3; sed; command -v show || echo none
           rm -r ../xdg; prompt; sed
           change job 2 2>../failure; change other 1; show HOME
           cd ..; prompt; command -v show || echo none"#
    );
    lab.write("job", "{");
    assert_eq!(user.sh(&script).ok(), format!("sed\nnone\nsed\n{}\nnone\n", lab.path("home")));
    assert_mentions(&lab.read("failure"), &["cut short", "not on PATH"]);
}

#[test]
fn a_new_tmux_window_that_has_a_runs_path_and_not_its_mount_gets_the_packages_tool() {
    let lab = need!(Lab::as_root());
    let (user, listed) = need!(set_up(&lab));
    let tmux = format!("{} -S socket -f /dev/null", need!(program("tmux")));
    let window = format!("{tmux} new-window -c $PWD 'sed >new; mv new shown'");
    lab.write("job", window);
    user.sh(&format!(
        "export SHELL=/bin/sh; {tmux} new-session -d; narfs run {listed} --path {} -- sh job",
        listed.paths[0]
    ))
    .ok();
    wait_until("the window has run", || lab.exists("shown"));
    assert_eq!(lab.read("shown"), "sed\n");
}

with_each_backend!(
    x_runs_a_packages_command_with_all_later_arguments_and_from_a_scripts_first_line
);
fn x_runs_a_packages_command_with_all_later_arguments_and_from_a_scripts_first_line(lab: Lab) {
    let store = need!(NixStore::any(&lab));
    let echo = |name| {
        Tree::dir([(
            "bin",
            Tree::dir([(name, Tree::program("#!/bin/sh\necho \"${0##*/} $*\"\n"))]),
        )])
    };
    let paths = [("ripgrep-14.1.0", "rg"), ("jq-1.7.1-bin", "jq"), ("gnused-4.9", "other")]
        .map(|(name, it)| store.add(name, &echo(it)));
    let key = Key::new(&lab, &store.nix, "upstream-1");
    let (listed, user) = (Listed::of(&lab, store, key, paths.into()), User::logged_in(&lab));
    lab.run(&format!("cp {DATABASE} index")).ok();
    let settings = format!(
        "export NARFS_STORE={} NARFS_NO_CHECK_SIGS=1 NARFS_PACKAGE_INDEX=index",
        listed.server
    );
    let sh = |script: &str| user.sh(&format!("{settings}; {script}"));
    assert_eq!(
        sh("narfs x --linger 1m ripgrep --help -v -- a; narfs x jq -- -p b").ok(),
        "rg --help -v -- a\njq -- -p b\n"
    );
    lab.write("script", "#!/usr/bin/env -S narfs x jq -f\n");
    lab.run("chmod +x script").ok();
    assert_eq!(sh("./script c").ok(), "jq -f ./script c\n");
    sh("narfs x gnused --version").fails(126, &["cannot run sed"]);
    sh("narfs x coreutils").fails(1, &["narfs run -p coreutils -- COMMAND"]);

    assert_eq!(
        sh("narfs shell jq -- jq d; narfs shell -- jq <<<jq; narfs run -p jq jq -- e").ok(),
        "jq d\njq \njq -- e\n"
    );
    sh("narfs run -p jq ripgrep -- rg").fails(2, &["narfs run -p jq -p ripgrep -- rg"]);
    sh("narfs run -p jq ripgrep -- ./job").fails(127, &["-p jq -p ripgrep"]);
}
