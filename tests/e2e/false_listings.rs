//! These tests give narfs listings that lie, or are no listings at all.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

/// Each lie keeps the size of the NAR, which would otherwise give it away at once.
const LIES_OF_NAME_OR_KIND: [(&str, &str); 3] = [
    // This hides one name, and invents another.
    (r#""tool0":"#, r#""tool9":"#),
    (
        r#""empty":{"entries":{},"type":"directory"}"#,
        r#""emptx":{"entries":{},"type":"directory"}"#,
    ),
    (r#"{"target":"tool0","type":"symlink"}"#, r#"{"size":5,"type":"regular"}"#),
];
const LIES_OF_DETAIL: [(&str, &str); 2] =
    [(r#""size":100000"#, r#""size":99999"#), (r#""target":"tool0""#, r#""target":"tool9""#)];

fn tell_lie(lab: &Lab, listed: &Listed, truth: &str, (from, to): (&str, &str)) {
    assert!(truth.contains(from), "{truth}");
    lab.write(&listed.cache.listing_file(&listed.paths[0]), truth.replace(from, to));
}

#[test]
fn a_path_whose_nar_disagrees_with_its_listing_fails_for_the_life_of_the_mount() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 2));
    let (path, other) = (&listed.paths[0], &listed.paths[1]);
    let truth = lab.read(&listed.cache.listing_file(path));
    let under_probe = LIES_OF_NAME_OR_KIND.map(|lie| ("probe", lie));
    for (mode, lie) in under_probe.into_iter().chain(LIES_OF_DETAIL.map(|lie| ("trust", lie))) {
        tell_lie(&lab, &listed, &truth, lie);
        let flags = format!("{listed} --listings {mode} --cache-dir {}", lab.fresh("own"));
        let mount = lab.mount(&flags);
        assert_eq!(mount.touch(format!("{path}/bin/absent")), Err(Errno::NOENT));
        assert_eq!(mount.count("paths_fetched"), 0, "{lie:?}");
        assert_eq!(mount.bytes(format!("{path}/share/data")), Err(Errno::IO), "{lie:?}");
        assert_mentions(&mount.errors_about(path)[0], &["listing", &listed.server.to_string()]);
        wait_until("the kernel has dropped the path", || {
            mount.touch(format!("{path}/bin/absent")) == Err(Errno::IO)
        });
        mount.replace_worker(Signal::KILL);
        assert_eq!((mount.touch(path), mount.listing()), (Err(Errno::IO), vec![]));

        mount.touch(other).unwrap();
        assert_eq!(mount.listing(), std::slice::from_ref(other), "its listing was used");
        lab.mount(&flags).assert_holds(path, &package_of("tool0"));
    }
}

#[test]
fn under_probe_a_false_size_or_target_reaches_no_program() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    let (path, truth) = (&listed.paths[0], lab.read(&listed.cache.listing_file(&listed.paths[0])));
    for lie in LIES_OF_DETAIL {
        tell_lie(&lab, &listed, &truth, lie);
        let mount = lab.mount(&format!("{listed} --cache-dir {}", lab.fresh("own")));
        let data = mount.stat(format!("{path}/share/data")).unwrap();
        assert_eq!((data.len(), data.permissions().mode() & 0o777), (100_000, 0o444));
        mount.assert_holds(path, &package_of("tool0"));
    }
}

#[test]
fn a_listing_that_is_of_no_use_costs_only_the_download() {
    let lab = Lab::new();
    let other = Tree::dir([("other", Tree::file(noise(2, 50_000)))]);
    let listed = need!(Listed::holding(&lab, &[package_of("tool0"), other]));
    let (path, file) = (&listed.paths[0], listed.cache.listing_file(&listed.paths[0]));
    let truth = lab.read(&file);
    let deep = r#"{"type":"directory","entries":{"a":"#.repeat(100_000);
    let zeros = filtered(&lab, "zstd", &vec![0; 16 * MIB]);
    for bytes in [
        lab.read(&listed.cache.listing_file(&listed.paths[1])).into_bytes(),
        b"<!DOCTYPE html><title>Log in</title>".to_vec(),
        truth[..truth.len() / 2].into(),
        Vec::new(),
        truth.replace("100000", &u64::MAX.to_string()).into(),
        truth.replace(r#""alias""#, r#""tool0""#).into(),
        truth.replace(r#""alias""#, "\"al\u{fffd}\"").into(),
        truth.replace(r#""alias""#, r#""../..""#).into(),
        format!(r#"{{"version":1,"root":{deep}"#).into(),
        [filtered(&lab, "zstd", b"{"), zeros.repeat(256)].concat(),
        vec![b' '; 40 * MIB],
    ] {
        lab.write(&file, &bytes);
        let mount =
            lab.mount(&format!("{listed} --listings trust --cache-dir {}", lab.fresh("own")));
        mount.touch(path).unwrap();
        assert_eq!(mount.count("paths_fetched"), 1, "{:.200}", String::from_utf8_lossy(&bytes));
        mount.assert_holds(path, &package_of("tool0"));
        assert!(peak_memory(mount.worker()) < 128 * MIB);
    }
}

#[test]
fn a_listing_counts_only_once_the_narinfo_is_accepted() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    lab.mount(&format!("--store {}", listed.server)).assert_refuses(&listed.paths[0], &["signed"]);

    package_of("added").save(lab.path("added").as_ref());
    let added: StorePath = listed.store.sh("nix-store --add added").ok().trim().parse().unwrap();
    listed.cache.fill(&listed.store, "none&write-nar-listing=true");
    assert!(lab.exists(&listed.cache.listing_file(&added)));
    lab.mount(&listed.to_string()).touch(&added).unwrap();
    assert!(lab.is_cached(&added), "only its content vouches for it");
}
