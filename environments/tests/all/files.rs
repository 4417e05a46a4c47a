use std::path::Path;

use narfs_environments::Environment;
use narfs_test_data::data;

use crate::names_of;

const SYSTEM: &str = "x86_64-linux";

/// In `text`, `@` stands for the start of a store path.
fn parse(text: &str) -> Result<Environment, String> {
    let text = text.replace('@', "/nix/store/00000000000000000000000000000000-");
    Environment::parse(&text, SYSTEM).map_err(|error| error.to_string())
}

#[test]
fn real_devbox_locks_give_their_default_outputs_and_say_what_is_left_out() {
    let dir = data!("environments");
    let plugins = Environment::read(&dir.join("devbox-plugins.lock"), SYSTEM).unwrap();
    let names = names_of(plugins.packages());
    assert_eq!(names[..2], ["openssl-3.0.13-bin", "openssl-3.0.13-man"]);
    assert!(!names.contains(&"openssl-3.0.13-dev"));
    assert!(plugins.left_out().iter().all(|it| it.starts_with("the plugin of")), "{plugins:?}");
    let plain = Environment::read(&dir.join("devbox-plain.lock"), SYSTEM).unwrap();
    assert!(!plain.packages().is_empty());
    let error = Environment::read(&dir.join("devbox-no-paths.lock"), SYSTEM).unwrap_err();
    assert!(error.to_string().contains("path:my-php-flake#php, since it is a flake"), "{error}");
    let error = Environment::read(&dir.join("devbox-plain.lock"), "riscv64-linux").unwrap_err();
    assert!(error.to_string().contains("no store path for riscv64-linux"), "{error}");
}

#[test]
fn real_flox_locks_give_the_outputs_to_install_first_and_their_hook() {
    let dir = data!("environments");
    let small = Environment::read(&dir.join("flox-small.lock"), SYSTEM).unwrap();
    assert_eq!(
        names_of(small.packages()),
        ["nodejs-22.14.0", "nodejs-22.14.0-dev", "nodejs-22.14.0-libv8"]
    );
    assert!(small.hook().unwrap().code.contains("npm install"));
    let large = Environment::read(&dir.join("flox-large.lock"), SYSTEM).unwrap();
    let mut openssl = names_of(large.packages());
    openssl.retain(|name| name.starts_with("openssl"));
    let outputs = Vec::from_iter(openssl.iter().filter_map(|name| name.splitn(3, '-').nth(2)));
    assert_eq!((openssl.len(), outputs), (5, vec!["bin", "man", "dev", "doc"]));
}

#[test]
fn a_real_devbox_json_gives_its_order_outputs_variables_and_hook() {
    let (samples, project) = (data!("environments"), tempfile::tempdir().unwrap());
    let read = |stem: &str| {
        for suffix in ["json", "lock"] {
            let text = std::fs::read(samples.join(format!("devbox-{stem}.{suffix}"))).unwrap();
            std::fs::write(project.path().join(format!("devbox.{suffix}")), text).unwrap();
        }
        Environment::read(&project.path().join("devbox.json"), SYSTEM).unwrap()
    };
    let plugins = read("plugins");
    assert_eq!(
        names_of(plugins.packages())[..3],
        ["python3-3.12.1", "openssl-3.0.13", "openssl-3.0.13-dev"]
    );
    let plain = read("plain");
    assert!(
        plain.program_dirs()[0].ends_with("dist/tools")
            && plain.hook().unwrap().code.ends_with("go install tool")
    );
    assert!(plain.left_out().iter().all(|it| !it.contains("plugin")), "{plain:?}");
}

#[test]
fn each_kind_is_told_by_content_and_keeps_its_tools_order() {
    for text in [
        r#"{"narfs-lock":1,"packages":[{"name":"z","systems":{"x86_64-linux":["@z"]}},
            {"name":"a","systems":{"x86_64-linux":["@a"],"aarch64-linux":["@no"]}}]}"#,
        r#"{"lockfile_version":"1","packages":{"1":{"systems":{"x86_64-linux":{"store_path":"@z"}}},
            "2":{"systems":{"x86_64-linux":{"outputs":[{"path":"@no"},{"path":"@a","default":true}]}}}}}"#,
        r#"{"lockfile-version":1,"packages":[{"install_id":"a","system":"x86_64-linux","store_path":"@a"},
            {"install_id":"z","system":"x86_64-linux","priority":1,"outputs":{"out":"@z","dev":"@no"},
             "outputs-to-install":["out"]}]}"#,
        r#"{"variables":{"PATH":{"type":"exported","value":"@z/bin:/path-not-set:@a/bin:@z/sbin"}}}"#,
        r#"[{"drvPath":"@no.drv","outputs":{"out":"@z"}},{"path":"@a"}]"#,
        r#"{"version":2,"elements":[{"storePaths":["@a"]},{"storePaths":["@no"],"active":false},
            {"storePaths":["@z"],"priority":4}]}"#,
        r#"{"version":3,"elements":{"a":{"storePaths":["@a"]},"z":{"storePaths":["@z"],"priority":4}}}"#,
    ] {
        assert_eq!(names_of(parse(text).unwrap().packages()), ["z", "a"], "{text}");
    }
}

#[test]
fn only_the_exported_variables_that_nix_keeps_count() {
    let shell = parse(
        r#"{"variables":{"CC":{"type":"exported","value":"gcc"},"local":{"type":"var","value":"1"},
            "list":{"type":"array","value":["1"]},"odd":{"type":"unknown"},
            "HOME":{"type":"exported","value":"/homeless-shelter"},
            "SSL_CERT_FILE":{"type":"exported","value":"/no-cert-file.crt"}}}"#,
    );
    let variables = shell.unwrap().variables(Default::default(), false, Path::new("/guard"));
    assert_eq!(Vec::from_iter(variables), [("CC".into(), "gcc".into())]);
}

#[test]
fn a_wrong_cut_or_newer_file_gets_its_cause() {
    for (text, cause) in [
        ("", "cut short"),
        (r#"{"narfs-lock":1,"packages":[{"na"#, "cut short"),
        ("[install]\nnodejs.pkg-path = 'nodejs'", "not JSON"),
        (r#"{"nodes":{},"root":"root","version":7}"#, "unknown kind"),
        (r#"{"narfs-lock":3}"#, "version 3"),
        (
            r#"{"variables":{"system":{"type":"exported","value":"aarch64-darwin"}}}"#,
            "for aarch64-darwin",
        ),
        (r#"{"lockfile_version":"2"}"#, "upgrade narfs"),
        (r#"{"lockfile-version":2}"#, "upgrade narfs"),
        (r#"{"lockfile-version":0}"#, "too old"),
        (r#"{"version":4,"elements":{}}"#, "upgrade narfs"),
        (r#"{"version":2,"elements":[{"storePaths":["/usr"]}]}"#, "[0].storePaths[0]"),
        (r#"{"variables":{"A=B":{"type":"exported","value":""}}}"#, "A=B"),
        (r#"{"variables":{"shellHook":{"type":"var","value":"a\u0000"}}}"#, "hook has a NUL"),
        ("[]", "no store path"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
}
