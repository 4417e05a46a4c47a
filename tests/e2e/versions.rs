//! These tests cover the version index, libraries and locks, with indexes of the real ones' shapes.

use serde_json::{Value, json};

use crate::support::*;

/// A cache, and both indexes on its server. It is displayed as the flags that reach all three.
pub struct Nixpkgs {
    pub listed: Listed,
}

impl std::fmt::Display for Nixpkgs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (listed, server) = (&self.listed, &self.listed.server);
        write!(f, "{listed} --package-index {server}/index --version-index {server}/versions")
    }
}

/// Writes a nix-index database. Each row has an attribute, an output, a path's name and commands.
pub fn write_package_index(lab: &Lab, file: &str, rows: &[(&str, &str, &str, &[&str])]) {
    let mut lines = String::new();
    for (attribute, output, name, commands) in rows {
        lines.extend(commands.iter().map(|command| format!("1x\0\0/bin/{command}\n")));
        let origin = json!({"attr": attribute, "output": output, "toplevel": true});
        let hash = path_named(name).hash().to_string();
        lines += &format!("p\0\0{}\n", json!({"hash": hash, "name": name, "origin": origin}));
    }
    lab.write(
        file,
        [&b"NIXI\x01\0\0\0\0\0\0\0"[..], &filtered(lab, "zstd", lines.as_bytes())].concat(),
    );
}

impl Nixpkgs {
    pub fn new(lab: &Lab) -> Option<Self> {
        let store = NixStore::any(lab)?;
        let add = |name: &str, files: &[(&str, String)], references: &[&StorePath]| {
            let path = path_named(name);
            for (file, text) in files {
                let file = format!("{}/{file}", store.real(&path));
                lab.mkdir(file.rsplit_once('/').unwrap().0);
                lab.write(&file, text);
                std::fs::set_permissions(file, std::os::unix::fs::PermissionsExt::from_mode(0o755))
                    .unwrap();
            }
            store.register(&[(&path, references)]);
            path
        };
        let tool = |name: &str, command: &str| {
            add(name, &[(&format!("bin/{command}"), format!("#!/bin/sh\necho {name}\n"))], &[])
        };
        let text = |path: &StorePath| path.to_string();
        let mut paths = Vec::from_iter(
            [
                ("nodejs-22.1.0", "node"),
                ("nodejs-20.9.0", "node"),
                ("nodejs-20.10.0", "node"),
                ("nodejs-200.0", "node"),
                ("shim-1.0", "nodejs"),
                ("bind-9.18", "named"),
                ("bind-9.18-dnsutils", "dig"),
                ("jq-1.6-bin", "jq"),
                ("python3-3.12.4", "python3"),
                ("ripgrep-14", "rg"),
            ]
            .map(|(name, command)| tool(name, command)),
        );
        let zlib = add("zlib-1.3", &[("lib/libz.so", String::new())], &[]);
        let inputs = "nix-support/propagated-build-inputs";
        let dev = [
            ("include/zlib.h", String::new()),
            ("lib/pkgconfig/zlib.pc", String::new()),
            (inputs, text(&zlib)),
        ];
        let module = "lib/python3.12/site-packages/module.py";
        let click = add("python3.12-click-8", &[(module, String::new())], &[]);
        let black =
            [("bin/black", "#!/bin/sh\n".into()), (module, String::new()), (inputs, text(&click))];
        let suite = [
            ("bin/suite", String::new()),
            ("nix-support/propagated-user-env-packages", text(&paths[9])),
        ];
        let others = [
            add("zlib-1.3-dev", &dev, &[&zlib]),
            add("python3.12-black-24", &black, &[&click]),
            add("suite-1", &suite, &[&paths[9]]),
            add("jq-1.6", &[("lib/libjq.so", String::new())], &[]),
        ];
        paths.extend(others.into_iter().chain([zlib, click]));
        let key = Key::new(lab, &store.nix, "upstream-1");
        let nixpkgs = Self { listed: Listed::of(lab, store, key, paths) };
        write_package_index(
            lab,
            &format!("{}/index", nixpkgs.listed.cache.dir),
            &[
                ("elmPackages.nodejs", "out", "nodejs-22.1.0", &["node"]),
                ("shim", "out", "shim-1.0", &["nodejs"]),
                ("dig", "out", "bind-9.18", &["named"]),
                ("dig", "dnsutils", "bind-9.18-dnsutils", &["dig"]),
                ("python3", "out", "python3-3.12.4", &["python3"]),
                ("python312Packages.black", "out", "python3.12-black-24", &["black"]),
                ("ripgrep", "out", "ripgrep-14", &["rg"]),
                ("suite", "out", "suite-1", &["suite"]),
            ],
        );
        let hash = |name: &str| path_named(name).hash().to_string();
        nixpkgs.write(
            lab,
            "tip-outpaths",
            json!({"attrs": {
                "nodejs": {"22.1.0": [hash("nodejs-22.1.0")]}, "zlib": {"1.3": [hash("zlib-1.3")]},
                "ripgrep": {"15": [hash("ripgrep-15")]},
            }}),
        );
        let node = ["20.9.0", "20.10.0", "200.0"]
            .map(|it| (it.to_owned(), json!([hash(&format!("nodejs-{it}"))])));
        nixpkgs.write(lab, "outpaths", json!({"attrs": {
            "nodejs": Value::Object(node.into_iter().collect()), "jq": {"1.6": [hash("jq-1.6")]},
            "dig": {"9.18": [hash("bind-9.18"), "bind-9.18"]},
        }}));
        nixpkgs.write(lab, "outs", json!({
            hash("jq-1.6"): {"bin": hash("jq-1.6-bin"), "man": hash("jq-1.6-man"), "out": hash("wrong")},
            hash("zlib-1.3"): {"dev": hash("zlib-1.3-dev")},
            hash("bind-9.18"): {"dnsutils": hash("bind-9.18-dnsutils")},
        }));
        Some(nixpkgs)
    }

