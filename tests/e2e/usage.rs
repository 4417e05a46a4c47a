//! These tests check what narfs says about mistakes on the command line.

use crate::support::*;

#[test]
fn a_wrong_flag_or_value_exits_2_and_says_what_is_expected() {
    let lab = Lab::new();
    lab.mkdir("mnt");
    lab.write("key.pub", "");
    for (line, parts) in [
        ("", &["Usage"][..]),
        ("mount", &["MOUNTPOINT"]),
        ("muont mnt", &["mount"]),
        ("mount mnt --stor daemon", &["--store"]),
        ("mount mnt --store daemon --cache-size lots", &["--cache-size", "lots"]),
        ("mount mnt --store daemon --timeout soon", &["--timeout", "soon"]),
        ("mount mnt --store daemon --trusted-public-key abc", &["NAME:KEY"]),
        ("mount mnt --store daemon --trusted-public-key key.pub", &["not its name"]),
        ("mount mnt --store daemon --metrics 9644", &["HOST:PORT"]),
        ("prefetch hello --store daemon", &["hello", "/nix/store/"]),
    ] {
        let outcome = lab.run(&format!("narfs {line}"));
        outcome.fails(2, parts);
        assert_eq!(outcome.stdout, "", "{line}");
    }
}

#[test]
fn a_wrong_store_url_is_refused_with_what_would_work() {
    let lab = Lab::new();
    lab.mkdir("mnt");
    for (url, parts) in [
        ("gopher://127.0.0.1", &["gopher", "unix", "ssh-ng"][..]),
        ("ssh://127.0.0.1", &["ssh-ng"]),
        ("ssh-ng://", &["host"]),
        ("ssh-ng://-oOption", &["`-`"]),
        ("ssh-ng://localhost?trusted=perhaps", &["trusted", "true"]),
        ("/some/daemon.socket", &["unix://"]),
    ] {
        let outcome = lab.run(&format!("narfs mount mnt --store {url}"));
        assert!(matches!(outcome.status.code(), Some(1 | 2)), "{outcome:?}");
        assert_mentions(&outcome.stderr, parts);
    }
}

#[test]
fn a_wrong_mount_point_is_named() {
    let lab = Lab::new();
    lab.write("a-file", "");
    lab.mkdir("plain");
    lab.run("narfs mount missing/mnt --store daemon").fails(1, &["missing/mnt", "mkdir"]);
    lab.run("narfs mount a-file --store daemon").fails(1, &["a-file", "not a"]);
    lab.run("narfs status plain").fails(1, &["plain", "mount"]);
    lab.run("narfs unmount plain").fails(1, &["plain", "mount"]);
}

#[test]
fn a_missing_dev_fuse_comes_with_the_remedy() {
    let lab = need!(Lab::as_root());
    let script = "mkdir mnt; mount -t tmpfs tmpfs /dev; mknod /dev/null c 1 3
                  narfs mount mnt --store daemon";
    let outcome = lab.finish(lab.command("unshare --mount sh -ec").arg(script));
    outcome.fails(1, &["/dev/fuse", "modprobe"]);
}

#[test]
fn sizes_are_read_as_people_write_them() {
    let lab = Lab::new();
    for (size, bytes) in
        [("4096000", 4_096_000), ("10G", 10 << 30), ("10 GiB", 10 << 30), ("10gb", 10_000_000_000)]
    {
        let mount = lab.mount_with("--store daemon --cache-size", |narfs| _ = narfs.arg(size));
        assert_eq!(mount.count("cache_limit"), bytes, "{size}");
    }
}

#[test]
fn every_command_has_a_man_page_and_completions() {
    let lab = Lab::new();
    lab.run("narfs generate out").ok();
    let files = lab.sh("find out -type f -size +0").ok();
    assert_mentions(
        &files,
        &["narfs.1", "narfs-mount.1", "narfs-run.1", "narfs-publish.1", "bash", "fish", "_narfs"],
    );
    let script = "source $(find out -path '*bash*' -type f); COMP_WORDS=(narfs mount --cache-s)
                  COMP_CWORD=2; _narfs narfs --cache-s mount; echo $COMPREPLY";
    assert_eq!(lab.finish(lab.command("bash -c").arg(script)).ok(), "--cache-size\n");
}

#[test]
fn a_mount_refuses_a_pipe_as_a_file_that_it_must_read_again_and_other_commands_take_it() {
    let lab = Lab::new();
    lab.mkdir("mnt");
    for flag in ["--config <(echo)", "--profile <(echo narfs-profile 1)", "--record /dev/stdout"] {
        for command in ["mount mnt", "mount mnt --daemon", "run"] {
            let last = if command == "run" { "true" } else { "" };
            let line = format!("narfs {command} --store memory:// {flag} {last}");
            lab.sh(&line).fails(2, &["/dev/", "pipe", "ordinary file"]);
        }
    }
    let shown = lab.sh("narfs config show --config <(echo 'timeout = 7')").ok();
    assert_mentions(&shown, &["timeout = 7s"]);
}

#[test]
fn a_bad_store_is_wrong_usage_for_every_command() {
    let lab = Lab::new();
    for store in ["nonsense", "gopher://host", "http://", "file:///x?priority=high", "s3://"] {
        for command in ["config check", "doctor", "cache info", "mount .", "run"] {
            let tail = if command == "run" { "true" } else { "" };
            lab.run(&format!("narfs {command} --store {store} {tail}")).fails(2, &["--store"]);
        }
    }
}

#[test]
fn cache_info_creates_nothing_and_completions_hide_the_packagers_command() {
    let lab = Lab::new();
    assert_mentions(&lab.run("narfs cache info").ok(), &["paths:  0"]);
    lab.run(&format!("narfs cache info --cache-dir {}", lab.mkdir("empty"))).ok();
    assert!(!lab.exists("xdg") && lab.list("empty").is_empty());
    lab.run("narfs generate out").ok();
    let completions = lab.sh("cat out/completions/*").ok();
    assert!(completions.contains("prefetch") && !completions.contains("packagers"));
    assert!(!completions.contains("narfs,generate)") && completions.contains("narfs,key)"));
}

#[test]
fn each_commands_help_starts_with_what_the_list_of_commands_says_of_it() {
    let lab = Lab::new();
    let words = |text: &str| Vec::from_iter(text.split_whitespace()).join(" ");
    let list = lab.run("narfs --help").ok();
    let names = list.split_once("Options:").unwrap().0.lines();
    let names = names.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in names.filter(|name| !["", "help"].contains(name)) {
        let help = lab.run(&format!("narfs {name} -h")).ok();
        assert_mentions(
            &words(&list),
            &[&format!("{name} {}", words(help.split("\n\n").next().unwrap()))],
        );
    }
}
