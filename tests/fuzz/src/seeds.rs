//! Real inputs for each target to start from.

use std::path::PathBuf;

use narfs_nar::IndexBuilder;
use narfs_protocol::{Version, wire};

/// A target's name, its function and its seeds.
pub type Target = (&'static str, fn(&[u8]), Vec<Vec<u8>>);

/// Every target. `None` if the public test files are missing.
pub fn targets() -> Option<Vec<Target>> {
    let nars = samples("nar/valid", "nar")?;
    let values = samples("worker-protocol", "bin")?;
    let narinfos = [samples("cache-real", "narinfo")?, samples("cache-ca", "narinfo")?].concat();
    let urls = [
        "host:8080/cache?priority=3&trusted=1",
        "file:///cache?compression=xz",
        "ssh-ng://me@::1%eth0?a=b",
        "s3://bucket/prefix?endpoint=localhost:1&scheme=http&region=a",
    ];
    let urls = [samples("store-reference", "txt")?, urls.map(Into::into).to_vec()].concat();
    let netrc = "login a password \"b\\\" c\" # d\ndefault macdef m";
    let profile = "narfs-profile 1\n/nix/store/00000000000000000000000000000000-x 0 4-6 # y\n";
    let (database, bundle) = (fixture("package-index/database"), fixture("bundle-1/bundle"));
    let lines = zstd::decode_all(&database[12..]).expect("the fixture is whole");
    let environments = [
        r#"[{"outputs":{"out":"/nix/store/00000000000000000000000000000000-x"}}]"#,
        r#"{"version":3,"elements":{"x":{"active":true,"priority":5,"storePaths":["/nix/store/00000000000000000000000000000000-x"]}}}"#,
        r#"{"bashFunctions":{"f":"a"},"variables":{"PATH":{"type":"exported","value":"/nix/store/00000000000000000000000000000000-x/bin"}}}"#,
    ];
    let mut environments =
        [samples("environments", "lock")?, environments.map(Into::into).into()].concat();
    environments.push(fixture("lock-1/narfs.lock"));
    let programs =
        vec![std::fs::read("/bin/sh").expect("every Linux has it"), b"#! /bin/sh -e\n".into()];
    let (hash, sum) = ("0".repeat(32), "1".repeat(52));
    let server_urls = [format!("/{hash}.narinfo"), format!("/nar/{hash}-{sum}/{sum}.nar.zst")];
    // After the preface comes one frame, with the headers `:method: POST` and `:authority: %2F`.
    let headers = [&[0; 24][..], &[0, 0, 6, 1, 4, 0, 0, 0, 1, 0x83, 0x41, 3], b"%2F"].concat();
    let devbox = r#"{"packages": {"a": {"version": "1", "platforms": ["x"]}}, // A comment.
        "env": {"A": "$PWD:${B}"}, "shell": {"init_hook": ["a", "b"]}}"#;
    Some(vec![
        ("server_url", crate::server_url, server_urls.map(Into::into).into()),
        ("csi_headers", crate::csi_headers, vec![headers]),
        (
            "devbox_json",
            crate::devbox_json,
            vec![devbox.into(), br#"{"packages": ["a@1"]}"#.into()],
        ),
        ("listing", crate::listing, nars.iter().filter_map(|it| listing(it)).collect()),
        ("bundle", crate::bundle, vec![unpacked_bundle(&bundle), bundle]),
        ("package_index", crate::package_index, vec![database, lines]),
        ("version_index", crate::version_index, samples("version-index", "json")?),
        ("environment", crate::environment, environments),
        ("program", crate::program, programs),
        ("local_index", crate::local_index, nars.iter().map(|it| local_index(it)).collect()),
        ("signed_index", crate::signed_index, nars.iter().map(|it| signed_index(it)).collect()),
        ("wire_client", crate::wire_client, responses(&values)),
        ("wire_server", crate::wire_server, requests(&values)),
        ("nar", crate::nar, nars),
        ("export", crate::export, samples("export", "export")?),
        ("framed", crate::framed, vec![numbers(&[8, 7, 16, 7, 7, 0])]),
        ("pulled", crate::pulled, vec![numbers(&[8, 7, 1, 7, 0])]),
        ("narinfo", crate::narinfo, narinfos),
        ("nix_conf", crate::nix_conf, samples("nix-conf", "conf")?),
        ("store_url", crate::store_url, urls),
        ("netrc", crate::netrc, vec![netrc.into()]),
        ("profile", crate::profile, vec![profile.into()]),
    ])
}

fn samples(dir: &str, extension: &str) -> Option<Vec<Vec<u8>>> {
    let read = |file: PathBuf| std::fs::read(file).expect("the test data is readable");
    Some(
        narfs_test_data::files(&narfs_test_data::find(dir)?, extension)
            .into_iter()
            .map(read)
            .collect(),
    )
}

pub(crate) fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/../fixtures/{name}", env!("CARGO_MANIFEST_DIR")))
        .expect("the fixture is readable")
}