    fn write(&self, lab: &Lab, stem: &str, json: impl ToString) {
        let dir = lab.mkdir(&format!("{}/versions", self.listed.cache.dir));
        lab.write(&format!("{dir}/{stem}-{}-linux.json", std::env::consts::ARCH), json.to_string());
    }

    fn requests_for(&self, start: &str) -> usize {
        self.listed.server.requests(|it| it.target.starts_with(start)).len()
    }
}

with_each_backend!(a_name_is_an_attribute_of_either_index_before_it_is_a_command);
fn a_name_is_an_attribute_of_either_index_before_it_is_a_command(lab: Lab) {
    let (nixpkgs, user) = (need!(Nixpkgs::new(&lab)), User::of(&lab));
    let run =
        |name: &str, command: &str| user.sh(&format!("narfs run {nixpkgs} -p {name} -- {command}"));
    assert_eq!(run("ripgrep", "rg").ok(), "ripgrep-14\n");
    assert_eq!(run("dig", "sh -c 'dig; named'").ok(), "bind-9.18-dnsutils\nbind-9.18\n");
    assert_eq!(run("suite", "rg").ok(), "ripgrep-14\n");
    assert_eq!(nixpkgs.requests_for("/versions"), 0);
    assert_eq!(run("nodejs", "node").ok(), "nodejs-22.1.0\n");
    assert_eq!(run("nodejs@22", "node").ok(), "nodejs-22.1.0\n");
    run("rg", "rg").fails(0, &["rg is a command of the package ripgrep"]);
    assert_eq!(nixpkgs.requests_for("/versions/outpaths"), 0);

    for (name, shown) in
        [("nodejs@20", "nodejs-20.10.0"), ("jq@1.6", "jq-1.6-bin"), ("dig@9", "bind-9.18-dnsutils")]
    {
        assert_eq!(user.sh(&format!("narfs x {nixpkgs} {name}")).ok().trim(), shown);
    }
    run("nodejs@2", "node").fails(1, &["no such version, but 22.1.0, 200.0, 20.10.0, 20.9.0"]);
    run("terraform@1", "terraform").fails(1, &["unfree"]);
    run("zlib.doc", "true").fails(1, &["has dev, out"]);
    assert_eq!(run("jq@1.6 --offline", "jq").ok(), "jq-1.6-bin\n");
}

#[test]
fn a_library_gets_its_search_variables_by_its_name_and_from_a_lock() {
    let lab = Lab::new();
    let nixpkgs = need!(Nixpkgs::new(&lab));
    let [zlib, dev, black, click] =
        ["zlib-1.3", "zlib-1.3-dev", "python3.12-black-24", "python3.12-click-8"].map(path_named);
    let modules = "lib/python3.12/site-packages";
    let expected = format!(
        "{dev}/lib/pkgconfig\n{dev}/include:/mine\n{dev}/lib:{zlib}/lib\n{black}/{modules}:{click}/{modules}\n"
    );
    let show = "printenv PKG_CONFIG_PATH CPATH LIBRARY_PATH PYTHONPATH";
    lab.run(&format!("narfs lock {nixpkgs} zlib python3Packages.black")).ok();
    assert_mentions(&lab.read("narfs.lock"), &["\"narfs-lock\": 2"]);
    for packages in
        ["zlib python3Packages.black", "zlib.dev python3Packages.black", "--env narfs.lock"]
    {
        assert_eq!(
            lab.sh(&format!("CPATH=/mine narfs shell {nixpkgs} {packages} -- {show}")).ok(),
            expected
        );
        let script = format!(
            "export CPATH=/mine; for i in 1 2; do eval \"$(narfs env {nixpkgs} {packages})\"; done; {show}"
        );
        assert_eq!(lab.sh(&script).ok(), expected);
    }
    lab.run(&format!("narfs shell {nixpkgs} nodejs jq@1.6 -- printenv LIBRARY_PATH")).fails(1, &[]);
}

