//! Settings come from flags, variables, the TOML file and nix.conf, in that order.

use narfs_test_data::data;

use crate::support::*;

/// Returns the settings in force without the lab's own settings. It contacts no source.
#[track_caller]
fn show(lab: &Lab, variables: &str, flags: &str) -> Outcome {
    lab.sh(&format!(
        "env -u NIX_CONFIG -u NIX_USER_CONF_FILES {variables} narfs config show {flags}"
    ))
}

#[track_caller]
fn assert_line(text: &str, parts: &[&str]) {
    let has_all = |line: &str| parts.iter().all(|part| line.contains(part));
    assert!(text.lines().any(has_all), "no line with {parts:?} in:\n{text}");
}

/// Returns a text in each of the encodings in which editors and shells save it.
fn as_people_save_it(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    let wide = [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
    let narrow = [windows.clone(), text.trim_end().to_owned(), text.replace('\n', " \t\n\n")];
    narrow.map(String::into_bytes).into_iter().chain(wide).collect()
}

#[test]
fn with_nothing_configured_the_source_is_cache_nixos_org_with_its_key() {
    let shown = show(&Lab::new(), "", "").ok();
    assert_mentions(&shown, &["https://cache.nixos.org", "cache.nixos.org-1:6NCHdD59", "default"]);
}

#[test]
fn flags_override_variables_which_override_the_file_and_each_setting_says_where_it_is_from() {
    let lab = Lab::new();
    lab.write("nix-conf/nix.conf", "substituters = file:///from-nix\n");
    assert_line(&show(&lab, "", "").ok(), &["/from-nix", "nix.conf"]);
    let config = "[cache]\ndir = '/dir-of-file'\n[stores.root]\ntype = 'chain'\nstores = ['file:///from-file']\n";
    lab.write("home/.config/narfs/config.toml", config);
    let variables =
        "-u NARFS_CONFIG NARFS_CACHE_DIR=/dir-of-variable NARFS_STORE=file:///from-variable";
    for (variables, flags, winner, origin) in [
        ("-u NARFS_CONFIG", "", "file", "config.toml"),
        (variables, "", "variable", "NARFS_CACHE_DIR"),
        (variables, "--cache-dir /dir-of-flag --store file:///from-flag", "flag", "--cache-dir"),
    ] {
        let shown = show(&lab, variables, flags).ok();
        assert_line(&shown, &[&format!("/dir-of-{winner}"), origin]);
        for source in ["nix", "file", "variable", "flag"] {
            assert_eq!(shown.contains(&format!("/from-{source}")), source == winner, "{shown}");
        }
    }
}

#[test]
fn nix_conf_gives_the_substituters_that_nix_itself_finds() {
    let (lab, nix) = (Lab::new(), need!(Nix::any()));
    lab.write(
        "nix-conf/nix.conf",
        "substituters = file:///s/a # file:///s/b\ninclude sub/more\n!include missing\n",
    );
    lab.write(
        "nix-conf/sub/more",
        "unknown-name = 1\nextra-substituters = file:///s/c\tfile:///s/d#e\n",
    );
    lab.write("first", "extra-substituters = file:///s/first\n");
    lab.write("second", "binary-caches = file:///s/second\n");
    lab.write("home/.config/nix/nix.conf", "extra-substituters = file:///s/user\n");
    lab.write("dirs/nix/nix.conf", "extra-substituters = file:///s/dirs\n");
    let urls = |text: &str| {
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '/');
        let mut urls =
            Vec::from_iter(words.filter(|word| word.starts_with("///s/")).map(str::to_owned));
        urls.dedup();
        urls
    };
    for variables in [
        "",
        "XDG_CONFIG_DIRS=$PWD/dirs",
        "NIX_USER_CONF_FILES=$PWD/first:$PWD/second",
        "NIX_CONFIG='extra-substituters = file:///s/variable'",
    ] {
        let ask = "nix --extra-experimental-features nix-command config show substituters";
        let expected =
            nix.sh(&lab, &format!("env -u NIX_CONFIG -u NIX_USER_CONF_FILES {variables} {ask}"));
        assert!(urls(&expected.ok()).len() >= 2);
        assert_eq!(urls(&show(&lab, variables, "").ok()), urls(&expected.stdout), "{variables}");
    }
}