fn listing(nar: &[u8]) -> Option<Vec<u8>> {
    let json = crate::build_index(IndexBuilder::default(), nar, 4096).to_listing()?;
    Some([&(nar.len() as u32).to_le_bytes()[..], &json].concat())
}

/// A bundle in the form in which its target can change the head and the trees.
fn unpacked_bundle(file: &[u8]) -> Vec<u8> {
    let mut rest = &file.splitn(3, |&byte| byte == b'\n').nth(2).expect("it has a preamble")[36..];
    let mut next = || {
        let len = zstd::zstd_safe::find_frame_compressed_size(rest).ok()?;
        zstd::decode_all(rest.split_off(..len)?).ok()
    };
    let head = next().expect("it has a head");
    let mut head: serde_json::Value = serde_json::from_slice(&head).expect("the head is JSON");
    let trees = head["paths"].as_array().map_or(0, Vec::len);
    let mut parts = vec![serde_json::json!({ "": 0 }); trees];
    parts.push(serde_json::json!({ "": 0, "ranges": [[0, 8, 4]] }));
    head["parts"] = parts.into();
    let stored = Vec::from_iter(std::iter::from_fn(next).take(trees).chain([b"four".into()]));
    [head.to_string().replace(r#""":0"#, "@").into_bytes(), stored.join(&b"~~"[..])].join(&0)
}

fn numbers(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn local_index(nar: &[u8]) -> Vec<u8> {
    let index = crate::build_index(IndexBuilder::default(), nar, 4096);
    let [nodes, strings] = index.as_parts();
    [&(nodes.len() as u16).to_le_bytes(), nodes, strings].concat()
}

fn signed_index(nar: &[u8]) -> Vec<u8> {
    let tree = crate::build_index(IndexBuilder::default(), nar, 4096);
    let table = [&(1u32 << 20).to_le_bytes()[..], &[1, 0, 0, 0], &[0; 32]].concat();
    let skeleton = tree.write_skeleton(Vec::new()).expect("a Vec takes any bytes");
    [numbers(&[nar.len() as u64]), table, skeleton].concat()
}

fn responses(values: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let at_versions =
        |value: &Vec<u8>| [29, 37].map(|minor| [&[minor][..], &numbers(&[1]), value].concat());
    let greeting = numbers(&[0x120, 0x616c7473, 0x616c7473, 0, 0x64617461, 9, 0x616c7473, 0]);
    // Only a sample's first value is read, and none of those names outputs.
    let results = ["!*", ".drv!*", ".drv!a,b", ".drv!a!b"].map(|outputs| {
        let path = format!("/nix/store/00000000000000000000000000000000-x{outputs}");
        let path = wire::encode(&path, Version::NEWEST).expect("any string can be written");
        [path, numbers(&[0; 9])].concat()
    });
    values.iter().chain(&results).flat_map(at_versions).chain([greeting]).collect()
}

fn requests(values: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let as_operations = |value: &Vec<u8>| {
        [9, 26, 39, 42].map(|code| [&numbers(&[0x123, 0, 0, code])[..], value].concat())
    };
    values.iter().flat_map(as_operations).collect()
}