#[test]
fn a_damaged_or_vanished_index_costs_only_what_it_alone_knows() {
    let lab = Lab::new();
    let nixpkgs = need!(Nixpkgs::new(&lab));
    let x =
        |name: &str, cache: &str| lab.run(&format!("narfs x {nixpkgs} --cache-dir {cache} {name}"));
    lab.run(&format!("narfs cache pin {nixpkgs} --cache-dir pinned -p nodejs@20")).ok();
    lab.run("narfs cache gc --all --offline --cache-dir pinned").ok();
    assert_eq!(x("--offline nodejs@20", "pinned").ok(), "nodejs-20.10.0\n");

    nixpkgs.write(&lab, "tip-outpaths", "{\"attrs\": {");
    let asked = nixpkgs.requests_for("/versions");
    (0..2).for_each(|_| x("rg", "a").fails(0, &["version index", "damaged"]));
    assert_eq!(nixpkgs.requests_for("/versions"), asked + 1);
    x("nodejs@20", "a").fails(1, &["tip-outpaths", "damaged"]);
    lab.run(&format!("rm {}/index", nixpkgs.listed.cache.dir)).ok();
    assert_eq!(x("jq@1.6", "b").ok(), "jq-1.6-bin\n");
    nixpkgs.write(&lab, "outs", "[]");
    x("jq@1.6", "c").fails(1, &["outs-", "damaged"]);
    lab.run("narfs x --package-index index jq@1.6").fails(1, &["--version-index"]);
}

#[test]
fn search_shows_the_past_versions_only_when_asked() {
    let lab = Lab::new();
    let nixpkgs = need!(Nixpkgs::new(&lab));
    let search = |word: &str| lab.run(&format!("narfs search {nixpkgs} {word}"));
    assert_mentions(&search("nodejs").ok(), &["elmPackages.nodejs", "nodejs@VERSION: 22.1.0;"]);
    assert_eq!(nixpkgs.requests_for("/versions/outpaths"), 0);
    assert_eq!(
        search("nodejs@ --json").json()[0]["versions"],
        json!(["22.1.0", "200.0", "20.10.0", "20.9.0"])
    );
}

#[test]
fn a_lock_is_added_to_and_updated_and_says_what_has_changed() {
    let lab = Lab::new();
    let nixpkgs = need!(Nixpkgs::new(&lab));
    let lock = |words: &str| lab.run(&format!("narfs lock {nixpkgs} {words}"));
    let bind = path_named("bind-9.18");
    let empty = format!(
        "--store file://{} --version-index {}/versions",
        lab.mkdir("empty"),
        nixpkgs.listed.server
    );
    lab.run(&format!("narfs lock {empty} --package-index missing zlib"))
        .fails(1, &["no configured store has"]);
    lock("").fails(2, &["name the packages"]);
    lock("nodejs suite").fails(0, &["added nodejs: nodejs-22.1.0", "added suite"]);
    let hash = path_named("nodejs-200.0").hash().to_string();
    nixpkgs.write(&lab, "tip-outpaths", json!({"attrs": {"nodejs": {"200.0": [hash]}}}));
    lab.sh(&format!("touch -d '8 days ago' {}/packages/*", lab.cache_dir())).ok();
    lock(&format!("--add jq@1.6 {bind}")).ok();
    let run = format!("narfs shell {} -- sh -c 'node; rg; jq; named'", nixpkgs.listed);
    assert_eq!(lab.sh(&run).ok(), "nodejs-22.1.0\nripgrep-14\njq-1.6-bin\nbind-9.18\n");
    assert_eq!(lock("").stderr, "updated nodejs: nodejs-22.1.0 -> nodejs-200.0\n");
    lock("--add nodejs@20").ok();
    assert!(lab.sh(&run).ok().starts_with("nodejs-20.10.0\n"));
    assert_mentions(&lab.read("narfs.lock"), &["\"narfs-lock\": 1", "\"node\""]);
    lock("--add nodejs@20 nodejs@200").ok();
    assert_eq!(lock("--add nodejs@200").stderr, "");
    lock("suite").fails(0, &["removed nodejs@20:", "removed jq@1.6", "--add"]);
}
