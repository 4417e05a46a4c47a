//! Each file decodes to its stated values, and those encode to the file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::RangeInclusive;

use narfs_protocol::ServerGreeting;
use narfs_protocol::values::*;
use narfs_protocol::wire::{Wire, decode, encode};
use narfs_test_data::data;
use narfs_types::{CAHash, CAMethod, PathInfo, StorePath};

use crate::{parse, path, version};

const ALL: RangeInclusive<u8> = 10..=38;
const HASH_A: &str = "sha256:15e3c560894cbb27085cf65b5a2ecb18488c999497f4531b6907a7581ce6d527";
const HASH_B: &str = "sha256:6f869f9ea2823bda165e06076fd0de4366dead2c0e8d2dbbad277d4f15c373f5";

async fn check<T: Wire + Debug + PartialEq>(name: &str, minors: RangeInclusive<u8>, values: &[T]) {
    let bytes = std::fs::read(data!(&format!("{name}.bin"))).unwrap();
    for version in minors.map(version) {
        let mut input = &bytes[..];
        for value in values {
            assert_eq!(&decode::<T>(&mut input, version).await.unwrap(), value, "{name} {version}");
        }
        let encoded = values.iter().flat_map(|value| encode(value, version).unwrap());
        assert_eq!(Vec::from_iter(encoded), bytes, "{name} {version}");
    }
}

async fn check_common<T: Wire + Debug + PartialEq>(name: &str, values: &[T]) {
    check(&format!("common-protocol/{name}"), ALL, values).await;
    check(&format!("worker-protocol/{name}"), ALL, values).await;
}

fn strings<C: FromIterator<String>>(texts: &[&str]) -> C {
    texts.iter().map(|text| text.to_string()).collect()
}

fn other_path(name: &str) -> StorePath {
    parse(&format!("/nix/store/g1w7hyyyy1w7hy3qg1w7hy3qgqqqqy3q-{name}"))
}

fn output(hash: &str, name: &str) -> DrvOutput {
    parse(&format!("{hash}!{name}"))
}

fn nar_ca() -> CAHash {
    CAHash::new(CAMethod::Nar, parse("sha256-EMIJ+giQ/gLIWoxmPKjno3zHZrxbGymgzGGyZvZBIdM="))
        .unwrap()
}

#[tokio::test]
async fn strings_lists_and_sets() {
    let texts: Vec<_> = strings(&["", "hi", "white rabbit", "大白兔", "oh no "]);
    check_common("string", &texts).await;
    let flat: [&[&str]; 3] = [&[], &[""], &["", "foo", "bar"]];
    let nested: [&[&str]; 3] = [&[], &[""], &["", "1", "2"]];
    let [a, b, c] = flat.map(strings::<Vec<_>>);
    check_common("vector", &[((a, b), (c, Vec::from(nested.map(strings::<Vec<_>>))))]).await;
    let [a, b, c] = flat.map(strings::<BTreeSet<_>>);
    check_common("set", &[((a, b), (c, BTreeSet::from(nested.map(strings::<BTreeSet<_>>))))]).await;
}

#[tokio::test]
async fn store_paths_and_content_addresses() {
    check_common("store-path", &[path("foo"), path("foo-bar")]).await;
    check_common("optional-store-path", &[None, Some(path("foo-bar"))]).await;
    let text = parse("sha256-+Xc9Ll6mcPltwaewrk/BAQ56Y3G5T//wzhKUc0zrYu0=");
    let text = CAHash::new(CAMethod::Text, text).unwrap();
    let flat = CAHash::new(CAMethod::Flat, parse("sha1-gGemBoenViNZM3hiwqns/Fgzqwo=")).unwrap();
    check_common("content-address", &[text, flat, nar_ca()]).await;
    check_common("optional-content-address", &[None, Some(flat)]).await;
}

#[tokio::test]
async fn enums_and_greetings() {
    use OptTrusted::*;
    let modes = [BuildMode::Normal, BuildMode::Repair, BuildMode::Check];
    check("worker-protocol/build-mode", ALL, &modes).await;
    check("worker-protocol/optional-trusted-flag", ALL, &[Unknown, Trusted, NotTrusted]).await;
    let greeting = |release: &str, trust| ServerGreeting { release: release.into(), trust };
    for (minors, greetings) in [
        (30..=32, [greeting("", Unknown), greeting("", Unknown)]),
        (33..=34, [greeting("foo", Unknown), greeting("bar", Unknown)]),
        (35..=38, [greeting("foo", NotTrusted), greeting("bar", Trusted)]),
    ] {
        let name = format!("worker-protocol/client-handshake-info_1_{}", minors.start());
        check(&name, minors, &greetings).await;
    }
}

fn built(outputs: Outputs) -> DerivedPath {
    DerivedPath::Built { derivation: path("bar.drv"), through: Vec::new(), outputs }
}

#[tokio::test]
async fn derived_paths() {
    let named = Outputs::Named([parse("x"), parse("y")].into());
    let mut paths = vec![DerivedPath::Opaque(path("foo")), built(Outputs::All), built(named)];
    check("worker-protocol/derived-path-1.29", 10..=29, &paths).await;
    paths.insert(1, DerivedPath::Opaque(path("foo.drv")));
    check("worker-protocol/derived-path-1.30", 30..=38, &paths).await;
}