#[test]
fn the_sample_nix_confs_are_read_or_refused_as_by_nix() {
    let (lab, samples) = (Lab::new(), data!("nix-conf"));
    let read = |name| show(&lab, &format!("NIX_USER_CONF_FILES={:?}", samples.join(name)), "");
    for name in ["nix.conf", "nix-with-include.conf", "nix-with-bang-include.conf"] {
        read(name).ok();
    }
    assert_mentions(&read("nix-with-substituters.conf").ok(), &["https://example.com"]);
    read("other_nix.conf").fails(1, &["other_nix.conf", "7", "="]);
    for (text, cause) in [("include missing\n", "missing"), ("include nix.conf\n", "include")] {
        lab.write("nix-conf/nix.conf", text);
        show(&lab, "", "").fails(1, &["nix.conf", cause]);
    }
}

#[test]
fn nix_conf_alone_is_enough_to_mount() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    for (trust, expected) in [
        (String::new(), Err(Errno::IO)),
        (format!("extra-trusted-public-keys = {}", key.public), Ok("0".into())),
        ("require-sigs = false".into(), Ok("0".into())),
    ] {
        lab.write("nix-conf/nix.conf", format!("substituters = {cache}\n{trust}\n"));
        let mount = lab.mount_with("", |narfs| _ = narfs.env_remove("NIX_CONFIG"));
        assert_eq!(mount.read(&paths[0]), expected, "{trust}");
    }
}

#[test]
fn a_mistake_in_the_file_gives_the_file_the_key_and_the_valid_choices() {
    let lab = Lab::new();
    let memory = "[stores.spare]\ntype = 'memory'\n";
    let pair =
        |name, far| format!("[stores.{name}]\ntype = 'combined'\nnear = 'spare'\nfar = '{far}'\n");
    for (config, parts) in [
        (pair("root", "typo"), &["stores.root", "typo", "spare"][..]),
        (pair("root", "loop") + &pair("loop", "root"), &["cycle", "root", "loop"]),
        (pair("root", "root"), &["cycle", "root"]),
        (pair("root", "gopher://x"), &["stores.root", "gopher", "https"]),
        (pair("entry", "spare"), &["root", "default", "entry"]),
        ("[stores.root]\ntype = 'ftp'\n".into(), &["stores.root", "ftp", "combined", "s3"]),
        ("[stores.root]\ntype = 's3'\nbukket = 'b'\n".into(), &["stores.root", "bukket", "bucket"]),
        ("[stores.root]\nbucket = 'b'\n".into(), &["stores.root", "type"]),
        ("[cache]\nsise = '1G'\n".into(), &["sise", "size"]),
        ("[cache]\nsize = '1,5G'\n".into(), &["size", "1,5G"]),
        ("[cache\n".into(), &["my.toml:1"]),
    ] {
        lab.write("my.toml", config + memory);
        lab.run("narfs config check --config my.toml").fails(1, &[&["my.toml"], parts].concat());
    }
    lab.write("my.toml", pair("root", "spare") + memory);
    lab.run("narfs config check --config my.toml").ok();
    lab.run("narfs config check --config missing.toml").fails(1, &["missing.toml"]);
}

#[test]
fn files_as_people_save_them_give_the_same_settings() {
    let lab = Lab::new();
    for (file, text, expected) in [
        ("my.toml", "[cache]\ndir = '~/é'\nsize = '3 GiB'\n", lab.path("home/é")),
        ("nix-conf/nix.conf", "require-sigs = false\nsubstituters = file:///a\n", "///a".into()),
    ] {
        lab.write(file, text);
        let clean = show(&lab, "", "--config my.toml").ok();
        assert_mentions(&clean, &[&expected]);
        for saved in as_people_save_it(text) {
            lab.write(file, &saved);
            assert_eq!(show(&lab, "", "--config my.toml").ok(), clean, "{saved:?}");
        }
    }
    lab.write("my.toml", b"[cache]\ndir = '/\xe9'\n");
    show(&lab, "", "--config my.toml").fails(1, &["my.toml", "line 2", "UTF-8"]);
}

#[test]
fn a_secret_key_is_trusted_however_it_was_saved_and_is_never_shown() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let secret = lab.read(&key.secret_file);
    for saved in as_people_save_it(&format!("{secret}\n")) {
        lab.write("saved", saved);
        lab.run(&format!("narfs prefetch {} --store {cache} --secret-key saved", paths[0])).ok();
    }
    for flags in [
        "--secret-key saved",
        &format!("--trusted-public-key {secret}"),
        &format!("--secret-key {secret}"),
    ] {
        let Outcome { stdout, stderr, .. } = show(&lab, "", flags);
        assert!(!format!("{stdout}{stderr}").contains(&secret[12..40]), "{stdout}{stderr}");
    }
}