fn realisation(id: DrvOutput, name: &str) -> Realisation {
    parse(&format!(r#"{{"id":"{id}","outPath":"{}"}}"#, path(name).base_name()))
}

#[tokio::test]
async fn realisations() {
    check_common("drv-output", &[output(HASH_A, "baz"), output(HASH_B, "quux")]).await;
    let zeros = format!(":{}==", "A".repeat(86));
    check_common("realisation-with-deps", &[dependent(&zeros)]).await;
    check("worker-protocol-lix/realisation", 35..=35, &[signed(""), dependent("")]).await;
}

fn signed(suffix: &str) -> Realisation {
    let mut signed = realisation(output(HASH_A, "baz"), "foo");
    signed.signatures = ["asdf", "qwer"].map(|name| format!("{name}{suffix}").into()).into();
    signed
}

fn dependent(suffix: &str) -> Realisation {
    let mut dependent = signed(suffix);
    dependent.dependent_realisations.insert(output(HASH_B, "quux"), path("foo"));
    dependent
}

#[tokio::test]
async fn realisations_whose_signatures_are_objects() {
    let bytes = std::fs::read(data!("worker-protocol/realisation.bin")).unwrap();
    let (bare, found): (Realisation, Realisation) =
        decode(&mut &bytes[..], version(38)).await.unwrap();
    assert_eq!(bare, realisation(output(HASH_A, "baz"), "foo"));
    assert_eq!(found.signatures, signed(&format!(":{}==", "A".repeat(86))).signatures);
    check_common("realisation", &[bare, found]).await;
}

fn build_results(minor: u8, hash: &str) -> [BuildResult; 3] {
    let rejected = BuildResult::new(BuildStatus::OutputRejected, "no idea why");
    let mut varying = BuildResult::new(BuildStatus::NotDeterministic, "no idea why");
    let mut done = BuildResult::new(BuildStatus::Built, "");
    if minor >= 28 {
        let entry = |name| (output(hash, name), realisation(output(hash, name), name));
        done.built_outputs = ["foo", "bar"].map(entry).into();
    }
    if minor >= 29 {
        (varying.times_built, varying.start_time, varying.stop_time) = (3, 30, 50);
        (done.times_built, done.start_time, done.stop_time) = (1, 30, 50);
        varying.is_non_deterministic = true;
    }
    if minor >= 37 {
        (done.cpu_user, done.cpu_system) = (Some(500_000_000), Some(604_000_000));
    }
    [rejected, varying, done]
}

#[tokio::test]
async fn build_results_in_each_layout() {
    for (minor, minors) in [(27, 10..=27), (28, 28..=28), (29, 29..=36), (37, 37..=38)] {
        let name = format!("worker-protocol/build-result-1.{minor}");
        check(&name, minors, &build_results(minor, HASH_B)).await;
    }
    let [rejected, varying, _] = build_results(29, HASH_B);
    let keyed = [
        KeyedBuildResult { path: DerivedPath::Opaque(path("xxx")), result: rejected },
        KeyedBuildResult { path: built(Outputs::Named([parse("out")].into())), result: varying },
    ];
    check("worker-protocol/keyed-build-result-1.29", 29..=36, &keyed).await;

    let compat = std::fs::read(data!("worker-protocol/build-result-1.29-compat.bin")).unwrap();
    let mut input = &compat[..];
    for result in build_results(29, &format!("sha256:{:064}", 0)) {
        assert_eq!(decode::<BuildResult>(&mut input, version(29)).await.unwrap(), result);
    }
    assert_eq!(input, b"");
}

#[tokio::test]
async fn path_infos_in_each_layout() {
    let bare =
        PathInfo { registration_time: 23423, ..PathInfo::new(path("bar"), parse(HASH_A), 34878) };
    let referring = |references: &[StorePath]| PathInfo {
        deriver: Some(path("bar.drv")),
        references: references.iter().cloned().collect(),
        ..bare.clone()
    };
    let unkeyed =
        [bare.clone(), referring(&[other_path("foo.drv")])].map(UnkeyedValidPathInfo::from);
    check("worker-protocol/unkeyed-valid-path-info-1.15", 10..=15, &unkeyed).await;
    check("worker-protocol-lix/unkeyed-valid-path-info", 35..=35, &unkeyed).await;

    let full = referring(&[path("bar"), other_path("foo")]);
    check("worker-protocol/valid-path-info-1.15", 10..=15, &[bare.clone(), full.clone()]).await;
    let own = nar_ca().store_path("foo", [&path("bar")], true).unwrap();
    let references = [path("bar"), own.clone()].into();
    let addressed = PathInfo { path: own, references, ca: Some(nar_ca()), ..bare.clone() };
    for (name, suffix) in [
        ("worker-protocol/valid-path-info-1.16", format!(":{}==", "A".repeat(86))),
        ("worker-protocol-lix/valid-path-info", String::new()),
    ] {
        let signatures = [1, 2].map(|number| format!("fake-sig-{number}{suffix}").into()).into();
        let signed = PathInfo { signatures, ..full.clone() };
        let ultimate = PathInfo { ultimate: true, ..bare.clone() };
        check(name, 16..=38, &[ultimate, signed, addressed.clone()]).await;
    }
}

#[tokio::test]
async fn substitutable_path_infos() {
    let info = |deriver, references, download_size, nar_size| SubstitutablePathInfo {
        deriver,
        references,
        download_size,
        nar_size,
    };
    let bar = info(Some(other_path("fox")), [other_path("other")].into(), 987654321, 123456789);
    let foo = info(None, Paths::new(), 123456789, 987654321);
    let infos = BTreeMap::from([(other_path("bar"), bar), (other_path("foo"), foo)]);
    check("worker-protocol-lix/substitutable-path-infos", ALL, &[infos]).await;
}
